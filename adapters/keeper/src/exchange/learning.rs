//! What is learned while a program runs: a client at the issuer, and what the API demands.
#![cfg_attr(target_family = "wasm", allow(dead_code))]

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};

use async_lock::Semaphore;
use tokenkeeper_core::wire::Head;
use tokenkeeper_core::wire::sign_in::{Demands, Registration};

use super::{Exchanger, resource::KnownResource};
use crate::Reply;
use crate::sync::Mutex;

/// Past so many they are forgotten, which costs each one more challenge.
const MAX_ACCOUNTS: usize = 1 << 16;

pub(crate) struct Learned {
    accounts: Mutex<HashMap<Option<String>, Memory>>,
    /// Until it is set, a successful reply takes no lock.
    has_demands: AtomicBool,
    /// The user's own client, at the first issuer that any account has used it with.
    pub first_use: Mutex<Option<Registration>>,
    pub resource: KnownResource,
    /// In place of a store's lock.
    pub registering: Semaphore,
}

/// What is remembered for one account.
#[derive(Default)]
pub(crate) struct Memory {
    pub demands: Demands,
    /// Where no record can keep it.
    pub registration: Option<Registration>,
    /// The last sign-in that listened on the registered port.
    #[cfg(not(target_family = "wasm"))]
    pub listening: Option<crate::sign_in::Waiting>,
}

impl Learned {
    pub(super) fn new() -> Self {
        Self {
            accounts: Mutex::default(),
            has_demands: AtomicBool::new(false),
            first_use: Mutex::default(),
            resource: KnownResource::new(),
            registering: Semaphore::new(1),
        }
    }

    /// `None` if nothing is remembered for the account.
    pub(crate) fn recall<R>(
        &self,
        account: Option<&str>,
        read: impl FnOnce(&mut Memory) -> R,
    ) -> Option<R> {
        self.accounts.lock().get_mut(&account.map(String::from)).map(read)
    }

    pub(crate) fn remember<R>(
        &self,
        account: Option<&str>,
        change: impl FnOnce(&mut Memory) -> R,
    ) -> R {
        let mut accounts = self.accounts.lock();
        if accounts.len() >= MAX_ACCOUNTS {
            accounts.clear();
        }
        change(accounts.entry(account.map(String::from)).or_default())
    }

    pub(crate) fn demands(&self, account: Option<&str>) -> Demands {
        self.recall(account, |memory| memory.demands.clone()).unwrap_or_default()
    }

    /// The account's registration, given the one that its record has.
    pub(crate) fn known(
        &self,
        account: Option<&str>,
        stored: Option<Registration>,
    ) -> Option<Registration> {
        let remembered = || self.recall(account, |memory| memory.registration.clone())?;
        stored.or_else(remembered).or_else(|| self.first_use.lock().clone())
    }

    /// Notes the issuer of a client that the user has given.
    pub(crate) fn used(&self, registration: &Registration) {
        if !registration.is_dynamic() {
            self.first_use.lock().get_or_insert_with(|| registration.clone());
        }
    }
}

/// The API's replies.
impl Exchanger {
    #[inline]
    pub(crate) fn may_heed(&self, reply: &Reply<'_>) -> bool {
        reply.status().is_client_error() || self.learned.has_demands.load(Ordering::Relaxed)
    }

    /// Returns whether the API wants a token that it was not given.
    #[cold]
    pub(crate) fn heed(
        &self,
        account: Option<&str>,
        head: Head<'_>,
        body_size: Option<u64>,
        reply: &Reply<'_>,
    ) -> bool {
        let learned = &self.learned;
        let now = self.runtime.now();
        let hear = |memory: &mut Memory| memory.demands.heard(head, body_size, reply, now);
        let wants_token = if Demands::begin_with(&self.protocol, reply) {
            learned.has_demands.store(true, Ordering::Relaxed);
            learned.remember(account, hear)
        } else {
            learned.recall(account, hear).unwrap_or(false)
        };
        if wants_token {
            learned.resource.doubt(account);
        }
        wants_token
    }
}
