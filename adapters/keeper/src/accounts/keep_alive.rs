//! The pace of keep-alive. Which account is due is the core's decision.

use std::{sync::Arc, time::Duration};

use tokenkeeper_core::machine::Event;

use crate::Policy;
use crate::driver::waiting::ask;
use crate::driver::{Credential, Driver};

pub(super) const PAGE: usize = 1000;

/// Any more than there are slots would only queue, and could time out there.
pub(super) fn at_once(policy: &Policy) -> usize {
    policy.max_concurrent_exchanges.clamp(1, 16)
}

/// Accounts fall due over a tenth of `max_idle`, so that spreads them over ten rounds or more.
pub(super) fn gap(max_idle: Duration) -> Duration {
    (max_idle / 100).clamp(Duration::from_millis(100), Duration::from_secs(3600))
}

/// A failure is announced as a change.
pub(super) async fn run<T: Credential>(driver: &Arc<Driver<T>>, max_idle: Duration) {
    ask(driver, Event::Load).await;
    ask(driver, Event::KeepAlive(max_idle)).await;
}
