//! One API request through its redirects and resends (G9, G10).

use std::fmt;

use http::header::{AUTHORIZATION, CONTENT_TYPE, COOKIE, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use url::Url;

use super::api_reply::GRPC_STATUS;
use super::endpoint::Grant;
use super::origin::{BASE_HOST, rebase, same_origin};
use super::request::{Detour, Header};
use super::tokens::secret_header;
use super::{Attempt, Head, Protocol, Reply, Tokens, Verdict, misconfigured, misuse};
use crate::machine::{Answer, Attempts, Event, Next, Ticket};
use crate::{Error, Moment, Policy};

/// A smaller body fits in the socket's buffer, so a server's early reply does not cut it off.
const UPLOAD_BYTES: u64 = 16 << 10;

/// Decides, hop by hop, where one request goes, what it carries, and what its reply leads to.
///
/// Loop: get a token if [`needs_token`](Self::needs_token), send the [`attempt`](Self::attempt),
/// read the start of the body up to [`peek_limit`](Self::peek_limit), and do what
/// [`reply`](Self::reply) says.
pub struct Flow<'a> {
    protocol: &'a Protocol,
    attempts: Attempts,
    /// The hop is on a named origin, spelled just as it was named.
    plainly_named: bool,
    /// This hop and all later ones must carry no token.
    public: bool,
    carried_token: bool,
    /// The last reply was a server's failure, which says nothing of the token.
    is_inconclusive: bool,
    /// The client's own limit on redirects.
    redirect_limit: Option<u32>,
    /// The last attempt went to an origin that may have the credential.
    at_named_origin: bool,
    /// Where the last attempt went, unless that was plainly the URL as written.
    sent_to: Option<Box<Url>>,
    redirected: Option<Box<Redirected>>,
}

struct Redirected {
    from: Url,
    to: Url,
    hops: u32,
    as_get: bool,
    /// A hop has left the first origin, so the caller's own credentials stay behind for good.
    has_left: bool,
    /// An origin that was not named has chosen a hop, so no credential of ours goes any further.
    by_stranger: bool,
}

/// What follows a reply.
#[derive(Debug)]
pub enum Then<T> {
    /// Give the caller the reply.
    Deliver,
    /// Drop the reply and go round again: it is a redirect.
    Follow,
    /// Give the machine this event, and its answer to [`Flow::answered`]. Keep the reply.
    Ask(Event<T>),
}

/// A delivered reply whose trailers may yet reject the token.
#[derive(Debug)]
pub struct Receipt(Attempts);

impl Receipt {
    /// What the machine should hear of these trailers. The caller has seen part of the reply,
    /// so the request is never sent again.
    pub fn settle<T>(self, protocol: &Protocol, trailers: &HeaderMap) -> Option<Event<T>> {
        match protocol.judge(&Reply::new(StatusCode::OK, trailers, &[])) {
            Verdict::Pass => self.0.accepted(),
            Verdict::Refresh => self.0.ticket().map(Event::Invalidate),
        }
    }
}

impl<'a> Flow<'a> {
    /// A request that has not been sent.
    #[inline]
    pub fn new(protocol: &'a Protocol) -> Self {
        Self {
            protocol,
            attempts: Attempts::new(),
            plainly_named: false,
            public: false,
            carried_token: false,
            is_inconclusive: false,
            redirect_limit: None,
            at_named_origin: false,
            sent_to: None,
            redirected: None,
        }
    }

    /// Applies the HTTP client's own limit on redirects, at which the redirect itself is
    /// delivered. It replaces [`Policy::max_redirects`], unless that was changed too.
    pub fn limit_redirects(&mut self, limit: Option<u32>) {
        self.redirect_limit = limit;
    }

