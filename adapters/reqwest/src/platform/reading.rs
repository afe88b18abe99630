//! Checks that reqwest still shows its settings as [`Settings::of`] expects.

use std::{fmt::Debug, sync::Once, time::Duration};

use reqwest::{Client, ClientBuilder, redirect::Policy};

use crate::settings::Settings;

const TIMEOUT: Duration = Duration::from_millis(1500);

/// Warns once in a process, if the reading no longer works.
pub(crate) fn check() {
    static CHECKED: Once = Once::new();
    CHECKED.call_once(|| check_with(known_builder));
}

fn known_builder(redirects: Policy) -> ClientBuilder {
    Client::builder().timeout(TIMEOUT).referer(true).redirect(redirects)
}

fn check_with<B: Debug>(known: impl Fn(Policy) -> B) {
    let is_read = |(redirects, limit)| {
        let expected =
            Settings { timeout: Some(TIMEOUT), sends_referer: true, max_redirects: Some(limit) };
        Settings::of(&known(redirects)) == expected
    };
    if ![(Policy::limited(3), 3), (Policy::none(), 0)].into_iter().all(is_read) {
        tracing::warn!(
            "this version of reqwest hides its settings from us: its timeout may apply to each send, \
             its limit on redirects may be ignored, and Client::wrap may refuse a client; set \
             .timeout(…) and .max_redirects(…) on tokenkeeper's builder"
        );
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    fn warnings(check: impl FnOnce()) -> usize {
        let count = Arc::new(AtomicUsize::new(0));
        let seen = Arc::clone(&count);
        let writer = move || {
            seen.fetch_add(1, Ordering::Relaxed);
            std::io::sink()
        };
        let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
        tracing::subscriber::with_default(subscriber.with_writer(writer).finish(), check);
        count.load(Ordering::Relaxed)
    }

    #[test]
    fn it_warns_only_of_a_builder_that_shows_itself_otherwise() {
        assert_eq!(warnings(|| check_with(known_builder)), 0);
        // One more level of indentation is all that it takes.
        assert_eq!(warnings(|| check_with(|redirects| Some(known_builder(redirects)))), 1);
    }
}
