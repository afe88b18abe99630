//! Tokens that say whose they are and what they are for.

use std::fmt;

/// Every secret in a run begins with this, so that a leak is easy to find.
pub const SECRET: &str = "hush-";

pub const ADDED_SCOPE: &str = "calendar";

/// Only `Route::Demanding` needs it, and no program is set up to ask for it.
pub const DEMANDED_SCOPE: &str = "payroll";

const USERS: [&str; 5] = ["ann", "bob", "cy", "di", "ed"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Api {
    Main,
    Billing,
    Reports,
}

impl Api {
    pub const ALL: [Self; 3] = [Self::Main, Self::Billing, Self::Reports];

    pub fn name(self) -> &'static str {
        match self {
            Self::Main => "api",
            Self::Billing => "billing",
            Self::Reports => "reports",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|api| api.name() == name)
    }
}

/// It is written as `hush-ann3_billing_7`, or as `hush-ann3_refresh_7`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Token {
    /// Each sign-in is another user's, and each token that is bought has a grant of its own.
    pub grant: usize,
    /// `None` for a refresh token.
    pub api: Option<Api>,
    /// Counts the grant's replies.
    pub serial: usize,
}

impl Token {
    /// The first one in `text`.
    pub fn find(text: &str) -> Option<Self> {
        text.split(SECRET).skip(1).find_map(|rest| {
            let word = rest.split(|it: char| !it.is_ascii_alphanumeric() && it != '_').next()?;
            let [user, purpose, serial] = Vec::from_iter(word.split('_')).try_into().ok()?;
            let grant = user.trim_start_matches(char::is_alphabetic).parse().ok()?;
            Some(Self { grant, api: Api::named(purpose), serial: serial.parse().ok()? })
        })
    }

    pub fn text(self) -> String {
        format!("{SECRET}{self}")
    }

    /// Whether `text` has this very one.
    pub fn is_in(self, text: &str) -> bool {
        text.contains(&format!("{}\"", self.text()))
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let purpose = self.api.map_or("refresh", Api::name);
        write!(f, "{}_{purpose}_{}", user(self.grant), self.serial)
    }
}

pub fn user(grant: usize) -> String {
    format!("{}{grant}", USERS[grant % USERS.len()])
}
