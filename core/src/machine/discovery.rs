//! When an issuer is asked for its endpoints.

use alloc::collections::VecDeque;
use core::time::Duration;

use crate::error::Cause;
use crate::{Error, ErrorKind, Moment};

/// The least gap between two discoveries. All who ask meanwhile share the first one's result.
const GAP: Duration = Duration::from_secs(1);
const REMEMBERED: usize = 256;

/// Decides when to ask one issuer for its metadata, and who waits for the answer.
///
/// It is asked at first need, and again after a call has failed in a way that an endpoint's move
/// could explain. Only the accounts of those calls wait for that, so that none delays another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DiscoverySchedule {
    has_metadata: bool,
    /// The accounts whose calls have failed since the issuer was last asked.
    doubters: VecDeque<u64>,
    next: Moment,
}

impl DiscoverySchedule {
    /// Whether it is time to ask the issuer.
    pub fn is_due(&self, now: Moment) -> bool {
        (!self.has_metadata || !self.doubters.is_empty()) && now.has_reached(self.next)
    }

    /// Whether this account waits for a discovery that is due. If not, it goes by the last answer.
    pub fn holds_up(&self, account: u64) -> bool {
        !self.has_metadata || self.doubters.contains(&account)
    }

    /// The issuer was asked. After a failure, an older answer is better than none.
    pub fn asked(&mut self, now: Moment, has_answered: bool) {
        self.has_metadata |= has_answered;
        self.doubters.clear();
        self.next = now.after(GAP);
    }

    /// This account must not go by the last answer, however new that is.
    pub fn doubt(&mut self, account: u64) {
        self.next = Moment::default();
        self.add_doubter(account);
    }

    /// A call to one of its endpoints has failed.
    pub fn call_failed(&mut self, account: u64, error: &Error) {
        let is_understood = error.kind() == ErrorKind::NeedsReauth
            || error.is(Cause::ScopeRefused)
            || matches!(error.field("error"), Some("use_dpop_nonce" | "invalid_target"));
        if !is_understood {
            self.add_doubter(account);
        }
    }

    fn add_doubter(&mut self, account: u64) {
        if !self.doubters.contains(&account) {
            self.doubters.push_front(account);
            self.doubters.truncate(REMEMBERED);
        }
    }
}