    /// Whether to get a token for the next hop, with [`Event::Send`]. Call it before each new hop.
    ///
    /// # Errors
    ///
    /// If the URL is malformed.
    #[inline]
    pub fn needs_token(&mut self, head: Head<'_>) -> Result<bool, Error> {
        let provider = &self.protocol.provider;
        let (scheme, authority, path) = head.pieces();
        let (method, path) = match &self.redirected {
            Some(hop) => (if hop.as_get { &Method::GET } else { head.method }, hop.to.path()),
            None => (head.method, path),
        };
        let is_route = |(route_method, route): &(Method, String)| {
            route_method == method
                && route.strip_suffix('*').map_or(path == route, |start| path.starts_with(start))
        };
        // Equal text means the same origin to every URL parser.
        let is_spelled = |url: &Url| {
            let rest = url.as_str().strip_prefix(scheme).and_then(|rest| rest.strip_prefix("://"));
            rest.and_then(|rest| rest.strip_prefix(authority)) == Some("/")
        };
        self.plainly_named =
            self.redirected.is_none() && self.protocol.origins.iter().any(is_spelled);
        // A password in the URL becomes `Authorization`. Cookies can go beside either.
        let has_password = !self.plainly_named && authority.contains('@');
        let has_own_credential = (head.headers.contains_key(&provider.token_header)
            || (has_password && provider.token_header == AUTHORIZATION))
            && !matches!(provider.grant, Grant::Cookies { .. } | Grant::BrowserCookies);
        self.public |=
            head.public || has_own_credential || provider.public_routes.iter().any(is_route);

        if self.is_led_by_stranger() {
            return Ok(false);
        }
        if self.public || self.plainly_named || provider.base_url_field.is_some() {
            return Ok(!self.public);
        }
        Ok(self.locate(head, None)?.1)
    }

    /// The next send. `ticket` comes with the token if one was needed. If none was, `tokens`
    /// is whatever the machine holds, usable or not, and only gives the base URL.
    ///
    /// # Errors
    ///
    /// If the request has nowhere safe to go, or the sign-in has changed since its last hop.
    #[inline]
    pub fn attempt(
        &mut self,
        head: Head<'_>,
        tokens: Option<&Tokens>,
        ticket: Option<Ticket>,
        now: impl FnOnce() -> Moment,
    ) -> Result<Attempt, Error> {
        let provider = &self.protocol.provider;
        let has_cookies = matches!(provider.grant, Grant::Cookies { .. });
        let (mut detour, allowed) =
            if self.plainly_named && !has_cookies && provider.base_url_field.is_none() {
                (None, true)
            } else {
                self.detour(head, tokens)?
            };
        let lent = tokens.zip(ticket).filter(|_| allowed && !self.public);
        (self.carried_token, self.at_named_origin) = (lent.is_some(), allowed);

        let mut credential = None;
        if let Some((tokens, ticket)) = lent {
            self.protocol.check_token_type(tokens)?;
            self.attempts.sending(ticket)?;
            credential = match &mut detour {
                Some(detour) if has_cookies => cookie_header(head, tokens, detour, now()),
                Some(detour) => {
                    detour.second_credential = self.second_header(tokens, &detour.url);
                    self.token_header(tokens)
                }
                None => self.token_header(tokens),
            };
        }
        let browser_cookies = allowed && self.protocol.uses_browser_cookies();
        Ok(Attempt { credential, detour, browser_cookies })
    }

    /// How many bytes of a reply with this status a rule wants to see; usually none.
    #[inline]
    pub fn peek_limit(&self, status: StatusCode) -> usize {
        let wanted = self.carried_token && self.protocol.rules_for(status).next().is_some();
        if wanted { self.protocol.max_peek } else { 0 }
    }

    /// Judges the reply. `replayable` is false if the request's body cannot be sent again.
    ///
    /// # Errors
    ///
    /// After too many redirects, or one to a URL that is not HTTP.
    #[inline]
    pub fn reply<T>(
        &mut self,
        head: Head<'_>,
        reply: &Reply<'_>,
        replayable: bool,
    ) -> Result<Then<T>, Error> {
        let replayable = replayable || self.redirected.as_ref().is_some_and(|hop| hop.as_get);
        if self.carried_token && self.protocol.judge(reply) == Verdict::Refresh {
            return Ok(self.attempts.rejected(replayable).map_or(Then::Deliver, Then::Ask));
        }
        self.is_inconclusive = matches!(reply.status().as_u16(), 408 | 429 | 500..);
        let follows = reply.status().is_redirection() && self.redirect(head, reply, replayable)?;
        Ok(if follows { Then::Follow } else { Then::Deliver })
    }

