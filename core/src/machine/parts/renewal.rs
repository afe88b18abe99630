use alloc::{boxed::Box, format};
use core::time::Duration;

use super::jitter::doubled;
use crate::machine::event::StepId;
use crate::machine::slots::{Priority, SlotNeed};
use crate::{Error, ErrorKind, Moment, Policy};

/// A host that is always late must still give up in the end.
const MAX_FREEZES: u8 = 3;

/// Where the renewal stands, and how long it may stay there. `rules::steps` has the order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Renewal {
    active: Option<Box<Active>>,
    /// Whether an exchange needs a slot.
    is_queued: bool,
    /// How many steps have been started.
    steps: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Active {
    stage: Stage,
    deadline: Duration,
    /// Freezes during this stage.
    freezes: u8,
    retries: Retries,
    /// Kept here, so that no slot outlasts its renewal.
    slot: Option<Slot>,
    /// An exchange or a save has begun, and the lock has not been let go since.
    has_kept_lock: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Slot {
    /// Good for one exchange.
    Granted,
    /// Held on while the result is saved, so that open locks are bounded too.
    Spent,
}

/// How many of each there have been so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Retries {
    exchange: u32,
    save: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Stage {
    /// Loading without the lock, which is all that most starts need.
    Polling,
    /// Waiting for a slot. No step runs.
    Queued,
    /// Unlocking, in order to wait for a slot.
    Requeueing,
    Locking,
    /// `refusal` is the server's word on the grant, held back until the store is checked (G7).
    Loading {
        refusal: Option<Error>,
    },
    Exchanging {
        sent: Moment,
    },
    Saving {
        version: (u64, u64),
    },
    /// Saving a wait that the server asked for. Callers get `error` afterwards, since a
    /// command-line tool exits as soon as it has that.
    SavingThrottle {
        error: Error,
    },
    /// Unlocking, in order to wait and try a save again.
    Yielding,
    /// The delay before a retry. No step runs.
    Delaying(Retry),
    Unlocking,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Retry {
    Exchange,
    Save,
}

impl Renewal {
    pub(crate) fn new(is_queued: bool) -> Self {
        Self { active: None, is_queued, steps: 0 }
    }

    /// `None` while no renewal is under way.
    pub(crate) fn stage(&self) -> Option<&Stage> {
        self.active.as_ref().map(|active| &active.stage)
    }

    /// The same, if `step` is the last one started.
    pub(crate) fn stage_of(&self, step: StepId) -> Option<&Stage> {
        self.stage().filter(|_| step.0 == self.steps)
    }

    pub(crate) fn is_polling(&self) -> bool {
        self.stage() == Some(&Stage::Polling)
    }

    /// Whether the store is being read, with or without the lock.
    pub(crate) fn is_loading(&self) -> bool {
        matches!(self.stage(), Some(Stage::Polling | Stage::Loading { .. }))
    }

    pub(crate) fn is_running_step(&self) -> bool {
        !matches!(self.stage(), None | Some(Stage::Queued | Stage::Delaying(_)))
    }

    pub(crate) fn has_kept_lock(&self) -> bool {
        self.active.as_ref().is_some_and(|active| active.has_kept_lock)
    }

    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.active.as_ref().map(|active| active.deadline)
    }

    /// When the present step began, or was last given its time again.
    pub(crate) fn began(&self, policy: &Policy) -> Option<Duration> {
        self.active
            .as_ref()
            .map(|active| active.deadline.saturating_sub(active.time_allowed(policy)))
    }

    pub(crate) fn may_retry_exchange(&self, policy: &Policy) -> bool {
        self.retries().exchange < policy.quick_retries
    }

    /// Enters a stage that has a step, and names that.
    pub(crate) fn start(&mut self, policy: &Policy, now: Moment, stage: Stage) -> StepId {
        self.enter(policy, now, stage);
        self.steps += 1;
        StepId(self.steps)
    }

    /// Waits before a retry, for longer each time.
    pub(crate) fn delay(&mut self, policy: &Policy, now: Moment, retry: Retry) {
        let retries = &mut self.enter(policy, now, Stage::Delaying(retry)).retries;
        let count = match retry {
            Retry::Exchange => &mut retries.exchange,
            Retry::Save => &mut retries.save,
        };
        *count = count.saturating_add(1);
    }

    /// Whether an exchange would have to queue first.
    pub(crate) fn lacks_slot(&self) -> bool {
        self.is_queued && self.slot() != Some(Slot::Granted)
    }

    pub(crate) fn slot_need(&self, priority: impl FnOnce() -> Priority) -> SlotNeed {
        match (self.stage(), self.slot()) {
            (Some(Stage::Queued), _) if self.retries().exchange > 0 => {
                SlotNeed::Wanted(Priority::Retry)
            }
            (Some(Stage::Queued), _) => SlotNeed::Wanted(priority()),
            (_, Some(Slot::Granted)) => SlotNeed::Calling,
            (_, Some(Slot::Spent)) => SlotNeed::Finishing,
            (_, None) => SlotNeed::None,
        }
    }

    /// Gives up any slot, and waits for a new one. News of any earlier step is stale from here.
    pub(crate) fn queue(&mut self, policy: &Policy, now: Moment) {
        self.enter(policy, now, Stage::Queued).slot = None;
        self.steps += 1;
    }

    pub(crate) fn grant_slot(&mut self) {
        if let Some(active) = &mut self.active {
            active.slot = Some(Slot::Granted);
        }
    }

    pub(crate) fn spend_slot(&mut self) {
        if let Some(Active { slot: Some(slot), .. }) = self.active.as_deref_mut() {
            *slot = Slot::Spent;
        }
    }

    /// Only before the lock. If an exchange is still needed under that, it queues again.
    pub(crate) fn give_up_slot(&mut self) {
        if let Some(Active { stage: Stage::Locking, slot, .. }) = self.active.as_deref_mut() {
            *slot = None;
        }
    }

    /// The exchange has ended, well or badly, and the next has its own quick retries.
    pub(crate) fn end_exchange(&mut self) {
        self.spend_slot();
        if let Some(active) = &mut self.active {
            active.retries.exchange = 0;
        }
    }

    pub(crate) fn end(&mut self) {
        self.active = None;
    }

    /// The process has not been running. The reply may be waiting in a socket, so the step gets
    /// its time again. Returns false if it has had that too often.
    pub(crate) fn thaw(&mut self, policy: &Policy, now: Moment) -> bool {
        let Some(active) = self.active.as_mut().filter(|active| active.freezes < MAX_FREEZES)
        else {
            return false;
        };
        active.freezes += 1;
        if !matches!(active.stage, Stage::Delaying(_)) {
            active.deadline = now.after(active.time_allowed(policy)).monotonic();
        }
        true
    }

    /// The stage and its error, once its deadline has come.
    pub(crate) fn overdue(&self, policy: &Policy, now: Moment) -> Option<(Stage, Error)> {
        let active = self.active.as_ref().filter(|active| active.deadline <= now.monotonic())?;
        Some((active.stage.clone(), self.timeout_error(active.time_allowed(policy))))
    }

    /// The error for having waited `span`, which says on what.
    pub(crate) fn timeout_error(&self, span: Duration) -> Error {
        let (kind, subject) = match self.stage() {
            Some(Stage::Exchanging { .. } | Stage::Delaying(Retry::Exchange)) => {
                (ErrorKind::Transient, "the token endpoint, which has not answered")
            }
            Some(Stage::Queued) => {
                (ErrorKind::Transient, "a turn at the token endpoint, behind other accounts")
            }
            Some(Stage::Locking) => {
                (ErrorKind::Store, "the store's lock; another process may be stuck in a refresh")
            }
            _ => (ErrorKind::Store, "the store, which has not answered"),
        };
        Error::new(kind, format!("gave up after {span:?} on {subject}"))
    }

    fn retries(&self) -> Retries {
        self.active.as_ref().map(|active| active.retries).unwrap_or_default()
    }

    fn slot(&self) -> Option<Slot> {
        self.active.as_ref()?.slot
    }

    fn enter(&mut self, policy: &Policy, now: Moment, stage: Stage) -> &mut Active {
        use Stage::{Delaying, Exchanging, Loading, Locking, Saving, SavingThrottle};
        if !matches!(
            stage,
            Locking | Loading { .. } | Exchanging { .. } | Delaying(Retry::Exchange)
        ) {
            self.spend_slot();
        }
        let retries = self.retries();
        let slot = self.slot();
        let has_kept_lock = match stage {
            Exchanging { .. } | Saving { .. } | SavingThrottle { .. } => true,
            Locking | Loading { .. } | Delaying(_) => self.has_kept_lock(),
            _ => false,
        };
        let mut active =
            Active { stage, deadline: Duration::ZERO, freezes: 0, retries, slot, has_kept_lock };
        active.deadline = now.after(active.time_allowed(policy)).monotonic();
        self.active.insert(Box::new(active))
    }
}

impl Active {
    fn time_allowed(&self, policy: &Policy) -> Duration {
        let delay = |retries, most| doubled(policy.retry_delay, retries, most);
        match self.stage {
            Stage::Queued | Stage::Locking => policy.wait_timeout,
            Stage::Exchanging { .. } => policy.exchange_timeout,
            Stage::Delaying(Retry::Exchange) => delay(self.retries.exchange, policy.max_backoff),
            Stage::Delaying(Retry::Save) => delay(self.retries.save, policy.store_interval),
            _ => policy.store_timeout,
        }
    }
}
