//! One run: the processes start, the plan's steps are taken, and then all must recover.

#[path = "../../../kit/src/explorer/executor.rs"]
mod executor;
mod recovery;
mod steps;

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use executor::{Executor, settle};
pub use recovery::bound;

use crate::history::{History, Key, Life, Origin, Stamp, Way, Work};
use crate::plan::{Feature, Plan};
use crate::program::{Program, scopes};
use crate::world::{Logs, World};

/// How often the clock may move in one run. No plan needs a tenth of this.
const MAX_TICKS: usize = 50_000_000;

/// Why a run could not go on.
#[derive(Debug)]
pub enum Halt {
    Panic(String),
    Loop(String),
    Hang(String),
    Refused(tokenkeeper::Error),
}

struct Run {
    plan: Plan,
    world: World,
    /// The network's and the store's tasks.
    outside: Executor<'static>,
    processes: Vec<Process>,
    ticks: usize,
}

struct Process {
    life: usize,
    program: Program,
    /// What the library has spawned.
    tasks: Executor<'static>,
    callers: Executor<'static>,
    frozen_until: Duration,
    is_closed: bool,
}

/// Counts the callers of a group that are still at work.
#[derive(Clone, Default)]
struct Pending(Rc<Cell<usize>>);

/// With `is_traced`, the history has a timeline.
pub fn run(plan: &Plan, is_traced: bool) -> (History, Result<(), Halt>) {
    let world = World::new(plan, is_traced);
    let _logs = tracing::subscriber::set_default(Logs(world.clone()));
    let (outside, processes) = (Executor::default(), Vec::new());
    let mut run = Run { plan: plan.clone(), world: world.clone(), outside, processes, ticks: 0 };
    let result = catch_unwind(AssertUnwindSafe(|| run.play())).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Err(Halt::Panic(text.or(panic.downcast_ref().copied()).unwrap_or("?").into()))
    });
    (0..run.processes.len()).for_each(|process| run.stop(process));
    drop(run);
    // These tasks hold the world, and dropping one may spawn another.
    while !world.take_spawned().is_empty() {}
    let history = std::mem::replace(&mut world.state().history, History::new(plan));
    (history, result)
}

impl Run {
    fn play(&mut self) -> Result<(), Halt> {
        self.set_up()?;
        for step in self.plan.steps.clone() {
            self.pass(step.gap)?;
            self.take(step)?;
        }
        if self.plan.has_recovery { self.recover() } else { self.pass(bound(&self.plan)) }
    }

    /// Starts every process, with every account signed in.
    fn set_up(&mut self) -> Result<(), Halt> {
        let has_key = self.plan.has(Feature::Encryption) && !self.plan.has(Feature::LateEncryption);
        let key = if has_key { Key::Right } else { Key::None };
        let seed = self.plan.has(Feature::Seed).then_some(0);
        let first = Life {
            process: 0,
            key,
            defers_encryption: false,
            has_new_settings: false,
            has_added_scope: false,
            seed,
            ended: Stamp::NEVER,
        };
        if seed.is_some() {
            self.world.state().grant(0, Origin::SignIn, &scopes(first));
        }
        for process in 0..self.plan.processes() {
            for account in
                (0..self.plan.accounts()).filter(|_| self.plan.has(Feature::TokenExchange))
            {
                self.world.state().grant(account, Origin::Subject { process }, &[]);
            }
            let started = self.start(Life { process, ..first })?;
            self.processes.push(started);
        }
        let pending = Pending::default();
        for (process, account) in self.sign_ins() {
            self.spawn(process, &pending, async move |program| {
                match seed {
                    Some(grant) => program.perform(account, Work::SignIn(grant, Way::Seed)).await,
                    None => program.sign_in(account, Way::HandedIn).await,
                };
            });
        }
        self.finish(&pending, "the first sign-ins")
    }

    /// Each process and account at which a user has to sign in, for all to be signed in.
    fn sign_ins(&self) -> Vec<(usize, usize)> {
        let history = &self.world.state().history;
        let is_first = |process: &usize| *process == 0 || !history.share_sign_ins(0, *process);
        let processes =
            (0..self.plan.processes()).filter(is_first).filter(|_| self.plan.features.has_users());
        processes
            .flat_map(|process| (0..self.plan.accounts()).map(move |account| (process, account)))
            .collect()
    }