    /// After [`Then::Deliver`]: an event for the machine, on the rare occasion that it cares.
    #[inline]
    pub fn delivered<T>(&self) -> Option<Event<T>> {
        self.delivered_with_body(|| Some(0))
    }

    /// [`delivered`](Self::delivered), for a transport that reports [`cut_off`](Self::cut_off).
    #[inline]
    pub fn delivered_with_body<T>(&self, size: impl FnOnce() -> Option<u64>) -> Option<Event<T>> {
        let event = self.attempts.uploaded()?;
        let event = if self.is_upload(size()) { event } else { self.attempts.accepted()? };
        (self.carried_token && !self.is_inconclusive).then_some(event)
    }

    /// The connection broke before a reply came, under a body of this size, if that is known.
    /// Give the machine the event and wait for its answer, then give the caller the error.
    pub fn cut_off<T>(&mut self, head: Head<'_>, size: Option<u64>) -> Option<Event<T>> {
        // HTTP/2 can deliver a reply and stop a body apart, so gRPC loses none this way.
        let is_suspect = self.carried_token && self.is_upload(size) && !head.is_grpc();
        is_suspect.then(|| self.attempts.cut_off()).flatten()
    }

    fn is_upload(&self, size: Option<u64>) -> bool {
        size.is_none_or(|size| size >= UPLOAD_BYTES)
            && !self.redirected.as_ref().is_some_and(|hop| hop.as_get)
    }

    /// After [`Then::Ask`]: what the machine's answer means for the request.
    pub fn answered<T>(&self, answer: Answer<T>) -> Next<T> {
        self.attempts.answered(answer)
    }

    /// In place of [`delivered`](Self::delivered), for a transport that can read trailers:
    /// `Some` if this reply's verdict is still to come in them, as with gRPC.
    pub fn receipt(&self, reply: &Reply<'_>) -> Option<Receipt> {
        let is_grpc = reply.header(CONTENT_TYPE)?.starts_with("application/grpc");
        let is_open = self.carried_token && is_grpc && !reply.headers().contains_key(GRPC_STATUS);
        is_open.then(|| Receipt(self.attempts.clone()))
    }

    /// Where the hop goes, and whether the credential may go there.
    fn locate(&self, head: Head<'_>, tokens: Option<&Tokens>) -> Result<(Url, bool), Error> {
        let url = match &self.redirected {
            Some(hop) => hop.to.clone(),
            None => head.url()?,
        };
        let base = tokens.map_or(Ok(None), |tokens| self.protocol.base_url(tokens));
        let has_moved =
            |tokens: &Tokens| tokens.former_base_urls.contains(&url.origin().ascii_serialization());
        // A server's redirect is taken at its word, or one back to a former base would loop.
        let is_relative = url.host_str() == Some(BASE_HOST);
        if self.redirected.is_none() && (is_relative || tokens.is_some_and(has_moved)) {
            let base =
                base?.or_else(|| self.protocol.origins.first().cloned()).ok_or_else(|| {
                    misconfigured(
                        "a relative path needs a base URL, and the token reply has given none; \
                     sign in with the whole reply, or name one with .origin(…)",
                    )
                })?;
            return Ok((rebase(&url, &base), true));
        }
        let paths = self.protocol.provider.api_paths_at_endpoint;
        let is_listed = paths.iter().any(|path| url.path().starts_with(path));
        let endpoint = self.protocol.endpoint.as_ref().filter(|_| is_listed);
        let mut trusted = self.protocol.origins.iter().chain(base.iter().flatten()).chain(endpoint);
        let allowed = !self.is_led_by_stranger() && trusted.any(|origin| same_origin(origin, &url));
        Ok((url, allowed))
    }

    #[inline]
    fn is_led_by_stranger(&self) -> bool {
        self.redirected.as_ref().is_some_and(|hop| hop.by_stranger)
    }

