//! Reads tokens out of a reply.

use url::Url;

use super::cookies::Cookie;
use super::endpoint::Grant;
use super::lifetime::{Claims, Lifetime};
use super::tokens::AccessToken;
use super::{Protocol, Reply, TokenCall, Tokens, misuse, origin};
use crate::{Error, ErrorKind, Issued, Moment};

const MAX_FORMER_BASE_URLS: usize = 4;
const NO_LOGIN_COOKIE: &str = "the login's reply sets no cookie, or its URL is not known; send the \
                               login through this client, as a public request";
const CONTROL_CHARACTER: &str = "the access token has a control character, so it cannot be sent";

/// Where a reply has its tokens. Of several paths, the first that holds a string counts.
#[derive(Clone)]
pub(super) struct Layout {
    pub access: Vec<String>,
    pub refresh: Vec<String>,
    pub lifetime: Option<String>,
}

impl Default for Layout {
    fn default() -> Self {
        Self {
            access: ["access_token", "accessToken", "token"].map(String::from).into(),
            refresh: ["refresh_token", "refreshToken"].map(String::from).into(),
            lifetime: None,
        }
    }
}

impl Layout {
    pub(super) fn read_sign_in(&self, reply: &Reply<'_>) -> Result<Tokens, Error> {
        let mut tokens = Tokens::default();
        let claims = self.merge(reply, &mut tokens);
        let is_renewable = tokens.refresh_token.is_some();
        tokens.lifetime = match &tokens.access_token {
            Some(AccessToken { bearer: None, .. }) => return Err(misuse(CONTROL_CHARACTER)),
            Some(_) => claims.handed_in(is_renewable),
            None if is_renewable => Lifetime::OVER,
            None => {
                return Err(misuse(format!(
                    "the token response is not a JSON object or a form with {} or {}",
                    self.access[0], self.refresh[0]
                )));
            }
        };
        Ok(tokens)
    }

    pub(super) fn tokens_in(&self, reply: &Reply<'_>) -> [Option<String>; 2] {
        [&self.access, &self.refresh].map(|paths| paths.iter().find_map(|path| reply.string(path)))
    }

    /// Replaces the access token, and whatever else `reply` has. What it lacks is kept (G2).
    fn merge(&self, reply: &Reply<'_>, tokens: &mut Tokens) -> Claims {
        let [access, refresh] = self.tokens_in(reply);
        let claims = self.claims(reply, access.as_deref());
        tokens.access_token = access.map(AccessToken::from);
        tokens.refresh_token = refresh.or(tokens.refresh_token.take());

        let paths = self.access.iter().chain(&self.refresh);
        let taken: Vec<_> =
            paths.filter_map(|p| p.trim_start_matches('/').split('/').next()).collect();
        let new = reply.fields().unwrap_or_default().into_iter();
        let new = new.filter(|(name, value)| !taken.contains(&&**name) && !value.is_empty());
        let old = std::mem::take(&mut tokens.fields);
        tokens.fields = if old.proof_type().is_some() { old.untyped() } else { old }.updated(new);
        claims
    }

    fn claims(&self, reply: &Reply<'_>, token: Option<&str>) -> Claims {
        let claims = Claims::read(reply, self.lifetime.as_deref(), token);
        let name = self.access[0].rsplit('/').next().unwrap_or_default().replace(['_', '-'], "");
        if name.eq_ignore_ascii_case("idtoken") { claims.of_id_token() } else { claims }
    }
}

impl Protocol {
    /// Reads the reply that a login at `url` got, by this provider's field names or cookies.
    ///
    /// # Errors
    ///
    /// If the login failed, or its reply holds no credential.
    pub fn read_sign_in(&self, url: &str, reply: &Reply<'_>, now: Moment) -> Result<Tokens, Error> {
        if reply.status().is_client_error() || reply.status().is_server_error() {
            let message = format!("the login was answered with {}", reply.status());
            return Err(Error::new(ErrorKind::NeedsReauth, message));
        }
        if reply.length > self.max_document {
            return Err(misuse(format!("the login's reply is over {} bytes", self.max_document)));
        }
        let mut tokens = Tokens::default();
        match &self.provider.grant {
            Grant::BrowserCookies => tokens.lifetime = self.lifetime(reply, None),
            Grant::Cookies { access_cookie } => {
                let url = Url::parse(url).map_err(|_| misuse(NO_LOGIN_COOKIE))?;
                if self.merge_cookies(reply, &url, access_cookie, now, &mut tokens) != Some(true) {
                    tokens.lifetime = Lifetime::OVER;
                }
                if tokens.cookies.is_empty() {
                    return Err(misuse(NO_LOGIN_COOKIE));
                }
            }
            _ => return self.provider.layout.read_sign_in(reply),
        }
        Ok(tokens)
    }

