//! What lies outside the processes: the clock, the network, the servers and the store.

mod logs;
mod network;
mod runtime;
mod server;
mod store;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fastrand::Rng;
use tokenkeeper::runtime::Task;
use tokenkeeper_test::Clock;

pub use logs::Logs;
pub use runtime::ProcessRuntime;
pub use server::{CLIENT_SECRET, Pair, Server, parameter};
pub use store::{Records, Store, account_name, encryption_key};

use crate::history::{History, Stamp, Trouble};
use crate::plan::{Feature, Plan};
use crate::token::SECRET;

#[derive(Clone)]
pub struct World {
    pub clock: Clock,
    state: Arc<Mutex<State>>,
}

/// No code of the library may run while this is locked, since it would ask for the time.
pub struct State {
    pub history: History,
    pub server: Server,
    pub records: Records,
    /// How far each process's wall clock is ahead, in milliseconds.
    pub skews: Vec<i64>,
    /// New tasks, each with the process that spawned it, or with `None` for the world's own.
    spawned: Vec<(Option<usize>, Task)>,
    clock: Clock,
    rng: Rng,
    stamps: u64,
    is_traced: bool,
}

impl World {
    pub fn new(plan: &Plan, is_traced: bool) -> Self {
        let (clock, mut rng) = (Clock::default(), Rng::with_seed(!plan.seed));
        let most = if plan.has(Feature::ClocksDiffer) { 600_000 } else { 0 };
        let state = State {
            history: History::new(plan),
            server: Server::default(),
            records: Records::new(plan),
            skews: (0..plan.processes()).map(|_| rng.i64(-most..=most)).collect(),
            spawned: Vec::new(),
            clock: clock.clone(),
            rng,
            stamps: 0,
            is_traced,
        };
        Self { clock, state: Arc::new(Mutex::new(state)) }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take_spawned(&self) -> Vec<(Option<usize>, Task)> {
        std::mem::take(&mut self.state().spawned)
    }

    /// Has `serve` run after `delay`, whatever becomes of the caller. It gives its reply, and how long
    /// that takes to come back.
    fn remote<R: Send + 'static, F>(
        &self,
        delay: Duration,
        serve: F,
    ) -> impl Future<Output = R> + use<R, F>
    where
        F: FnOnce(&mut State) -> (R, Duration) + Send + 'static,
    {
        let (sender, receiver) = async_channel::bounded(1);
        let (world, arrival) = (self.clone(), self.clock.sleep(delay));
        let task = Box::pin(async move {
            arrival.await;
            let (reply, delay) = serve(&mut world.state());
            world.clock.sleep(delay).await;
            let _ = sender.try_send(reply);
        });
        self.state().spawned.push((None, task));
        async move { receiver.recv().await.expect("the world outlasts its processes") }
    }
}

impl State {
    pub fn has(&self, feature: Feature) -> bool {
        self.history.has(feature)
    }

    pub fn stamp(&mut self) -> Stamp {
        self.stamps += 1;
        Stamp { time: self.clock.now().monotonic(), order: self.stamps }
    }

    /// Adds a line to the timeline.
    pub fn note(&mut self, line: impl FnOnce(&History) -> String) {
        if self.is_traced {
            let time = self.clock.now().monotonic().as_secs_f64();
            let line = format!("{time:>10.3}  {}", line(&self.history));
            self.history.timeline.push(line);
        }
    }

    /// Takes in text that a user could read.
    pub fn show(&mut self, text: String) {
        if text.contains(SECRET) {
            self.history.leaks.push(text);
        }
    }

    fn is_alive(&self, life: usize) -> bool {
        self.history.lives[life].ended == Stamp::NEVER
    }

    /// The time for one message to go one way.
    pub fn latency(&mut self) -> Duration {
        Duration::from_millis(if self.has(Feature::Jitter) { self.rng.u64(1..=4) } else { 1 })
    }

    /// The trouble of this kind that is on now, and that `hits` what is being done.
    pub fn trouble(&mut self, kind: Feature, hits: impl Fn(&Trouble) -> bool) -> Option<Trouble> {
        let now = self.stamp();
        let mut troubles = self.history.troubles.iter_mut();
        let trouble = troubles.find(|it| it.kind == kind && now < it.until && hits(it))?;
        let found = *trouble;
        // Half of these strike only once, so that a retry gets through.
        let may_be_brief =
            [Feature::LostReply, Feature::Outage, Feature::LostAck, Feature::StrayRejection];
        if may_be_brief.contains(&kind) && (trouble.roll / 4).is_multiple_of(2) {
            trouble.until = now;
        }
        Some(found)
    }

    /// The time until such a trouble ends.
    fn held_by(&mut self, kind: Feature, hits: impl Fn(&Trouble) -> bool) -> Duration {
        let now = self.stamp();
        self.trouble(kind, hits).map_or(Duration::ZERO, |trouble| trouble.until.since(now))
    }
}
