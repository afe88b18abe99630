//! The machine's state. Each part owns its fields, keeps its own invariants, and knows nothing of
//! the machine.

pub(super) mod backoff;
pub(super) mod context;
pub(super) mod grant_rules;
pub(super) mod jitter;
pub(super) mod mailbox;
pub(super) mod pause;
pub(super) mod polling;
pub(super) mod renewal;
pub(super) mod replica;
pub(super) mod revocations;
pub(super) mod schedule;
pub(super) mod staleness;
pub(super) mod suspicion;
pub(super) mod token;
pub(super) mod waiters;
