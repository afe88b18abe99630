/// Who must act on an [`Error`](crate::Error).
///
/// ```
/// # use tokenkeeper_core::{Error, ErrorKind};
/// fn advice(error: &Error) -> &str {
///     match error.kind() {
///         ErrorKind::NeedsReauth => "Please sign in.",
///         ErrorKind::Transient => "Please try again later.",
///         _ => "Please tell your administrator.",
///     }
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The user: there is no sign-in, or the server has refused it.
    NeedsReauth,
    /// The developer or operator: signing in again would not help.
    Misconfigured,
    /// Nobody: try again after [`Error::retry_after`](crate::Error::retry_after).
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
