//! Several accounts in one process, in front of one endpoint, with G12 as checks.
//!
//! The machines and the `Slots` are the shipped ones. As in the keeper, the slots hear of a change
//! of need some time after it happened, and a machine hears of its verdict some time later still.

use std::time::Duration;

use tokenkeeper_core::machine::{
    Action, ClaimId, Config, Event, Machine, Outcome, Record, SlotEvent, SlotNeed, Slots, Step,
    StepId,
};
use tokenkeeper_core::{Error, ErrorKind, Issued, Moment, Policy};

/// One indivisible happening. The number is an account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move {
    /// Its caller asks for a token.
    Ask(usize),
    /// Its task tells the slots of its need, or picks up its verdict.
    Sync(usize),
    Step(usize),
    /// Nothing else can happen, and time runs on to the next rest's end.
    Wait,

    Fail(usize),
    Throttle(usize),
    LoseReply(usize),
    /// Its step never ends.
    Hang(usize),
    /// Its task dies.
    Abandon(usize),
    SignOut(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fleet {
    now: Moment,
    limit: usize,
    slots: Slots,
    accounts: Vec<Account>,
    violation: Option<&'static str>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Account {
    machine: Machine<u8>,
    stored: Option<Record<u8>>,
    has_lock: bool,
    step: Option<(StepId, Step<u8>)>,
    hangs: bool,
    last_step: Option<StepId>,
    told: SlotNeed,
    verdict: Option<Result<(), Error>>,
    has_asked: bool,
    waiters: usize,
    /// Whether anything has gone wrong for it, and whether it has a token.
    had_trouble: bool,
    is_served: bool,
}

impl Move {
    pub fn is_trouble(self) -> bool {
        !matches!(self, Self::Ask(_) | Self::Sync(_) | Self::Step(_) | Self::Wait)
    }
}

impl Fleet {
    /// The first `stored` of the accounts have a store. Two accounts' failures open the breaker.
    pub fn new(accounts: usize, stored: usize, limit: usize) -> Self {
        let (now, mut policy) = (Moment::default(), Policy::default());
        (policy.max_concurrent_exchanges, policy.breaker_threshold) = (limit, 2);
        let account = |index| {
            let config = Config::new(1).self_service(true).queued(true).stored(index < stored);
            Account {
                machine: Machine::new(config, now),
                stored: None,
                has_lock: false,
                step: None,
                hangs: false,
                last_step: None,
                told: SlotNeed::None,
                verdict: None,
                has_asked: false,
                waiters: 0,
                had_trouble: false,
                is_served: false,
            }
        };
        let accounts = (0..accounts).map(account).collect();
        Self { now, limit, slots: Slots::new(policy), accounts, violation: None }
    }

    pub fn verdict(&self) -> Result<(), &'static str> {
        self.violation.map_or(Ok(()), Err)
    }

    /// What must hold once nothing more can happen.
    pub fn check_at_rest(&self) -> Result<(), &'static str> {
        let troubled = self.accounts.iter().filter(|it| it.had_trouble).count();
        let hung = self.now.monotonic() >= Policy::default().wait_timeout;
        let is_starved = |it: &Account| !it.is_served && !it.had_trouble;
        if !self.slots.is_idle() {
            Err("G12: a slot has leaked")
        } else if self.accounts.iter().any(|it| it.waiters > 0 || it.has_lock) {
            Err("G5: a waiter or a lock was left")
        } else if troubled < 2 && !(hung && self.limit == 1) && self.accounts.iter().any(is_starved)
        {
            Err("G12: one account's trouble starved another")
        } else {
            Ok(())
        }
    }

    pub fn was_refused_by_breaker(&self) -> bool {
        self.accounts.iter().any(|it| matches!(it.verdict, Some(Err(_))))
    }

    pub fn moves(&self) -> Vec<Move> {
        let mut moves = Vec::new();
        for (a, account) in self.accounts.iter().enumerate() {
            moves.extend((!account.has_asked).then_some(Move::Ask(a)));
            let has_news = account.verdict.is_some() || account.told != account.machine.slot_need();
            moves.extend(has_news.then_some(Move::Sync(a)));
            if let Some((_, step)) = account.step.as_ref().filter(|_| !account.hangs) {
                moves.push(Move::Step(a));
                if let Step::Exchange(_) = step {
                    moves.extend(
                        [Move::Fail, Move::Throttle, Move::LoseReply, Move::Hang].map(|it| it(a)),
                    );
                }
            }
            if account.machine.deadline().is_some() {
                moves.extend([Move::Abandon(a), Move::SignOut(a)]);
            }
        }
        if moves.iter().all(|it| it.is_trouble()) && self.next_deadline().is_some() {
            moves.push(Move::Wait);
        }
        moves
    }

    pub fn apply(&mut self, next: Move) {
        let failure = Error::new(ErrorKind::Transient, "injected");
        match next {
            Move::Ask(a) => {
                self.accounts[a].has_asked = true;
                self.handle(a, Event::Acquire);
            }
            Move::Sync(a) => self.sync(a),
            Move::Step(a) => self.step(a, Ok(())),
            Move::Fail(a) => self.step(a, Err(failure)),
            Move::Throttle(a) => {
                self.step(a, Err(failure.with_retry_after(Duration::from_secs(9))))
            }
            Move::LoseReply(a) => self.step(a, Err(failure.with_reply_lost())),
            Move::Hang(a) => (self.accounts[a].hangs, self.accounts[a].had_trouble) = (true, true),
            Move::Abandon(a) => {
                let account = &mut self.accounts[a];
                (account.step, account.hangs, account.has_lock) = (None, false, false);
                (account.verdict, account.had_trouble) = (None, true);
                let is_queued = matches!(account.machine.slot_need(), SlotNeed::Wanted(_));
                let event = account
                    .last_step
                    .filter(|_| !is_queued)
                    .map_or(Event::Admitted(Err(failure)), Event::Abandoned);
                self.handle(a, event);
                self.tell(a, SlotNeed::None);
            }
            Move::SignOut(a) => {
                self.accounts[a].had_trouble = true;
                self.handle(a, Event::SignOut);
            }
            Move::Wait => {
                let deadline = self.next_deadline().expect("there is one");
                self.now = self.now.after(deadline.saturating_sub(self.now.monotonic()));
                self.on_slots(SlotEvent::Tick);
                (0..self.accounts.len()).for_each(|a| self.handle(a, Event::Tick));
            }
        }
        let is_calling = |it: &&Account| matches!(it.step, Some((_, Step::Exchange(_))));
        if self.accounts.iter().filter(is_calling).count() > self.limit {
            self.violation = Some("G12: more calls at once than the limit");
        }
    }

    fn next_deadline(&self) -> Option<Duration> {
        let machines = self.accounts.iter().filter_map(|it| it.machine.deadline());
        machines.chain(self.slots.deadline(self.now)).min()
    }

    fn sync(&mut self, a: usize) {
        let account = &mut self.accounts[a];
        match (account.machine.slot_need(), account.verdict.take()) {
            (SlotNeed::Wanted(_), Some(verdict)) => {
                account.told = if verdict.is_ok() { SlotNeed::Calling } else { SlotNeed::None };
                self.handle(a, Event::Admitted(verdict));
            }
            (need, _) => self.tell(a, need),
        }
    }

    fn tell(&mut self, a: usize, need: SlotNeed) {
        self.accounts[a].told = need;
        self.on_slots(SlotEvent::Need(claim(a), need));
    }

    fn on_slots(&mut self, event: SlotEvent) {
        for (id, verdict) in self.slots.handle(self.now, event) {
            let a = (0..).find(|a| claim(*a) == id).expect("it is an account's");
            if self.accounts[a].verdict.replace(verdict).is_some() {
                self.violation = Some("G12: two verdicts on one request");
            }
        }
    }

    fn step(&mut self, a: usize, result: Result<(), Error>) {
        let account = &mut self.accounts[a];
        let (id, step) = account.step.take().expect("a step is in progress");
        account.had_trouble |= result.is_err();
        account.has_lock = step == Step::Lock || (account.has_lock && step != Step::Unlock);
        let outcome = match step {
            Step::Lock => Outcome::Locked(Ok(())),
            Step::Load => Outcome::Loaded(Ok(account.stored.clone())),
            Step::Save(record) => {
                account.stored = Some(record);
                Outcome::Saved(Ok(()))
            }
            Step::Unlock => Outcome::Unlocked,
            Step::Exchange(_) => {
                self.on_slots(SlotEvent::Exchanged(claim(a), result.clone()));
                Outcome::Exchanged(result.map(|()| Issued::new(1)))
            }
        };
        self.handle(a, Event::Done(id, outcome));
    }

    fn handle(&mut self, a: usize, event: Event<u8>) {
        let account = &mut self.accounts[a];
        for action in account.machine.handle(self.now, event) {
            match action {
                Action::Wait(_) => account.waiters += 1,
                Action::Wake(ids, _) => account.waiters -= ids.len(),
                Action::Start(id, step) => {
                    (account.step, account.last_step) = (Some((id, step)), Some(id))
                }
                Action::Stop => (account.step, account.hangs) = (None, false),
                Action::Answer(_) | Action::Notify(_) => {}
            }
        }
        account.is_served |= account.machine.credential().is_some();
        let is_queued = matches!(account.machine.slot_need(), SlotNeed::Wanted(_));
        if is_queued && account.has_lock {
            self.violation = Some("G12: a lock was held in the queue");
        } else if is_queued && account.machine.status(self.now).unsaved {
            self.violation = Some("G12: a save waited for a slot");
        }
    }
}

fn claim(account: usize) -> ClaimId {
    ClaimId::new(account as u64, account as u64)
}
