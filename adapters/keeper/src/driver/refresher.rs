//! What gets a new credential, and what it is told.

use std::fmt;
use std::sync::{Arc, Weak};

use tokenkeeper_core::machine::Exchange;
#[cfg(feature = "sign-in")]
use tokenkeeper_core::wire::sign_in::Registration;
use tokenkeeper_core::wire::{Binding, Follower};

use crate::runtime::BoxFuture;
use crate::{Error, Issued, Reason};

/// All that the driver knows of where a credential comes from: the user's closure, or a provider.
pub(crate) trait Refresher<T>: Send + Sync {
    /// For a further `audience`, or with `None` the main one.
    fn refresh<'a>(
        &'a self,
        audience: Option<&'a str>,
        refresh: Refresh<T>,
    ) -> BoxFuture<'a, Result<Issued<T>, Error>>;

    /// What has to be asked before the first refresh, if anything.
    fn issuer(&self) -> Option<&dyn Issuer> {
        None
    }

    /// `Some` if the record keeps a registration beside the credential.
    #[cfg(feature = "sign-in")]
    fn registrar(&self) -> Option<&dyn Registrar<T>> {
        None
    }

    /// Whether `stored` may be used. It may have been bought for another subject than `held` was.
    fn owns<'a>(&'a self, stored: &'a T, held: Option<&'a T>) -> BoxFuture<'a, bool> {
        let _ = (stored, held);
        Box::pin(async { true })
    }

    /// False if a refresh of `credential` is known to have nothing to present.
    fn can_renew(&self, credential: &T) -> bool {
        let _ = credential;
        true
    }

    /// What to start from if the user gives no seed.
    fn default_seed(&self) -> Option<Issued<T>> {
        None
    }

    /// A credential that the app signs in with, as it is to be kept.
    fn handed_in(&self, credential: T) -> T {
        credential
    }

    /// What an `audience`'s credential may be used for.
    fn scopes(&self, audience: Option<&str>, credential: &T) -> Vec<String> {
        let _ = (audience, credential);
        Vec::new()
    }

    /// Has `follower` told when a sign-in ends that the credential is bought with.
    fn follow_subjects(&self, follower: &Weak<dyn Follower>) {
        let _ = follower;
    }
}

pub(crate) trait Issuer: Send + Sync {
    /// It waits for the issuer only if `account` must.
    fn discover<'a>(&'a self, account: Option<&'a str>) -> BoxFuture<'a, Result<(), Error>>;

    /// What a record is bound to, once the issuer has answered.
    fn binding(&self) -> Option<Binding>;
}

#[cfg(feature = "sign-in")]
pub(crate) trait Registrar<T>: Send + Sync {
    /// In place of [`Issuer::discover`]: finds all that an exchange of `held` will need.
    fn prepare<'a>(
        &'a self,
        account: Option<&'a str>,
        held: Option<&'a T>,
    ) -> BoxFuture<'a, Result<(), Error>>;

    /// The user's own client, at the issuer that `refresh` will show it to.
    fn own_client<'a>(&'a self, refresh: &'a Refresh<T>) -> BoxFuture<'a, Option<Registration>>;

    /// An exchange has failed. Returns whether the record is to forget what it has `stored`.
    fn failed(
        &self,
        account: Option<&str>,
        stored: Option<&Registration>,
        previous: Option<&T>,
        error: &Error,
    ) -> bool;
}

/// What a refresher is told.
pub struct Refresh<T> {
    pub(crate) exchange: Exchange<Arc<T>>,
    pub(crate) account: Option<Arc<str>>,
    /// The record's.
    #[cfg(feature = "sign-in")]
    pub(crate) registration: Option<Box<Registration>>,
}

impl<T> Refresh<T> {
    pub(crate) fn new(exchange: Exchange<Arc<T>>, account: Option<Arc<str>>) -> Self {
        Self {
            exchange,
            account,
            #[cfg(feature = "sign-in")]
            registration: None,
        }
    }

    /// The newest credential, from memory or the store. The one that you return replaces it, so
    /// carry over whatever the next refresh will need.
    pub fn previous(&self) -> Option<&T> {
        self.exchange.previous.as_deref()
    }

    /// Why a new one is needed.
    pub fn reason(&self) -> Reason {
        self.exchange.reason
    }

    /// The claims that an API has demanded of the new token, as JSON.
    pub fn claims(&self) -> Option<&str> {
        self.exchange.claims.as_deref()
    }

    pub(crate) fn unless_unchanged(&self) -> Option<u64> {
        self.exchange.unless_unchanged
    }

    /// The key, for a keeper from [`Accounts`](crate::Accounts).
    pub fn account(&self) -> Option<&str> {
        self.account.as_deref()
    }
}

impl<T> fmt::Debug for Refresh<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh").field("reason", &self.reason()).finish_non_exhaustive()
    }
}
