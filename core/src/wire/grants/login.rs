//! A call that gives a token, with no grant and no sign-in.

use crate::wire::exchange::grant::{Grant, Identity};
use crate::wire::provider::Provider;

struct Login;

/// # A server that does not speak OAuth
impl Provider {
    /// Any call that gives a token: a login with a password or an API key, or a cloud's metadata
    /// service. It is made again whenever a new token is needed.
    ///
    /// It is a POST whose parameters go as JSON, unless you set [`method`](Self::method),
    /// [`body_format`](Self::body_format) or [`body`](Self::body). If the reply's token is not
    /// under a usual name, set [`reply_token`](Self::reply_token).
    pub fn login(url: impl AsRef<str>) -> Self {
        Self::new(url.as_ref(), "", Login)
    }
}

impl Grant for Login {
    fn identity(&self) -> Option<Identity<'_>> {
        Some(Identity { grant: "login", subject: "" })
    }
}
