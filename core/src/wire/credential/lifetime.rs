//! When a token ends. Where the server says what time it is, absolute times are measured against
//! its clock, since ours may be wrong by more than a token's life.

use std::{num::NonZeroU32, time::Duration};

use http::header::RETRY_AFTER;
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use crate::wire::text::reply::Reply;
use crate::wire::text::{date, json};

const RELATIVE: [&str; 4] = ["expires_in", "expiresIn", "expires_in_ms", "expiresInMs"];
/// How the name of a span in milliseconds ends.
const MILLISECONDS: [&str; 6] = ["_ms", "Ms", "MS", "_millis", "Millis", "illiseconds"];
const ABSOLUTE: [&str; 7] =
    ["expires_at", "expires_on", "expiresAt", "expiresOn", "expiry", "expiry_date", "expiration"];
const ISSUED: [&str; 2] = ["created_at", "issued_at"];
/// A `Date` and a JWT that were written for one reply can differ by this much.
const ROUNDING: Duration = Duration::from_secs(5);

/// What is known of a token's life, until it becomes an [`Issued`](crate::Issued).
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Lifetime {
    pub span: Option<Duration>,
    /// Since the Unix epoch, for the machine to compare with our own clock.
    pub end: Option<Duration>,
    pub refresh_in: Option<Duration>,
}

/// The life of a token that a keeper holds, in whole seconds. A copy of it takes this along.
#[derive(Clone, Copy)]
pub(crate) struct Term {
    span: u32,
    /// Since the Unix epoch.
    end: NonZeroU32,
}

impl Term {
    /// `None` if it has ended by `now`, which for a new token only shows that our clock is wrong.
    pub(crate) fn new(span: Duration, end: Duration, now: Duration) -> Option<Self> {
        let seconds = |time: Duration| u32::try_from(time.as_secs()).unwrap_or(u32::MAX);
        let end = NonZeroU32::new(seconds(end)).filter(|_| end > now)?;
        Some(Self { span: seconds(span).max(1), end })
    }
}

impl From<Term> for Lifetime {
    fn from(Term { span, end }: Term) -> Self {
        let [span, end] = [span, end.get()].map(|it| Some(Duration::from_secs(it.into())));
        Self { span, end, refresh_in: None }
    }
}

/// All that a reply, and the token in it, say about that token's life.
pub(crate) struct Claims {
    date: Option<Duration>,
    expires_in: Option<Duration>,
    expires_at: Option<Duration>,
    issued_at: Option<Duration>,
    /// The caller of a sign-in has counted `expires_in` down to nothing.
    has_run_out: bool,
    jwt: Option<Jwt>,
    refresh_in: Option<Duration>,
    /// The life to assume if nothing else is said.
    default: Option<Duration>,
}

#[derive(Clone, Copy)]
struct Jwt {
    exp: Duration,
    /// From `iat` to `exp`.
    life: Option<Duration>,
}

impl Lifetime {
    /// It must be refreshed before its first use.
    pub(crate) const OVER: Self = Self { span: Some(Duration::ZERO), end: None, refresh_in: None };

    /// What is left of it at `wall`, by a clock that is trusted.
    pub(crate) fn counted_from(self, wall: Duration) -> Self {
        Self { end: None, ..self }.at_most(self.end.map(|end| end.saturating_sub(wall)))
    }

    /// The same, but for no longer than `limit`.
    pub(crate) fn at_most(self, limit: Option<Duration>) -> Self {
        Self { span: earliest([self.span, limit]), ..self }
    }
}

impl Claims {
    /// Reads the lifetime at `path` if the user named one, else by the usual names.
    pub(crate) fn read(reply: &Reply<'_>, path: Option<&str>, token: Option<&str>) -> Self {
        let relative = |path: &str| {
            let is_in_milliseconds = MILLISECONDS.iter().any(|end| path.ends_with(end));
            positive(seconds(&reply.field(path)?)? / if is_in_milliseconds { 1000 } else { 1 })
        };
        let absolute = |path: &str| instant(&reply.field(path)?);
        // A span of over 30 years under a name of the user's is a point in time.
        let named_span = path.and_then(relative).filter(|span| span.as_secs() < 1 << 30);
        let named_end = path.filter(|_| named_span.is_none()).and_then(absolute);
        let usual_span = RELATIVE.into_iter().find_map(relative).filter(|_| named_end.is_none());
        let number = |path| reply.field(path)?.trim().parse::<f64>().ok();
        Self {
            date: reply.date(),
            expires_in: named_span.or(usual_span),
            expires_at: named_end.or_else(|| ABSOLUTE.into_iter().find_map(absolute)),
            issued_at: ISSUED.into_iter().find_map(absolute),
            has_run_out: RELATIVE.into_iter().find_map(number).is_some_and(|left| left <= 0.0),
            jwt: token.and_then(Jwt::read),
            refresh_in: relative("refresh_in"),
            default: None,
        }
    }

