//! A provider that is known only at first use.

use std::ops::{Deref, DerefMut};
use std::{pin::Pin, sync::Arc};

use super::Provider;
use crate::Error;
use crate::error::misconfigured;

#[cfg(not(target_family = "wasm"))]
type Finding = Pin<Box<dyn Future<Output = Result<Provider, Error>> + Send>>;
#[cfg(target_family = "wasm")]
type Finding = Pin<Box<dyn Future<Output = Result<Provider, Error>>>>;

pub(super) type Lookup = Arc<dyn Fn() -> Finding + Send + Sync>;

/// # Known only at first use
impl Provider {
    /// The provider that `find` gives. Make every setting there: this one takes none.
    ///
    /// A keeper calls `find` when it is first used, once for all its callers and apart from them. It keeps
    /// the first provider that it can use. Until then, calls fail with the error of `find` or of those
    /// settings, which is retried like that of a token call.
    ///
    /// ```
    /// # use tokenkeeper_core::{Error, wire::Provider};
    /// # async fn read_settings() -> Result<(String, String), Error> { unimplemented!() }
    /// let provider = Provider::lazy(async || {
    ///     let (endpoint, secret) = read_settings().await?;
    ///     Ok(Provider::oauth2(endpoint, "my-client").client_secret(secret).client_credentials())
    /// });
    /// ```
    #[cfg(not(target_family = "wasm"))]
    pub fn lazy<F>(find: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Self, Error>> + Send + 'static,
    {
        Self { lookup: Some(Arc::new(move || Box::pin(find()))), ..Self::external() }
    }

    /// The provider that `find` gives, when a keeper is first used.
    #[cfg(target_family = "wasm")]
    pub fn lazy<F>(find: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Self, Error>> + 'static,
    {
        Self { lookup: Some(Arc::new(move || Box::pin(find()))), ..Self::external() }
    }

    /// For a driver: whether it has to be [looked up](Self::look_up). Until then it is like
    /// [`external`](Self::external).
    #[doc(hidden)]
    pub fn is_lazy(&self) -> bool {
        self.lookup.is_some()
    }

    /// For a driver: the provider that a [`lazy`](Self::lazy) one stands for. Any other gives itself.
    #[doc(hidden)]
    pub async fn look_up(self) -> Result<Self, Error> {
        let Some(find) = self.lookup else { return Ok(self) };
        match find().await? {
            found if found.is_lazy() => Err(misconfigured("a lazy provider gave another lazy one")),
            found => Ok(found),
        }
    }

    pub(super) fn check_lazy(&self) -> Result<(), Error> {
        let is_changed = self.token.is_changed || self.server.is_changed || self.api.is_changed;
        if self.is_lazy() && (is_changed || self.plain_http) {
            let message = "a lazy provider takes no settings; make them on the one that it gives";
            return Err(misconfigured(message));
        }
        Ok(())
    }
}

/// A part of a provider that knows if it was changed, so that no setting is silently lost.
#[derive(Clone)]
pub(super) struct Part<T> {
    pub settings: T,
    is_changed: bool,
}

impl<T> Part<T> {
    pub(super) fn new(settings: T) -> Self {
        Self { settings, is_changed: false }
    }
}

impl<T> Deref for Part<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.settings
    }
}

impl<T> DerefMut for Part<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.is_changed = true;
        &mut self.settings
    }
}
