use alloc::sync::Arc;

use super::Role;
use super::parts::grant_rules::GrantRules;
use crate::{Issued, Policy};

/// How a [`Machine`](super::Machine) starts.
#[derive(Clone, Debug)]
#[must_use]
pub struct Config<T> {
    pub(super) entropy: u64,
    pub(super) policy: Arc<Policy>,
    pub(super) self_service: bool,
    pub(super) stored: bool,
    pub(super) listened: bool,
    pub(super) queued: bool,
    pub(super) role: Role,
    pub(super) seed: Option<Issued<T>>,
    pub(super) seed_hash: Option<u64>,
    pub(super) grant_rules: GrantRules<T>,
}

impl<T> Config<T> {
    /// `entropy` decides jitter and names sign-ins. Give each machine that shares a store a
    /// different, random value.
    pub fn new(entropy: u64) -> Self {
        Self {
            entropy,
            policy: Arc::default(),
            self_service: false,
            stored: false,
            listened: false,
            queued: false,
            role: Role::Sole,
            seed: None,
            seed_hash: None,
            grant_rules: GrantRules::default(),
        }
    }

    /// Replaces the default timings and limits. Many machines can share one `Arc`.
    pub fn policy(mut self, policy: impl Into<Arc<Policy>>) -> Self {
        self.policy = policy.into();
        self
    }

    /// Whether an exchange works with no sign-in, as with client credentials. Off by default.
    pub fn self_service(mut self, self_service: bool) -> Self {
        self.self_service = self_service;
        self
    }

    /// Whether there is a store. Without one, the default, every step is an exchange.
    pub fn stored(mut self, stored: bool) -> Self {
        self.stored = stored;
        self
    }

    /// Whether each save also tells the app of its token, and fails if that does. Off by default. With it
    /// on and no store, the steps of a store are ordered all the same: let them succeed, and load nothing.
    pub fn listened(mut self, listened: bool) -> Self {
        self.listened = listened;
        self
    }

    /// Whether an exchange needs a slot. Off by default. With it on, pass each change of
    /// [`Machine::slot_need`](super::Machine::slot_need) to [`Slots`](super::Slots).
    pub fn queued(mut self, queued: bool) -> Self {
        self.queued = queued;
        self
    }

    /// Its place among the audiences of one sign-in, which need a store to share. By default it is
    /// the only one.
    pub fn role(mut self, role: Role) -> Self {
        self.role = role;
        self
    }

    /// A credential to start from. It is ignored if the store has any record, so a restart
    /// never puts a spent token back.
    pub fn seed(mut self, seed: Option<Issued<T>>) -> Self {
        self.seed = seed;
        self
    }

    /// Names the seed, so that the record can remember it. While the stored grant is refused, a
    /// seed that the record does not remember is tried in its place.
    pub fn seed_hash(mut self, hash: Option<u64>) -> Self {
        self.seed_hash = hash;
        self
    }

    /// Names what an exchange spends of a credential, such as its refresh token. The record then
    /// remembers what its sign-in has spent, and a sign-in with one of those changes nothing.
    pub fn grant_hash(mut self, hash: fn(&T) -> Option<u64>) -> Self {
        self.grant_rules.hash = hash;
        self
    }

    /// For grants that are bound to a key: gives the first credential the second's key, if it has none.
    /// A sign-in with an earlier grant of a refused sign-in then still has its key.
    pub fn grant_key(mut self, with_key_of: fn(&T, &T) -> Option<T>) -> Self {
        self.grant_rules.with_key_of = with_key_of;
        self
    }
}
