//! Which provider's rules a session goes by: its client's, with those of an account that has its own.

use std::sync::{Arc, OnceLock};

use tokenkeeper_core::wire::Protocol;

use crate::driver::{Driver, stand_in::not_looked_up, waiting::look_up};
use crate::{Error, Keeper, Tokens};

/// A client's own rules, with no account's settings in them.
#[derive(Clone)]
pub(super) enum AsBuilt {
    Known(Arc<Protocol>),
    /// The stand-in for the keeper that the client was built with.
    Lazy(Arc<Driver<Tokens>>),
}

#[derive(Clone)]
pub(super) struct Rules {
    pub as_built: AsBuilt,
    joined: OnceLock<Arc<Protocol>>,
}

impl Rules {
    pub(super) fn new(as_built: AsBuilt) -> Self {
        Self { as_built, joined: OnceLock::new() }
    }

    /// `None` while a provider is yet to be looked up.
    #[inline]
    pub(super) fn get(&self, keeper: &Keeper) -> Option<&Arc<Protocol>> {
        self.joined.get().or_else(|| self.join(keeper))
    }

    pub(super) async fn look_up(&self, keeper: &Keeper) -> Result<&Arc<Protocol>, Error> {
        if let AsBuilt::Lazy(stand_in) = &self.as_built {
            if stand_in.found().is_none() {
                look_up(stand_in, false).await?;
            }
        }
        look_up(keeper.driver(), false).await?;
        self.get(keeper).ok_or_else(not_looked_up)
    }

    #[cold]
    fn join(&self, keeper: &Keeper) -> Option<&Arc<Protocol>> {
        let as_built = match &self.as_built {
            AsBuilt::Known(protocol) => protocol,
            AsBuilt::Lazy(stand_in) => &stand_in.found()?.exchanger.as_ref()?.protocol,
        };
        let driver = Some(keeper.driver()).filter(|driver| !driver.is_stand_in())?;
        Some(self.joined.get_or_init(|| {
            match driver.setup.exchanger.as_ref().filter(|it| it.is_of_account) {
                Some(account) => Arc::new(as_built.for_account(&account.protocol)),
                None => Arc::clone(as_built),
            }
        }))
    }
}
