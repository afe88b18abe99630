//! A server's clock, which is the one that judges what we sign.

use std::time::Duration;

use http::header::{AGE, WWW_AUTHENTICATE};

use super::text::reply::Reply;
use crate::Moment;

/// A `Date` has whole seconds, and is a little old when it is read.
const TOLERANCE: u64 = 5;
/// How a token endpoint refuses a proof, a client's assertion, and an assertion that is the grant.
const SIGNATURE_ERRORS: [&str; 3] = ["invalid_dpop_proof", "invalid_client", "invalid_grant"];

/// How far a server's clock is from ours. The default agrees with ours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ServerClock {
    seconds_ahead: i64,
}

impl ServerClock {
    /// When `reply` is taken to have been written, between the moment that its request was `sent` and
    /// `now`. Give this to the methods below, so that a slow reply does not pass for a slow clock.
    pub fn written_at(reply: &Reply<'_>, sent: Moment, now: Moment) -> Moment {
        let wall = reply.date().map_or(now.wall(), |date| date.max(sent.wall()).min(now.wall()));
        Moment::new(now.monotonic(), wall)
    }

    /// By the `Date` of a reply that came at `now`. `None` if it has none, or is from a cache.
    pub fn read(reply: &Reply<'_>, now: Moment) -> Option<Self> {
        let date = reply.date().filter(|_| reply.header(AGE).is_none_or(|age| age == "0"))?;
        let seconds = |time: Duration| i64::try_from(time.as_secs()).ok();
        let clock = Self { seconds_ahead: seconds(date)? - seconds(now.wall())? };
        Some(if clock.differs_from(Self::default()) { clock } else { Self::default() })
    }

    /// The clock to try next, if `reply` may refuse what was dated by this one: the one that it shows,
    /// or else ours, since a `Date` can come from a gateway whose own clock is wrong.
    pub fn instead(self, reply: &Reply<'_>, now: Moment) -> Option<Self> {
        let challenge = reply.header(WWW_AUTHENTICATE).unwrap_or_default();
        let blames_signature = challenge.contains("invalid_dpop_proof")
            || SIGNATURE_ERRORS.iter().any(|code| reply.field_is("error", code));
        let candidates =
            Self::read(reply, now).into_iter().chain(blames_signature.then(Self::default));
        candidates
            .filter(|_| matches!(reply.status().as_u16(), 400 | 401))
            .find(|it| it.differs_from(self))
    }

    /// What it reads when ours reads `now`.
    #[must_use]
    pub fn at(self, now: Moment) -> Moment {
        let ours = now.wall();
        let gap = Duration::from_secs(self.seconds_ahead.unsigned_abs());
        let wall = if self.seconds_ahead < 0 {
            ours.saturating_sub(gap)
        } else {
            ours.saturating_add(gap)
        };
        Moment::new(now.monotonic(), wall)
    }

    /// Whether a server with one might refuse what was signed by the other.
    pub fn differs_from(self, other: Self) -> bool {
        self.seconds_ahead.abs_diff(other.seconds_ahead) > TOLERANCE
    }
}
