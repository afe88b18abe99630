use std::{error, fmt, time::Duration};

use tokenkeeper::{Error as KeeperError, ErrorKind};

/// Why a request failed.
///
/// ```
/// # use tokenkeeper_ureq::{Error, ErrorKind};
/// fn needs_login(error: &Error) -> bool {
///     error.kind() == Some(ErrorKind::NeedsReauth)
/// }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// There is no token, or nowhere safe to send it. [`KeeperError::kind`] says who must act.
    Keeper(KeeperError),
    /// The request itself failed. As in ureq, a 4xx or 5xx counts unless the agent says not.
    Http(ureq::Error),
}

impl Error {
    /// Who must act, if this is the keeper's error.
    pub fn kind(&self) -> Option<ErrorKind> {
        if let Self::Keeper(error) = self { Some(error.kind()) } else { None }
    }

    /// How long until a request will lead to another try for a token, if this is the keeper's error.
    pub fn retry_after(&self) -> Option<Duration> {
        if let Self::Keeper(error) = self { error.retry_after() } else { None }
    }
}

impl From<KeeperError> for Error {
    fn from(error: KeeperError) -> Self {
        Self::Keeper(error)
    }
}

impl From<ureq::Error> for Error {
    fn from(error: ureq::Error) -> Self {
        Self::Http(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Keeper(error) => error.fmt(f),
            Self::Http(error) => error.fmt(f),
        }
    }
}

impl error::Error for Error {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        match self {
            Self::Keeper(error) => error.source(),
            Self::Http(error) => error.source(),
        }
    }
}
