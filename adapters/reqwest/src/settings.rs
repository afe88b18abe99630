//! The settings of a reqwest client that span a whole request, and so are ours to apply.
//!
//! reqwest has no getters, and shows these only in `Debug`, which any release may change. So our
//! builder's own settings come first, and `platform/reading.rs` tries the reading on known ones.

use std::{fmt::Debug, time::Duration};

use tokenkeeper::transport::Assembly;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Settings {
    pub timeout: Option<Duration>,
    pub sends_referer: bool,
    pub max_redirects: Option<u32>,
}

impl Settings {
    /// These, but for any that our own builder has set.
    pub(crate) fn behind(self, ours: &Assembly) -> Self {
        Self { timeout: ours.timeout().or(self.timeout), ..self }
    }

    /// Those of a `ClientBuilder` or a `Client`.
    pub(crate) fn of(http: &impl Debug) -> Self {
        let shown = format!("{http:#?}");
        // The builder's own fields are indented once; a default header's name would be twice.
        let field = |name: &str| Some(shown.split_once(&format!("\n    {name}: "))?.1);
        let redirects = field("redirect_policy").map(|it| it.replace(char::is_whitespace, ""));
        Self {
            // A client that is built names it by its type.
            timeout: field("timeout")
                .or_else(|| field("reqwest::config::TotalTimeout"))
                .and_then(duration),
            sends_referer: field("referer").is_some_and(|value| value.starts_with("true")),
            max_redirects: redirects.and_then(|policy| {
                match policy.trim_start_matches('"').strip_prefix("Policy(")? {
                    none if none.starts_with("None") => Some(0),
                    limit => limit.strip_prefix("Limit(")?.split([',', ')']).next()?.parse().ok(),
                }
            }),
        }
    }
}

fn duration(text: &str) -> Option<Duration> {
    let text = text.split(',').next()?;
    let units = [("ns", 1e-9), ("µs", 1e-6), ("ms", 1e-3), ("s", 1.0)];
    let seconds = |(unit, scale)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * scale);
    Duration::try_from_secs_f64(units.into_iter().find_map(seconds)?).ok()
}