    /// How the hop differs from the request as written, and whether the credential may go there.
    fn detour(
        &mut self,
        head: Head<'_>,
        tokens: Option<&Tokens>,
    ) -> Result<(Option<Box<Detour>>, bool), Error> {
        let (url, allowed) = self.locate(head, tokens)?;
        self.sent_to = Some(Box::new(url.clone()));
        let hop = self.redirected.as_deref();
        let is_abroad = hop.is_some_and(|hop| hop.has_left);
        let abroad = is_abroad.then(|| self.protocol.provider.token_header.clone());
        let as_get = hop.is_some_and(|hop| hop.as_get);
        // A token goes to the very URL that was checked, not to another parser's reading of it.
        let from = hop.map(|hop| hop.from.clone());
        let detour = Detour { url, from, as_get, abroad, second_credential: None };
        Ok(((allowed || hop.is_some()).then(|| Box::new(detour)), allowed))
    }

    #[inline]
    fn token_header(&self, tokens: &Tokens) -> Option<Header> {
        let provider = &self.protocol.provider;
        let value = match &provider.token_prefix {
            None => tokens.bearer()?.clone(),
            Some(prefix) => secret_header(&[prefix, tokens.access_token()?].concat())?,
        };
        Some((provider.token_header.clone(), value))
    }

    fn second_header(&self, tokens: &Tokens, url: &Url) -> Option<Header> {
        let second = self.protocol.provider.second_header.as_ref();
        let (_, name) = second.filter(|(below, _)| url.path().starts_with(below))?;
        Some((name.clone(), secret_header(tokens.access_token()?)?))
    }

    /// Sets up the next hop, by the rules of the Fetch standard. False if there is none.
    fn redirect(
        &mut self,
        head: Head<'_>,
        reply: &Reply<'_>,
        replayable: bool,
    ) -> Result<bool, Error> {
        let (hops, was_get) =
            self.redirected.as_ref().map_or((0, false), |hop| (hop.hops, hop.as_get));
        let as_get = was_get
            || match reply.status().as_u16() {
                301 | 302 => head.method == Method::POST,
                303 => head.method != Method::HEAD,
                307 | 308 => false,
                _ => return Ok(false),
            };
        // A login often answers with a redirect, and its caller needs the cookies in it.
        let has_cookies = matches!(self.protocol.provider.grant, Grant::Cookies { .. });
        if has_cookies && self.public && reply.headers().contains_key(SET_COOKIE) {
            return Ok(false);
        }
        let limit = match (self.redirect_limit, self.protocol.max_redirects) {
            (Some(own), _) if hops >= own => return Ok(false),
            (Some(own), ours) if ours == Policy::default().max_redirects => own,
            (_, ours) => ours,
        };
        let from = self.sent_to.take().map_or_else(|| head.url(), |url| Ok(*url))?;
        let location = reply.headers().get(LOCATION).map(HeaderValue::as_bytes);
        let to = location.and_then(|location| from.join(str::from_utf8(location).ok()?).ok());
        let Some(mut to) = to.filter(|_| limit > 0 && (as_get || replayable)) else {
            return Ok(false);
        };
        if hops >= limit {
            let message = format!("too many redirects: more than {limit} (Policy::max_redirects)");
            return Err(misuse(message));
        }
        // A client would turn these into an Authorization header of the server's choosing.
        let stripped = to.set_username("").and(to.set_password(None));
        if stripped.is_err() || !matches!(to.scheme(), "http" | "https") {
            return Err(misuse("the server redirected to a URL that is not HTTP or HTTPS"));
        }
        let has_left =
            !same_origin(&from, &to) || self.redirected.as_ref().is_some_and(|hop| hop.has_left);
        let (hops, by_stranger) = (hops + 1, !self.at_named_origin);
        self.redirected =
            Some(Box::new(Redirected { from, to, hops, as_get, has_left, by_stranger }));
        Ok(true)
    }
}

fn cookie_header(head: Head<'_>, tokens: &Tokens, detour: &Detour, now: Moment) -> Option<Header> {
    let own = head.headers.get_all(COOKIE).iter().filter(|_| detour.abroad.is_none());
    let own: Vec<_> = own.filter_map(|value| value.to_str().ok()).collect();
    Some((COOKIE, secret_header(&tokens.cookies.header(&detour.url, now.wall(), &own)?)?))
}

impl fmt::Debug for Flow<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Flow").field("attempts", &self.attempts).finish_non_exhaustive()
    }
}
