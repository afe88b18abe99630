//! The end of a run. The troubles stop, and every process asks for every account's tokens: first as
//! things stand, and then after a new sign-in. `checks::g11` judges the answers.

use std::time::Duration;

use tokenkeeper::{Error, ErrorKind};

use super::{Halt, Pending, Run};
use crate::history::{Key, Life, Outcome, Phase, Route, Stamp, Way, Work};
use crate::plan::{Feature, Plan};
use crate::program::{MAX_IDLE, Program};
use crate::token::Api;

/// A wait that the server has asked for can be this long.
const LONGEST_THROTTLE: Duration = Duration::from_secs(201);

/// How long it may take for all to work again: twice every wait that could be under way.
pub fn bound(plan: &Plan) -> Duration {
    let policy = plan.policy();
    let backoffs = policy.max_backoff.max(policy.min_backoff)
        + policy.misconfigured_backoff
        + policy.max_pause;
    let steps = policy.wait_timeout
        + policy.exchange_timeout
        + policy.store_timeout
        + policy.store_interval;
    2 * (backoffs + steps + 2 * plan.lease() + LONGEST_THROTTLE)
}

impl Run {
    pub(super) fn recover(&mut self) -> Result<(), Halt> {
        self.end_troubles()?;
        self.probe(Phase::AfterTroubles)?;
        if self.plan.has(Feature::KeepAliveTask) {
            self.pass(MAX_IDLE)?;
        }

        self.finish_calls()?;
        self.sign_everyone_in()?;
        // A sign-out that could not be saved at the time may land only now, and end that sign-in.
        if self.world.state().history.has_failed_switch() {
            self.pass(bound(&self.plan))?;
            self.sign_everyone_in()?;
        }
        self.probe(Phase::AfterSignIn)?;
        (0..self.processes.len()).try_for_each(|process| self.restart(process, |_| ()))
    }

    fn sign_everyone_in(&mut self) -> Result<(), Halt> {
        self.world.state().note(|_| "everyone signs in anew".into());
        let mut everyone = self.sign_ins();
        let has_users = !everyone.is_empty();
        if !has_users {
            // A service's processes may have their records under different keys.
            for process in 0..self.processes.len() {
                everyone.extend(self.accounts_of(process).map(|account| (process, account)));
            }
        }
        let pending = Pending::default();
        for (process, account) in everyone {
            let patience = self.patience(account);
            self.spawn(process, &pending, async move |program| {
                patience.until(async || way_back(&program, account, has_users).await).await;
            });
        }
        self.finish(&pending, "the last sign-ins")
    }

    /// What the troubles have already delayed stays delayed. Each process that could not work as it is
    /// gets restarted.
    fn end_troubles(&mut self) -> Result<(), Halt> {
        let mut state = self.world.state();
        let now = state.stamp();
        let mut quiet = now;
        for trouble in &mut state.history.troubles {
            match trouble.kind {
                Feature::Freeze | Feature::Hang | Feature::StoreHangs => {
                    quiet = quiet.max(trouble.until)
                }
                _ => trouble.until = trouble.until.min(now),
            }
        }
        drop(state);
        self.pass(quiet.since(now))?;
        self.world.state().note(|_| "the troubles have stopped".into());
        for process in 0..self.processes.len() {
            let Life { key, has_new_settings, .. } =
                self.world.state().history.lives[self.processes[process].life];
            let lacks_key = self.plan.has(Feature::Encryption) && key != Key::Right;
            if self.processes[process].is_closed || lacks_key || has_new_settings {
                self.restart(process, |life| life.has_new_settings = false)?;
            }
        }
        Ok(())
    }

    /// Beyond the first few, each account of a crowd is tried by one process.
    fn accounts_of(&self, process: usize) -> impl Iterator<Item = usize> + use<> {
        let processes = self.processes.len();
        (0..self.plan.accounts()).filter(move |it| *it < 3 || it % processes == process)
    }

    /// No token that is out works any more, so each process has to renew.
    fn probe(&mut self, phase: Phase) -> Result<(), Halt> {
        self.world.state().kill_access_tokens(None);
        let pending = Pending::default();
        for process in 0..self.processes.len() {
            for account in self.accounts_of(process) {
                let (patience, apis) =
                    (self.patience(account), if account < 3 { self.plan.apis() } else { 1 });
                self.spawn(process, &pending, async move |program| {
                    for api in &Api::ALL[..apis] {
                        let work = Work::Request(*api, Route::Probe(phase));
                        if !patience
                            .until(async || phase.accepts(&program.perform(account, work).await))
                            .await
                        {
                            break;
                        }
                    }
                });
            }
        }
        self.finish(&pending, "the last requests")
    }

    /// A sign-out that is still under way could end the sign-in that comes next.
    fn finish_calls(&mut self) -> Result<(), Halt> {
        let world = self.world.clone();
        let is_done = || {
            let history = &world.state().history;
            history
                .calls
                .iter()
                .all(|call| call.ended.min(history.lives[call.life].ended) < Stamp::NEVER)
        };
        let is_done = self.run_until(4 * bound(&self.plan), is_done)?;
        if is_done { Ok(()) } else { Err(Halt::Hang("a call never ended".into())) }
    }

    fn patience(&self, account: usize) -> Patience {
        let clock = self.world.clock.clone();
        let first_gap = Duration::from_millis(250 + 5 * account as u64);
        Patience { end: clock.now().monotonic() + bound(&self.plan), first_gap, clock }
    }
}

/// Signs in as the docs say, with a reset first if the store holds what only that replaces.
async fn way_back(program: &Program, account: usize, has_users: bool) -> bool {
    if has_users && !matches!(program.sign_in(account, Way::HandedIn).await, Outcome::Done) {
        program.perform(account, Work::Reset).await;
        return false;
    }
    // A token that is in memory alone would hide a record that cannot be used.
    match program.perform(account, Work::Refresh(Api::Main)).await {
        Outcome::Failed(error) if error.kind() == ErrorKind::Store => {
            program.perform(account, Work::Reset).await;
            false
        }
        outcome => matches!(outcome, Outcome::Token(_)),
    }
}

struct Patience {
    clock: tokenkeeper_test::Clock,
    end: Duration,
    /// Each account has its own, or a crowd would come back all at once, every time.
    first_gap: Duration,
}

impl Patience {
    /// Returns whether an attempt has worked in time.
    async fn until(&self, attempt: impl AsyncFn() -> bool) -> bool {
        let mut gap = self.first_gap;
        while !attempt().await {
            let left = self.end.saturating_sub(self.clock.now().monotonic());
            if left.is_zero() {
                return false;
            }
            // The first try after a long wait may only find out that its subject has died meanwhile.
            let longest = if left > Duration::from_secs(60) { left / 2 } else { left };
            self.clock.sleep(gap.min(longest)).await;
            gap *= 4;
        }
        true
    }
}

impl Phase {
    /// Before the new sign-in, it is enough to be told that one is needed.
    pub fn accepts(self, outcome: &Outcome) -> bool {
        let needs_user = |error: &Error| {
            error.kind() == ErrorKind::NeedsReauth || error.record_fault().is_some()
        };
        match outcome {
            Outcome::Failed(error) => self == Self::AfterTroubles && needs_user(error),
            outcome => matches!(outcome, Outcome::Status(200)),
        }
    }
}