    fn start(&self, configuration: Life) -> Result<Process, Halt> {
        let mut state = self.world.state();
        let life = state.history.lives.len();
        state.history.lives.push(Life { ended: Stamp::NEVER, ..configuration });
        drop(state);
        let program = Program::start(&self.world, life).map_err(Halt::Refused)?;
        let mut callers = Executor::default();
        program.background().into_iter().for_each(|task| callers.spawn(task));
        Ok(Process {
            life,
            program,
            tasks: Executor::default(),
            callers,
            frozen_until: Duration::ZERO,
            is_closed: false,
        })
    }

    /// From here on, nothing that the process does leaves it.
    fn stop(&mut self, process: usize) {
        let (life, mut state) = (self.processes[process].life, self.world.state());
        state.history.lives[life].ended = state.stamp();
    }

    /// Kills the process, and starts another in its place.
    fn replace(&mut self, process: usize, change: impl FnOnce(&mut Life)) -> Result<(), Halt> {
        self.stop(process);
        let (old, mut state) = (self.processes[process].life, self.world.state());
        let mut life = state.history.lives[old];
        life.key = if self.plan.has(Feature::Encryption) { Key::Right } else { Key::None };
        let mut siblings = self.processes.iter().filter(|it| it.life != old);
        life.defers_encryption = self.plan.has(Feature::DeferredEncryption)
            && siblings.any(|it| state.history.lives[it.life].key == Key::None);
        life.has_added_scope = self.plan.has(Feature::AddedScope);
        change(&mut life);
        state.note(|history| format!("p{old} ends, and p{} starts", history.lives.len()));
        drop(state);
        self.processes[process] = self.start(life)?;
        Ok(())
    }

    /// Closes the process first.
    fn restart(&mut self, process: usize, change: impl FnOnce(&mut Life)) -> Result<(), Halt> {
        let pending = Pending::default();
        self.spawn(process, &pending, async |program| drop(program.perform(0, Work::Close).await));
        self.finish(&pending, "close")?;
        self.replace(process, change)
    }

    fn spawn(
        &mut self,
        process: usize,
        pending: &Pending,
        work: impl AsyncFnOnce(Program) + 'static,
    ) {
        let (Pending(count), process) = (pending.clone(), &mut self.processes[process]);
        count.set(count.get() + 1);
        let program = process.program.clone();
        process.callers.spawn(Box::pin(async move {
            work(program).await;
            count.set(count.get() - 1);
        }));
    }

    fn pass(&mut self, span: Duration) -> Result<(), Halt> {
        self.run_until(span, || false).map(drop)
    }

    fn finish(&mut self, pending: &Pending, what: &str) -> Result<(), Halt> {
        let is_done = self.run_until(4 * bound(&self.plan), || pending.0.get() == 0)?;
        if is_done { Ok(()) } else { Err(Halt::Hang(format!("{what} never ended"))) }
    }

    /// Lets time pass until `is_done`, but for no more than `span`. Returns whether it is.
    fn run_until(&mut self, span: Duration, is_done: impl Fn() -> bool) -> Result<bool, Halt> {
        let clock = self.world.clock.clone();
        let end = clock.now().monotonic() + span;
        loop {
            settle(|| Ok(self.poll())).map_err(Halt::Loop)?;
            let left = end - clock.now().monotonic();
            if is_done() || left.is_zero() {
                return Ok(is_done());
            }
            self.ticks += 1;
            if self.ticks > MAX_TICKS {
                return Err(Halt::Loop("timers keep firing, and time hardly moves".into()));
            }
            clock.advance(clock.next_wake().map_or(left, |next| next.min(left)));
        }
    }

    fn poll(&mut self) -> bool {
        let spawned = self.world.take_spawned();
        let mut has_polled = !spawned.is_empty();
        for (life, task) in spawned {
            match self.processes.iter_mut().find(|process| Some(process.life) == life) {
                Some(process) => process.tasks.spawn(task),
                None if life.is_none() => self.outside.spawn(task),
                None => drop(task),
            }
        }
        has_polled |= self.outside.poll();
        let now = self.world.clock.now().monotonic();
        for process in self.processes.iter_mut().filter(|process| process.frozen_until <= now) {
            has_polled |= process.callers.poll() | process.tasks.poll();
        }
        has_polled
    }
}
