//! A driver that only [looks its provider up](crate::setup::lookup), and then hands over to another.

use std::sync::Arc;

use tokenkeeper_core::machine::Event;

use super::{Account, Credential, Driver};
use crate::setup::{Setup, lookup::Lookup};
use crate::{Error, ErrorKind, State};

impl<T: Credential> Driver<T> {
    #[inline]
    pub(crate) fn is_stand_in(&self) -> bool {
        self.setup.lookup.is_some()
    }

    #[inline]
    pub(crate) fn successor(&self) -> Option<&Arc<Self>> {
        self.setup.lookup.as_ref()?.successor.get()
    }

    /// The set-up that a stand-in's successor has, or will have.
    pub(crate) fn found(&self) -> Option<&Arc<Setup<T>>> {
        self.setup.lookup.as_ref()?.found()
    }

    /// This one, unless it has handed over.
    #[inline]
    pub(crate) fn current(self: &Arc<Self>) -> &Arc<Self> {
        self.successor().unwrap_or(self)
    }

    /// What a stand-in's machine is asked. A lookup that found no sign-in bars no later one, since only
    /// another lookup could show that there is one now. No backoff holds once another account has
    /// found the provider.
    pub(super) fn lookup_event(&self, insists: bool) -> Event<Arc<T>> {
        if insists || self.found().is_some() || self.status().state == State::NeedsReauth {
            Event::Refresh
        } else {
            Event::Acquire
        }
    }

    /// Starts the successor on `setup`, and passes on all that has been done to this driver so far.
    pub(super) fn hand_over(&self, lookup: &Lookup<T>, setup: &Arc<Setup<T>>) {
        let usual = || setup.refresher.default_seed().filter(|_| self.account == Account::Default);
        let seed = lookup.seed.lock().take().or_else(usual);
        let successor = Self::start(Arc::clone(setup), self.account.clone(), seed);

        let mut ours = self.state.lock();
        if ours.machine.status(self.runtime().now()).state == State::Closed {
            successor.dispatch_to_all(&Event::Close);
        } else {
            let mut theirs = successor.state.lock();
            theirs.activity().subscribers = std::mem::take(&mut ours.activity().subscribers);
            theirs.activity().followers = std::mem::take(&mut ours.activity().followers);
            theirs.shrink();
        }
        lookup.successor.get_or_init(|| successor);
    }
}

/// For what cannot wait for a lookup.
pub(crate) fn not_looked_up() -> Error {
    let message = "the provider has not been looked up yet; call the keeper's load_status first";
    Error::new(ErrorKind::Usage, message)
}
