//! Whether a stored sign-in needs its user, without a machine to ask.

use alloc::string::String;
use core::time::Duration;

use super::Record;
use crate::{Error, Moment};

/// Why an account's user has to sign in again.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reauth {
    /// What has happened.
    pub reason: ReauthReason,
    /// When it happened, since the Unix epoch, if that is known.
    pub since: Option<Duration>,
    /// The same in words, with the server's own if it had any. It is free of secrets.
    pub message: String,
}

/// What has ended a sign-in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ReauthReason {
    /// The account was signed out or removed, or has never signed in.
    SignedOut,
    /// The server has refused the grant.
    Refused,
    /// The sign-in was made with [other settings](crate::RecordFault::OtherSettings).
    OtherSettings,
    /// Its token has ended, and it has nothing to renew that with.
    NoRefreshToken,
}

impl Reauth {
    /// For a grant that needs a sign-in. `is_renewable` says whether an exchange has something to present.
    #[doc(hidden)]
    pub fn of<T>(record: &Record<T>, is_renewable: bool, now: Moment) -> Option<Self> {
        let end = record.expires_at.filter(|end| *end <= now.wall());
        let (reason, since, message) = match &record.refusal {
            _ if record.credential.is_none() => {
                (ReauthReason::SignedOut, record.issued_at, "nobody is signed in")
            }
            Some(mark) if is_renewable => (ReauthReason::Refused, mark.at, mark.message.as_str()),
            _ if is_renewable => return None,
            mark => {
                let since = end.or(mark.as_ref().map(|mark| mark.at))?;
                (ReauthReason::NoRefreshToken, since, "its token has ended, and cannot be renewed")
            }
        };
        Some(Self {
            reason,
            since: Some(since).filter(|it| !it.is_zero()),
            message: message.into(),
        })
    }

    /// For a record that could not be loaded for its other settings.
    #[doc(hidden)]
    pub fn of_other_settings(error: &Error) -> Self {
        Self { reason: ReauthReason::OtherSettings, since: None, message: error.message().into() }
    }
}
