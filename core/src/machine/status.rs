//! What a machine reports of itself.

use core::time::Duration;

use crate::Error;

/// Where the lifecycle stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// There is no usable token, and the next caller will set about getting one.
    Empty,
    /// There is a good token.
    Valid,
    /// A new token is on its way.
    Refreshing,
    /// The last renewal failed, and its backoff has not ended.
    Failed,
    /// There is no sign-in, or the server has refused it.
    NeedsReauth,
    /// No more calls are taken.
    Closed,
}

/// A report on a credential, free of secrets.
///
/// ```
/// # use tokenkeeper_core::machine::Status;
/// fn report(status: &Status) -> String {
///     match &status.error {
///         Some(error) => error.to_string(),
///         None => format!("{:?}, and the token has {:?} left", status.state, status.expires_in),
///     }
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Where the lifecycle stands.
    pub state: State,
    /// Why, in [`State::Failed`] and [`State::NeedsReauth`].
    pub error: Option<Error>,
    /// The time left to the good token, if there is one and its lifetime is known.
    pub expires_in: Option<Duration>,
    /// The time until a use of the good token will start a refresh.
    pub refresh_in: Option<Duration>,
    /// When the credential was last obtained, since the Unix epoch.
    pub refreshed_at: Option<Duration>,
    /// Whether there is a grant that no server has refused, even if its token has expired.
    pub signed_in: bool,
    /// Whether memory holds something that the store does not have yet.
    pub unsaved: bool,
}