    /// Returns whether the access cookie was set or deleted; `None` if it was not mentioned.
    fn merge_cookies(
        &self,
        reply: &Reply<'_>,
        url: &Url,
        access_cookie: &str,
        now: Moment,
        tokens: &mut Tokens,
    ) -> Option<bool> {
        let set = Cookie::set_by(reply, url, now.wall());
        tokens.cookies.update(&set, now.wall());
        set.iter().find(|cookie| cookie.name == access_cookie)?;
        let is_access = |c: &&Cookie| c.name == access_cookie && !c.value.is_empty();
        let Some(access) = set.iter().filter(is_access).rfind(|c| c.is_live(now.wall())) else {
            return Some(false);
        };
        // A cookie often outlives the token inside it.
        tokens.lifetime =
            self.lifetime(reply, Some(&access.value)).at_most(access.time_left(now.wall()));
        Some(true)
    }

    fn lifetime(&self, reply: &Reply<'_>, token: Option<&str>) -> Lifetime {
        self.provider.layout.claims(reply, token).fresh()
    }
}

impl TokenCall<'_> {
    /// The result of the exchange.
    ///
    /// # Errors
    ///
    /// If the reply holds no token. The error's kind says who must act.
    pub fn answered(mut self, reply: &Reply<'_>, now: Moment) -> Result<Issued<Tokens>, Error> {
        let protocol = self.protocol;
        let layout = &protocol.provider.layout;
        layout.tokens_in(reply).iter().flatten().for_each(|token| self.secrets.add(token));
        if !reply.status().is_success() || reply.length > protocol.max_document {
            return Err(self.explain(reply, now));
        }
        let old = self.previous.cloned().unwrap_or_default();
        let mut tokens = old.clone();
        let usable = match &protocol.provider.grant {
            Grant::BrowserCookies => {
                tokens.lifetime = protocol.lifetime(reply, None);
                true
            }
            Grant::Cookies { access_cookie } => {
                let set =
                    protocol.merge_cookies(reply, self.endpoint, access_cookie, now, &mut tokens);
                if set == Some(false) {
                    let message = format!("the refresh call deleted the cookie {access_cookie}");
                    return Err(Error::new(ErrorKind::NeedsReauth, message));
                }
                set.is_some()
            }
            _ => {
                tokens.lifetime = layout.merge(reply, &mut tokens).fresh();
                self.note_move(&old, &mut tokens);
                tokens.bearer().is_some()
            }
        };
        let unsendable = protocol.check_token_type(&tokens).err().filter(|_| usable);
        if usable && unsendable.is_none() {
            return Ok(tokens.into());
        }
        let error = match (unsendable, tokens.access_token.take()) {
            (Some(error), _) => error,
            (None, Some(_)) => {
                let message = format!("{}: {CONTROL_CHARACTER}", origin::label(self.endpoint));
                Error::new(ErrorKind::Transient, message)
            }
            (None, None) => self.explain(reply, now),
        };
        // The old refresh token is spent, however useless the rest of the reply is.
        let rotated = tokens.refresh_token != old.refresh_token || tokens.cookies != old.cookies;
        if rotated && error.kind() != ErrorKind::NeedsReauth {
            Ok(Issued::unusable(Issued::from(tokens).credential, error))
        } else {
            Err(error)
        }
    }

    fn note_move(&self, old: &Tokens, new: &mut Tokens) {
        let Ok(Some(before)) = self.protocol.base_url(old) else { return };
        let after = self.protocol.base_url(new).ok().flatten();
        if after.is_none_or(|after| !origin::same_origin(&before, &after)) {
            let before = before.origin().ascii_serialization();
            new.former_base_urls.retain(|url| *url != before);
            new.former_base_urls.insert(0, before);
            new.former_base_urls.truncate(MAX_FORMER_BASE_URLS);
        }
    }
}