    /// Adds what the user has said: a life if there is no other, and a latest refresh point.
    pub(crate) fn assuming(self, default: Option<Duration>, refresh_in: Option<Duration>) -> Self {
        Self { default, refresh_in: earliest([self.refresh_in, refresh_in]), ..self }
    }

    /// For an ID token that is the bearer: the reply's own fields are about the access token.
    pub(crate) fn of_id_token(self) -> Self {
        let unstated = Self { expires_in: None, expires_at: None, ..self };
        if self.jwt.is_some() { unstated } else { self }
    }

    /// The life of a token that the server has only just sent.
    pub(crate) fn fresh(&self) -> Lifetime {
        let exp = self.jwt.map(|jwt| jwt.exp);
        let life = self.jwt.and_then(|jwt| jwt.life);
        let Some(date) = self.date else {
            let end = earliest([self.expires_at, exp]).filter(|_| self.expires_in.is_none());
            let span = self.expires_in.or(life).or(self.default.filter(|_| end.is_none()));
            return Lifetime { span, end, refresh_in: self.refresh_in };
        };
        let left = |end: Duration| positive(end.checked_sub(date)?);
        let span = match (self.expires_in.or(self.expires_at.and_then(left)), exp.and_then(left)) {
            (Some(stated), Some(left)) if left.saturating_add(ROUNDING) < stated => Some(left),
            (Some(stated), _) => Some(stated),
            (None, left) => earliest([left, life]),
        };
        Lifetime { span: span.or(self.default), end: None, refresh_in: self.refresh_in }
    }

    /// The same, but a stated end that our own clock bears out at `wall` stands as it was given.
    pub(crate) fn fresh_at(&self, wall: Duration) -> Lifetime {
        let fresh = self.fresh();
        let agrees = |end: &Duration| {
            fresh.span.is_some_and(|span| {
                end.abs_diff(wall.saturating_add(span)) <= ROUNDING.min(span / 10)
            })
        };
        match self.expires_at.filter(agrees) {
            Some(end) => Lifetime { span: None, end: Some(end), ..fresh },
            None => fresh,
        }
    }

    /// The life of a token that may have been saved long ago.
    pub(crate) fn handed_in(&self, is_renewable: bool) -> Lifetime {
        let fresh = self.fresh();
        let counted = self.issued_at.zip(self.expires_in).map(|(at, span)| at.saturating_add(span));
        let inferred = match () {
            () if self.has_run_out && is_renewable => Some(Duration::ZERO),
            () if self.date.is_some() => return fresh,
            // A wrong clock would lock the user out, so only a stated end overrules the span.
            () if self.expires_in.is_some() && !is_renewable => None,
            () => earliest([self.jwt.map(|jwt| jwt.exp), counted]),
        };
        Lifetime { end: earliest([self.expires_at, inferred]), ..fresh }
    }
}

impl Jwt {
    /// Nothing is verified: this only times a refresh.
    fn read(token: &str) -> Option<Self> {
        let claims = crate::wire::text::jwt::claims(token)?;
        let claim = |name| instant(&json::text(json::find(&claims, name)?));
        let exp = claim("exp")?;
        Some(Self { exp, life: claim("iat").and_then(|iat| positive(exp.checked_sub(iat)?)) })
    }
}

/// `Retry-After` as seconds or as a date (RFC 9110, section 10.2.3).
pub(crate) fn retry_after(reply: &Reply<'_>, wall: Duration) -> Option<Duration> {
    let value = reply.header(RETRY_AFTER)?;
    seconds(value)
        .or_else(|| positive(date::parse(value)?.checked_sub(reply.date().unwrap_or(wall))?))
}

fn earliest(times: [Option<Duration>; 2]) -> Option<Duration> {
    times.into_iter().flatten().min()
}

/// Zero and below mean "not stated": a server does not issue a token that is already dead.
pub(crate) fn seconds(text: &str) -> Option<Duration> {
    let seconds = text.trim().parse::<f64>().ok().filter(|seconds| *seconds > 0.0)?;
    positive(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

/// Seconds or milliseconds since the Unix epoch, or RFC 3339.
fn instant(text: &str) -> Option<Duration> {
    /// As seconds this is past the year 5000, and as milliseconds it is in 1973.
    const LOOKS_LIKE_MILLISECONDS: u64 = 100_000_000_000;
    match seconds(text) {
        Some(count) if count.as_secs() >= LOOKS_LIKE_MILLISECONDS => Some(count / 1000),
        Some(count) => Some(count),
        None => {
            let time = OffsetDateTime::parse(text.trim(), &Rfc3339).ok()?;
            (time - OffsetDateTime::UNIX_EPOCH).try_into().ok()
        }
    }
}

fn positive(span: Duration) -> Option<Duration> {
    (!span.is_zero()).then_some(span)
}
