mod cause;
mod kind;
mod source;

use alloc::{boxed::Box, string::String, sync::Arc, vec::Vec};
use core::{fmt, time::Duration};

pub(crate) use cause::{Cause, IfProven};
pub use kind::{ErrorKind, RecordFault};
use source::Source;

/// Why there is no token. Cheap to clone, because every waiter gets the same one.
///
/// The messages that this library writes hold no secrets. If a transport or a function of yours has
/// failed, its error is the [`source`](core::error::Error::source), unless that shows a secret.
///
/// ```
/// use std::{error::Error as _, io};
/// use tokenkeeper_core::{Error, ErrorKind};
///
/// let error = Error::from_source(ErrorKind::Transient, io::Error::other("the vault is sealed"));
/// assert_eq!(error.to_string(), "try again later: the vault is sealed");
/// assert!(error.source().is_some_and(|source| source.is::<io::Error>()));
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Error(Arc<Inner>);

/// Behind one pointer, so that a `Result` on the path of every request stays small.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Inner {
    kind: ErrorKind,
    retry_after: Option<Duration>,
    reply_lost: bool,
    cause: Option<Cause>,
    if_proven: Option<IfProven>,
    /// Of the fetched secrets that the exchange failed with, if others might do better.
    fingerprint: Option<u64>,
    /// Shared again, since each caller in a backoff gets its own `retry_after`.
    text: Arc<Text>,
    source: Source,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Text {
    message: String,
    hint: Option<&'static str>,
    status: Option<u16>,
    code: Option<String>,
    fields: Vec<(String, String)>,
}

impl Error {
    /// Who must act.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// What went wrong, without the advice that `Display` adds.
    pub fn message(&self) -> &str {
        &self.0.text.message
    }

    /// Advice for the programmer, on an error that is worded for the user. `Debug` shows it, and
    /// `Display` does not.
    pub fn hint(&self) -> Option<&str> {
        self.0.text.hint
    }

    /// What is wrong with the stored record, if that is the cause. It is `None` for a store that
    /// is only full, locked or out of reach.
    pub fn record_fault(&self) -> Option<RecordFault> {
        match self.0.cause {
            Some(Cause::Record(fault) | Cause::PreciousRecord(fault)) => Some(fault),
            Some(Cause::BlankRecord) => Some(RecordFault::Damaged),
            _ => None,
        }
    }

    /// How long until a call will lead to another attempt.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    /// Whether an exchange got no reply, so that the server may have spent the refresh token.
    pub fn reply_lost(&self) -> bool {
        self.0.reply_lost
    }

    /// The HTTP status with which the token endpoint answered, if it did.
    ///
    /// Like [`code`](Self::code) and [`field`](Self::field), it is known only to the keeper that made
    /// the call. Another one that reads of a refusal in the store has the kind and the message.
    pub fn status(&self) -> Option<u16> {
        self.0.text.status
    }

    /// The error code in the token endpoint's reply, such as `invalid_grant`.
    pub fn code(&self) -> Option<&str> {
        self.0.text.code.as_deref()
    }

    /// A top-level field of the token endpoint's reply, such as `error` or `claims`. Values
    /// other than strings are given as JSON. Known secrets are blanked out.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.0.text.fields.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }
}

