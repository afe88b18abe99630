use std::{error, fmt, time::Duration};

use reqwest::{StatusCode, Url};
use tokenkeeper::{Error as KeeperError, ErrorKind};

/// Why a request got no reply. A reply of any status is not an error, as in reqwest.
///
/// ```
/// # use tokenkeeper_reqwest::{Error, ErrorKind};
/// fn needs_login(error: &Error) -> bool {
///     error.kind() == Some(ErrorKind::NeedsReauth)
/// }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// There is no token, or nowhere safe to send it. [`KeeperError::kind`] says who must act.
    Keeper(KeeperError),
    /// The request itself failed.
    Http(reqwest::Error),
}

macro_rules! forward {
    ($($(#[$gate:meta])* $name:ident),*) => {$(
        #[doc = concat!("See [`reqwest::Error::", stringify!($name), "`]. False for the keeper's.")]
        $(#[$gate])*
        pub fn $name(&self) -> bool {
            matches!(self, Self::Http(error) if error.$name())
        }
    )*};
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

    /// The API's status, if this came from `error_for_status`. Never the token endpoint's.
    pub fn status(&self) -> Option<StatusCode> {
        if let Self::Http(error) = self { error.status() } else { None }
    }

    /// See [`reqwest::Error::url`].
    pub fn url(&self) -> Option<&Url> {
        if let Self::Http(error) = self { error.url() } else { None }
    }

    /// See [`reqwest::Error::url_mut`].
    pub fn url_mut(&mut self) -> Option<&mut Url> {
        if let Self::Http(error) = self { error.url_mut() } else { None }
    }

    /// See [`reqwest::Error::with_url`]. The keeper's error stays as it is.
    #[must_use]
    pub fn with_url(self, url: Url) -> Self {
        if let Self::Http(error) = self { error.with_url(url).into() } else { self }
    }

    /// See [`reqwest::Error::without_url`].
    #[must_use]
    pub fn without_url(self) -> Self {
        if let Self::Http(error) = self { error.without_url().into() } else { self }
    }

    forward!(
        is_body,
        is_builder,
        #[cfg(not(target_family = "wasm"))]
        is_connect,
        is_decode,
        is_redirect,
        is_request,
        is_status,
        is_timeout,
        is_upgrade
    );

    fn inner(&self) -> &dyn error::Error {
        match self {
            Self::Keeper(error) => error,
            Self::Http(error) => error,
        }
    }
}

impl From<KeeperError> for Error {
    fn from(error: KeeperError) -> Self {
        Self::Keeper(error)
    }
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        Self::Http(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self.inner(), f)
    }
}

impl error::Error for Error {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        self.inner().source()
    }
}
