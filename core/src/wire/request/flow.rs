//! One API request through its redirects and resends (G9, G10).

use std::{fmt, mem};

use http::header::{AUTHORIZATION, CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::{HeaderMap, Method, StatusCode};
use url::Url;

use super::attempt::{Attempt, Header, Redaction, Rewrite, Unproven};
use super::head::Head;
use super::query::{QueryToken, remove_params};
use super::redirect::{Redirect, Source};
use super::verdict::{GRPC_STATUS, Verdict, claims_challenge, may_refuse_proof, nonce_challenge};
use crate::machine::{Answer, Attempts, Event, Next, Ticket};
use crate::wire::credential::tokens::{Placement, Tokens};
use crate::wire::protocol::Protocol;
use crate::wire::provider::api::Api;
use crate::wire::text::header::secret_header;
use crate::wire::text::reply::Reply;
use crate::{Error, Moment};

/// A smaller body fits in the socket's buffer, so a server's early reply does not cut it off.
const UPLOAD_BYTES: u64 = 16 << 10;

/// Decides, hop by hop, where one request goes, what it carries, and what its reply leads to.
///
/// Loop: get a token if [`needs_token`](Self::needs_token), send the [`attempt`](Self::attempt),
/// read the start of the body up to [`peek_limit`](Self::peek_limit), and do what
/// [`reply`](Self::reply) says.
pub struct Flow<'a> {
    api: &'a Api,
    attempts: Attempts,
    /// The hop is on a named origin, spelled just as it was named.
    plainly_named: bool,
    /// This hop and all later ones must carry no token.
    public: bool,
    link: Link,
    carried_token: bool,
    /// The last reply was a server's failure, which says nothing of the token.
    is_inconclusive: bool,
    /// The client's own limit on redirects.
    redirect_limit: Option<u32>,
    /// The last attempt went to an origin that may have the credential.
    at_named_origin: bool,
    /// Where the last attempt went, unless that was plainly the URL as written.
    sent: Option<Box<Sent>>,
    redirect: Option<Box<Redirect>>,
    /// `None` until a hop is for a further audience.
    audiences: Option<Box<Audiences<'a>>>,
}

/// Whether the caller's URL has a token in it, as a link to a next page may.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Link {
    None,
    /// It is left as it is, unless it turns out to be ours.
    Unknown,
    Ours,
}

#[derive(Default)]
struct Audiences<'a> {
    /// The one that the hop is for.
    present: Option<&'a str>,
    /// The attempts of the others, since each has a machine of its own.
    others: Vec<(Option<&'a str>, Attempts)>,
    /// Two of them have given tokens of different sign-ins.
    disagree: bool,
}

struct Sent {
    /// Without `query_token`.
    url: Url,
    query_token: Option<QueryToken>,
    nonce: Nonce,
    timing: Timing,
}

impl Sent {
    /// Whether `reply` calls for one of the two repeats, which is then used up.
    fn needs_new_proof(&mut self, reply: &Reply<'_>) -> bool {
        if let Nonce::MayBeAsked = self.nonce {
            if let Some(nonce) = nonce_challenge(reply) {
                self.nonce = Nonce::Asked(nonce.into());
                return true;
            }
        }
        if self.timing == Timing::Wrong && may_refuse_proof(reply) {
            self.timing = Timing::Corrected;
            return true;
        }
        false
    }
}

/// A send with a DPoP proof is repeated once for the server's clock.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Timing {
    #[default]
    Trusted,
    Wrong,
    Corrected,
}

/// A send with a DPoP proof is repeated once for a nonce.
#[derive(Default)]
enum Nonce {
    /// The send had no proof, or was that repeat.
    #[default]
    Settled,
    MayBeAsked,
    Asked(String),
}

