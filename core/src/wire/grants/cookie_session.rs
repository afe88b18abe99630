//! A session whose tokens are cookies.

use http::header::COOKIE;

use crate::error::misuse;
use crate::wire::credential::cookies::Cookie;
use crate::wire::credential::lifetime::Lifetime;
use crate::wire::credential::tokens::{Placement, Tokens};
use crate::wire::exchange::builder::TokenRequestBuilder;
use crate::wire::exchange::grant::{Grant, Inputs, TokenReply, nothing_to_present};
use crate::wire::provider::Provider;
use crate::{Error, ErrorKind};

struct CookieSession {
    access_cookie: String,
}

/// # A session in cookies
impl Provider {
    /// A session whose tokens are cookies. A refresh has worked when its reply sets
    /// `access_cookie`, whose expiry is the token's lifetime.
    pub fn cookie_session(refresh_url: impl AsRef<str>, access_cookie: impl Into<String>) -> Self {
        Self::new(refresh_url.as_ref(), "", CookieSession { access_cookie: access_cookie.into() })
    }
}

impl Grant for CookieSession {
    fn placement(&self) -> Placement {
        Placement::Cookies
    }

    fn present(
        &self,
        request: &mut TokenRequestBuilder<'_>,
        inputs: &Inputs<'_>,
    ) -> Result<(), Error> {
        let header =
            |tokens: &Tokens| tokens.cookies().header(inputs.endpoint, inputs.now.wall(), &[]);
        let cookies = inputs.previous.and_then(header).ok_or_else(|| {
            let hint = "no live cookie has a domain and path that cover the refresh URL";
            nothing_to_present("the session has ended", hint)
        })?;
        request.secret_header(COOKIE, &cookies)
    }

    fn read(&self, answer: &TokenReply<'_>, tokens: &mut Tokens) -> Result<bool, Error> {
        let name = &self.access_cookie;
        let wall = answer.now.wall();
        let set = answer.url.map(|url| Cookie::set_by(answer.reply, url, wall)).unwrap_or_default();
        tokens.update_cookies(&set, wall);
        let mut mentions = set.iter().filter(|cookie| cookie.name == *name).peekable();
        if mentions.peek().is_none() {
            return Ok(false);
        }
        let Some(access) = mentions.rfind(|it| !it.value.is_empty() && it.is_live(wall)) else {
            let message = format!("the refresh call deleted the cookie {name}");
            return Err(Error::new(ErrorKind::NeedsReauth, message));
        };
        // A cookie often outlives the token inside it.
        let lifetime = answer.layout.claims(answer.reply, Some(&access.value)).fresh();
        tokens.set_lifetime(lifetime.at_most(access.time_left(wall)));
        Ok(true)
    }

    fn read_sign_in(&self, answer: &TokenReply<'_>) -> Result<Tokens, Error> {
        let mut tokens = Tokens::default();
        if self.read(answer, &mut tokens) != Ok(true) {
            tokens.set_lifetime(Lifetime::OVER);
        }
        if tokens.cookies().is_empty() {
            return Err(misuse(
                "the login's reply sets no cookie, or its URL is not known; send the login through \
                 this client, as a public request",
            ));
        }
        Ok(tokens)
    }

    fn missing_outside_body(&self) -> Option<String> {
        Some(format!("it did not set the cookie {}", self.access_cookie))
    }
}
