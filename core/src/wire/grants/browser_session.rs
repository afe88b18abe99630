//! A session whose cookies the browser keeps out of our sight.

use crate::Error;
use crate::wire::credential::tokens::{Placement, Tokens};
use crate::wire::exchange::grant::{Grant, TokenReply};
use crate::wire::provider::Provider;

struct BrowserSession;

impl Provider {
    /// A session whose cookies the browser keeps to itself. Only the refresh call and the
    /// resend are coordinated, and the user counts as signed in until the server says otherwise.
    pub fn browser_session(refresh_url: impl AsRef<str>) -> Self {
        Self::new(refresh_url.as_ref(), "", BrowserSession)
    }
}

impl Grant for BrowserSession {
    fn placement(&self) -> Placement {
        Placement::Browser
    }

    fn read(&self, answer: &TokenReply<'_>, tokens: &mut Tokens) -> Result<bool, Error> {
        tokens.set_lifetime(answer.layout.claims(answer.reply, None).fresh());
        Ok(true)
    }

    fn read_sign_in(&self, answer: &TokenReply<'_>) -> Result<Tokens, Error> {
        let mut tokens = Tokens::default();
        self.read(answer, &mut tokens).map(|_| tokens)
    }
}