/// # Making one
impl Error {
    /// An error for a refresher, store or transport to return. Keep secrets out of `message`.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let text = Arc::new(Text { message: message.into(), ..Text::default() });
        Self(Arc::new(Inner {
            kind,
            retry_after: None,
            reply_lost: false,
            cause: None,
            if_proven: None,
            fingerprint: None,
            text,
            source: Source::default(),
        }))
    }

    /// Like [`new`](Self::new), with the messages of `source` and all its sources. Callers can downcast
    /// it again.
    pub fn from_source(
        kind: ErrorKind,
        source: impl Into<Box<dyn core::error::Error + Send + Sync>>,
    ) -> Self {
        let source = source.into();
        let mut error = Self::from_cause(kind, &*source);
        Arc::make_mut(&mut error.0).source = Source(Some(source.into()));
        error
    }

    /// Like [`from_source`](Self::from_source), for an error that you can only borrow. It keeps only the messages.
    pub fn from_cause(kind: ErrorKind, cause: &dyn core::error::Error) -> Self {
        let mut message = alloc::format!("{cause}");
        for source in core::iter::successors(cause.source(), |cause| cause.source()).take(8) {
            let source = alloc::format!("{source}");
            if !message.contains(&source) {
                message = alloc::format!("{message}: {source}");
            }
        }
        Self::new(kind, message)
    }

    /// Asks for no new attempt before `wait` has passed.
    #[must_use]
    pub fn with_retry_after(mut self, wait: Duration) -> Self {
        Arc::make_mut(&mut self.0).retry_after = Some(wait);
        self
    }

    /// Says that the server may have acted on the request. Such an exchange is sent again
    /// promptly, while a server's grace window may still be open.
    #[must_use]
    pub fn with_reply_lost(mut self) -> Self {
        Arc::make_mut(&mut self.0).reply_lost = true;
        self
    }

    /// Says that the server wants fewer calls, as with status 429. Since that may be about this
    /// account alone, other accounts do not keep its wait at once.
    #[must_use]
    pub fn with_rate_limit(self) -> Self {
        self.with_cause(Cause::RateLimit)
    }

    /// Says why a record that was loaded cannot be used.
    #[must_use]
    pub fn with_record_fault(self, fault: RecordFault) -> Self {
        self.with_cause(Cause::Record(fault))
    }

    /// Puts `place`, such as a file's path, before the message.
    #[must_use]
    pub fn at(self, place: &str) -> Self {
        let message = alloc::format!("{place}: {}", self.message());
        self.with_message(message)
    }

    pub(crate) fn is(&self, cause: Cause) -> bool {
        self.0.cause == Some(cause)
    }

    pub(crate) fn fingerprint(&self) -> Option<u64> {
        self.0.fingerprint
    }

    #[cfg(feature = "http")]
    pub(crate) fn with_fingerprint(mut self, fingerprint: u64) -> Self {
        Arc::make_mut(&mut self.0).fingerprint = Some(fingerprint);
        self
    }

    #[cfg(feature = "http")]
    pub(crate) fn if_proven(mut self, meaning: IfProven) -> Self {
        Arc::make_mut(&mut self.0).if_proven = Some(meaning);
        self
    }

    /// This error, from settings that have brought a token before.
    pub(crate) fn proven(mut self) -> Self {
        const MAY_BE_DEAD: &str = "these settings have worked before, so the sign-in may have ended; \
            if that is how this server says so, add a token_rule that gives NeedsReauth";
        let inner = Arc::make_mut(&mut self.0);
        match inner.if_proven.take() {
            None => self,
            Some(IfProven::Outage) => {
                inner.kind = ErrorKind::Transient;
                inner.fingerprint = None;
                self
            }
            // The kind stays, since a proxy could answer so to a whole fleet.
            Some(IfProven::GrantMayBeDead) => {
                let message =
                    alloc::format!("{}; if this lasts, the sign-in may have ended", self.message());
                self.with_message(message).with_hint(MAY_BE_DEAD)
            }
        }
    }

    pub(crate) fn with_hint(mut self, hint: &'static str) -> Self {
        Arc::make_mut(&mut Arc::make_mut(&mut self.0).text).hint = Some(hint);
        self
    }

    pub(crate) fn with_cause(mut self, cause: Cause) -> Self {
        Arc::make_mut(&mut self.0).cause = Some(cause);
        self
    }

    #[cfg(feature = "http")]
    pub(crate) fn with_fields(mut self, fields: Vec<(String, String)>) -> Self {
        Arc::make_mut(&mut Arc::make_mut(&mut self.0).text).fields = fields;
        self
    }

    #[cfg(feature = "http")]
    pub(crate) fn with_reply(mut self, status: Option<u16>, code: Option<String>) -> Self {
        let text = Arc::make_mut(&mut Arc::make_mut(&mut self.0).text);
        text.status = status;
        text.code = code;
        self
    }

    /// An error of this one's kind and source, with nothing that says how to treat a token call.
    #[cfg(feature = "http")]
    pub(crate) fn retold(&self, message: String) -> Self {
        let mut error = Self::new(self.kind(), message);
        Arc::make_mut(&mut error.0).source = self.0.source.clone();
        error
    }

    #[cfg(feature = "http")]
    pub(crate) fn without_source(mut self) -> Self {
        Arc::make_mut(&mut self.0).source = Source::default();
        self
    }

    pub(crate) fn with_message(mut self, message: String) -> Self {
        Arc::make_mut(&mut Arc::make_mut(&mut self.0).text).message = message;
        self
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        Arc::make_mut(&mut self.0).kind = kind;
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let advice = match self.0.kind {
            ErrorKind::NeedsReauth => "sign in again",
            ErrorKind::Misconfigured => "fix the configuration",
            ErrorKind::Transient => "try again later",
            ErrorKind::Store => "check the token store",
            ErrorKind::Usage => "cannot make this call",
        };
        write!(f, "{advice}: {}", self.message())?;
        match self.0.retry_after {
            Some(wait) => write!(f, " (next attempt in {:.1} s)", wait.as_secs_f64()),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Error");
        out.field("kind", &self.0.kind).field("message", &self.message());
        if let Some(hint) = self.hint() {
            out.field("hint", &hint);
        }
        out.field("retry_after", &self.0.retry_after).finish_non_exhaustive()
    }
}

impl core::error::Error for Error {
    fn source(&self) -> Option<&(dyn core::error::Error + 'static)> {
        Some(self.0.source.0.as_deref()?)
    }
}

#[cfg(feature = "http")]
pub(crate) fn misconfigured(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Misconfigured, message)
}

pub(crate) fn misuse(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Usage, message)
}