/// What follows a reply.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "it is released with the event unboxed")]
pub enum Then<T> {
    /// Give the caller the reply.
    Deliver,
    /// Drop the reply and go round again: it is a redirect, or wants another DPoP proof.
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
            api: protocol.api(),
            attempts: Attempts::new(),
            plainly_named: false,
            public: false,
            link: Link::None,
            carried_token: false,
            is_inconclusive: false,
            redirect_limit: None,
            at_named_origin: false,
            sent: None,
            redirect: None,
            audiences: None,
        }
    }

    /// Applies the HTTP client's own limit on redirects, at which the redirect itself is
    /// delivered. It replaces [`Policy::max_redirects`](crate::Policy), unless that was changed too.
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
        let (scheme, authority, path) = head.pieces();
        let (method, path) = match &self.redirect {
            Some(hop) if hop.is_by_stranger() => return Ok(false),
            Some(hop) => (if hop.is_get() { &Method::GET } else { head.method }, hop.to().path()),
            None => (head.method, path),
        };
        self.plainly_named =
            self.redirect.is_none() && self.api.is_spelled_as_named(scheme, authority);
        let has_password = !self.plainly_named && authority.contains('@');
        self.public |= head.public
            || self.api.has_own_credential(head.headers, has_password)
            || self.api.is_public_route(method, path);
        let is_in_link = |name| !head.query_values(name).is_empty();
        if self.link == Link::None && !self.public && self.api.token_query().is_some_and(is_in_link)
        {
            self.link = Link::Unknown;
            self.public = true;
        }

        if !self.plainly_named && self.api.has_audiences() {
            self.choose_audience(head)?;
        }
        if self.public || self.plainly_named || self.api.has_base_url_field() {
            return Ok(!self.public);
        }
        Ok(self.locate(head, None)?.1)
    }

    /// Whether no token is needed only because the URL has one. Call [`claim_link`](Self::claim_link).
    #[inline]
    pub fn has_token_in_link(&self) -> bool {
        self.link == Link::Unknown && self.redirect.is_none()
    }

    /// Whether a token is needed after all, since the one in the URL is ours, or was. It is then
    /// replaced with the newest. `held` is whatever the machine holds, once it has read the store.
    ///
    /// # Errors
    ///
    /// As for [`needs_token`](Self::needs_token).
    pub fn claim_link(&mut self, head: Head<'_>, held: Option<&Tokens>) -> Result<bool, Error> {
        let (Some(name), Some(held)) = (self.api.token_query(), held) else { return Ok(false) };
        if !self.has_token_in_link() || !head.query_values(name).iter().all(|it| held.has_had(it)) {
            return Ok(false);
        }
        self.link = Link::Ours;
        self.public = false;
        self.needs_token(head)
    }

    /// The further audience that the hop is for. Its machine gives the token, and gets the events.
    #[inline]
    pub fn audience(&self) -> Option<&'a str> {
        self.audiences.as_ref()?.present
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
        let api = self.api;
        let placement = self.api.placement();
        let goes_as_written = self.plainly_named && api.attaches_alike_everywhere();
        let (mut rewrite, allowed) =
            if goes_as_written { (None, true) } else { self.rewrite(head, tokens)? };
        let lent = tokens.zip(ticket).filter(|_| allowed && !self.public);
        self.carried_token = lent.is_some();
        self.at_named_origin = allowed;

        let mut credential = None;
        if let Some((tokens, ticket)) = lent {
            api.check_token_type(tokens)?;
            self.attempts.sending(ticket)?;
            credential = match &mut rewrite {
                Some(to) => self.attach(head, tokens, to, now)?,
                None => api.credential(tokens),
            };
        }
        Ok(Attempt::new(credential, rewrite, allowed && placement == Placement::Browser))
    }

    /// Whether the last attempt went to the main API and was not public, so that its reply's challenge
    /// counts.
    #[inline]
    pub fn is_at_api(&self) -> bool {
        self.at_named_origin && !self.public && self.audience().is_none()
    }

    /// How many bytes of a reply with this status a rule wants to see; usually none.
    #[inline]
    pub fn peek_limit(&self, status: StatusCode) -> usize {
        if self.carried_token { self.api.peek_limit(status) } else { 0 }
    }

    /// The reply shows that the proof was not dated by this [server's clock](crate::wire::ServerClock).
    /// Call it before [`reply`](Self::reply), and date the next proof by that.
    pub fn mistimed(&mut self) {
        if let Some(Sent { timing: state @ Timing::Trusted, .. }) = self.sent.as_deref_mut() {
            *state = Timing::Wrong;
        }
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
        let replayable = replayable || self.is_turned_to_get();
        if replayable && self.sent.as_mut().is_some_and(|sent| sent.needs_new_proof(reply)) {
            return Ok(Then::Follow);
        }
        if self.carried_token && self.api.judge(reply) == Verdict::Refresh {
            return Ok(match (self.attempts.rejected(replayable), claims_challenge(reply)) {
                (Some(Event::Rejected(it)), Some(claims)) => {
                    Then::Ask(Event::Challenged(it, claims.into()))
                }
                (event, _) => event.map_or(Then::Deliver, Then::Ask),
            });
        }
        self.is_inconclusive = matches!(reply.status().as_u16(), 408 | 429 | 500..);
        let follows = reply.status().is_redirection() && self.follow(head, reply, replayable)?;
        Ok(if follows { Then::Follow } else { Then::Deliver })
    }

    /// After an attempt that could not be made: an event for the machine of every audience, if one of
    /// them has yet to hear of a new sign-in. Without it, the next request would fail too.
    pub fn failed<T>(&self) -> Option<Event<T>> {
        self.audiences.as_ref().filter(|it| it.disagree).map(|_| Event::StoreChanged)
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
        size.is_none_or(|size| size >= UPLOAD_BYTES) && !self.is_turned_to_get()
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

    /// The header that carries the credential, if one does. Any other place is in `to`.
    fn attach(
        &mut self,
        head: Head<'_>,
        tokens: &Tokens,
        to: &mut Rewrite,
        now: impl FnOnce() -> Moment,
    ) -> Result<Option<Header>, Error> {
        let mut others = self.audiences.iter().flat_map(|audiences| &audiences.others);
        let followed = others.try_for_each(|(_, attempts)| self.attempts.follow(attempts));
        if let Some(audiences) = &mut self.audiences {
            audiences.disagree = followed.is_err();
        }
        followed?;
        if self.api.placement() == Placement::Cookies {
            return Ok(cookie_header(head, tokens, to, now()));
        }
        let (Some(token), Some(sent)) = (tokens.access_token(), &mut self.sent) else {
            return Ok(None);
        };
        to.extra_credentials = self.api.extra_credentials(tokens, &to.url);
        if let Some(key) = self.api.proof_key(tokens)? {
            let Some(bound) = tokens.bound_token() else { return Ok(None) };
            let challenge = match mem::replace(&mut sent.nonce, Nonce::MayBeAsked) {
                Nonce::Asked(nonce) => {
                    sent.nonce = Nonce::Settled;
                    Some(nonce)
                }
                _ => None,
            };
            let method = if to.as_get { Method::GET } else { head.method.clone() };
            to.unproven = Some(Unproven { key: key.clone(), method, ath: bound.sha256, challenge });
            return Ok(bound.header.clone().map(|value| (AUTHORIZATION, value)));
        }
        sent.nonce = Nonce::Settled;
        let Some(name) = self.api.token_query() else { return Ok(self.api.credential(tokens)) };
        let token = sent.query_token.insert(QueryToken::new(name, token));
        to.redaction = Some(Redaction { url: to.url.clone(), token: token.clone() });
        token.add_to(&mut to.url);
        Ok(None)
    }

    #[cold]
    fn choose_audience(&mut self, head: Head<'_>) -> Result<(), Error> {
        let next = match &self.redirect {
            Some(hop) => self.api.audience_of(hop.to()),
            None => self.api.audience_of(&head.url()?),
        };
        if next != self.audience() {
            let Audiences { present, others, .. } = &mut **self.audiences.get_or_insert_default();
            let known = others.iter().position(|(name, _)| *name == next);
            let attempts = known.map(|index| others.swap_remove(index).1).unwrap_or_default();
            others.push((mem::replace(present, next), mem::replace(&mut self.attempts, attempts)));
        }
        Ok(())
    }

    /// Where the hop goes, and whether the credential may go there.
    fn locate(&self, head: Head<'_>, tokens: Option<&Tokens>) -> Result<(Url, bool), Error> {
        match &self.redirect {
            // A server's redirect is taken at its word, or one back to a former base would loop.
            Some(hop) => {
                Ok((hop.to().clone(), !hop.is_by_stranger() && self.api.allows(hop.to(), tokens)))
            }
            None => self.api.resolve(head.url()?, tokens),
        }
    }

    /// How the hop differs from the request as written, and whether the credential may go there.
    fn rewrite(
        &mut self,
        head: Head<'_>,
        tokens: Option<&Tokens>,
    ) -> Result<(Option<Box<Rewrite>>, bool), Error> {
        let (mut url, allowed) = self.locate(head, tokens)?;
        if self.link == Link::Ours && self.redirect.is_none() {
            remove_params(&mut url, |name, _| Some(name) == self.api.token_query());
        }
        let (nonce, timing) = self.sent.take().map(|it| (it.nonce, it.timing)).unwrap_or_default();
        // Only the reply to this send can show that its own proof is wrong.
        let timing = if timing == Timing::Wrong { Timing::Trusted } else { timing };
        self.sent = Some(Box::new(Sent { url: url.clone(), query_token: None, nonce, timing }));
        let hop = self.redirect.as_deref();
        // A token goes to the very URL that was checked, not to another parser's reading of it.
        let rewrite = Rewrite {
            url,
            from: hop.map(|hop| hop.from().clone()),
            as_get: self.is_turned_to_get(),
            cross_origin: hop
                .filter(|hop| hop.is_cross_origin())
                .map(|_| self.api.token_header().clone()),
            extra_credentials: Vec::new(),
            redaction: None,
            unproven: None,
        };
        Ok(((allowed || hop.is_some()).then(|| Box::new(rewrite)), allowed))
    }

    #[inline]
    fn is_turned_to_get(&self) -> bool {
        self.redirect.as_ref().is_some_and(|hop| hop.is_get())
    }

    /// Sets up the next hop. False if there is none.
    fn follow(
        &mut self,
        head: Head<'_>,
        reply: &Reply<'_>,
        replayable: bool,
    ) -> Result<bool, Error> {
        // A login often answers with a redirect, and its caller needs the cookies in it.
        let is_login = self.public && self.api.placement() == Placement::Cookies;
        if is_login && reply.headers().contains_key(SET_COOKIE) {
            return Ok(false);
        }
        let (url, query_token) = match self.sent.take() {
            Some(sent) => (sent.url, sent.query_token),
            None => (head.url()?, None),
        };
        let source = Source {
            url,
            query_token,
            method: head.method,
            is_named: self.at_named_origin,
            replayable,
        };
        let limits = (self.api.max_redirects(), self.redirect_limit);
        let next = Redirect::follow(self.redirect.as_deref(), source, reply, limits)?;
        Ok(next.map(|next| self.redirect = Some(Box::new(next))).is_some())
    }
}

impl fmt::Debug for Flow<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Flow").field("attempts", &self.attempts).finish_non_exhaustive()
    }
}

fn cookie_header(head: Head<'_>, tokens: &Tokens, to: &Rewrite, now: Moment) -> Option<Header> {
    let own = head.headers.get_all(COOKIE).iter().filter(|_| to.cross_origin.is_none());
    let own: Vec<_> = own.filter_map(|value| value.to_str().ok()).collect();
    Some((COOKIE, secret_header(&tokens.cookies().header(&to.url, now.wall(), &own)?)?))
}
