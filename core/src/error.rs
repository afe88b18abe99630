use alloc::{string::String, sync::Arc, vec::Vec};
use core::{fmt, time::Duration};

/// Who must act on an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The user: there is no sign-in, or the server has refused it.
    NeedsReauth,
    /// The developer or operator: signing in again would not help.
    Misconfigured,
    /// Nobody: try again after [`Error::retry_after`].
    Transient,
    /// Whoever runs the store. Tokens held in memory are kept.
    Store,
    /// The caller: this call cannot be made, as with a malformed URL or a closed keeper.
    Usage,
}

/// Why a stored record cannot be used, and so what would replace it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RecordFault {
    /// The store holds no whole record. A sign-in or a sign-out replaces it.
    Damaged,
    /// It holds a plain token response, as other tools save one. A sign-in with that imports it.
    TokenResponse,
    /// It was made for other scopes or another audience. A sign-in or a sign-out replaces it.
    OtherSettings,
    /// It belongs to another endpoint, client, grant or user. Only a reset replaces it.
    Foreign,
    /// It is in a format that this release does not read. Only a reset replaces it.
    Newer,
    /// It is over [`Policy::max_document`](crate::Policy). Only a reset replaces it.
    TooLarge,
    /// It is encrypted, and we lack its key. Only a reset replaces it.
    Encrypted,
}

impl RecordFault {
    /// Whether the store holds something other than a record.
    pub fn is_damage(self) -> bool {
        matches!(self, Self::Damaged | Self::TokenResponse)
    }

    /// Whether it may be someone's live sign-in, which a sign-in of ours does not replace.
    pub fn needs_reset(self) -> bool {
        !self.is_damage() && self != Self::OtherSettings
    }
}

/// Why there is no token. Cheap to clone, because every waiter gets the same one.
///
/// The messages that this library writes hold no secrets.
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
}

/// What the machine must know of an error, beyond its kind.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Cause {
    /// A vague refusal. It is about the grant if an exchange may have spent that.
    PerhapsSpent,
    /// The sign-in cannot be renewed, but no server has refused it.
    NothingToPresent,
    /// The endpoint is working, and turned down this one call.
    OneCall,
    /// The endpoint itself failed in the middle of the call, as status 500 says.
    #[cfg(feature = "http")]
    Crashed,
    /// Too many calls, whether for this account or for all.
    RateLimit,
    /// The user has not yet approved a device's sign-in.
    #[cfg(feature = "sign-in")]
    Pending,
    /// The same, and the server wants fewer polls.
    #[cfg(feature = "sign-in")]
    SlowDown,
    /// The server wants PKCE in a device's request for its codes.
    #[cfg(feature = "sign-in")]
    PkceRequired,
    /// The server does not take the call's `scope`.
    ScopeRefused,
    /// A secret could not be fetched, so no call was made.
    NotSent,
    /// The fetched secrets are those that failed last time, so no call was made.
    Unchanged,
    Record(RecordFault),
    /// Damage that has left nothing at all, and so no token either.
    BlankRecord,
    /// Damage in what may be the only copy of something, which only the user may have replaced.
    PreciousRecord(RecordFault),
}

/// What an error means if the same settings have brought a token before.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[cfg_attr(not(feature = "http"), expect(dead_code))]
pub(crate) enum IfProven {
    /// A refusal with no reason is then more likely about the grant than about the client.
    GrantMayBeDead,
    /// A secret's source that fails is then more likely offline than set up wrongly.
    Outage,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Text {
    message: String,
    hint: Option<&'static str>,
    fields: Vec<(String, String)>,
}

impl Error {
    /// An error for a refresher, store or transport to return. Keep secrets out of `message`.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let text = Arc::new(Text { message: message.into(), hint: None, fields: Vec::new() });
        Self(Arc::new(Inner {
            kind,
            retry_after: None,
            reply_lost: false,
            cause: None,
            if_proven: None,
            fingerprint: None,
            text,
        }))
    }

    /// Like [`new`](Self::new), with the messages of `cause` and all its sources.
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

    /// A top-level field of the token endpoint's reply, such as `error` or `claims`. Values
    /// other than strings are given as JSON. Known secrets are blanked out.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.0.text.fields.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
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

impl core::error::Error for Error {}

#[cfg(feature = "http")]
pub(crate) fn misconfigured(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Misconfigured, message)
}

pub(crate) fn misuse(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Usage, message)
}
