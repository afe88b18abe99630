//! The real keeper under loom, one race a test. `tests/run models` runs these.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::{Context, Waker};
use std::time::Duration;

use loom::future::block_on;
use loom::thread;

use crate::runtime::{Moment, Runtime, Task};
use crate::{Change, ErrorKind, Issued, Keeper, State};

/// Time stands still, so a lost wake-up is a deadlock and not a timeout.
struct Threads(fn(Task));

impl Runtime for Threads {
    fn spawn(&self, task: Task) {
        let run = self.0;
        thread::spawn(move || run(task));
    }

    fn sleep_until(&self, _: Duration) -> Task {
        Box::pin(std::future::pending())
    }

    fn now(&self) -> Moment {
        Moment::default()
    }

    fn entropy(&self) -> u64 {
        0
    }
}

struct Rig {
    keeper: Keeper<u32>,
    exchanges: Arc<AtomicU32>,
}

/// The keeper's tokens are 1, 2, 3…, after a seed of 0 if it is signed in.
fn model(signed_in: bool, run: fn(Task), test: fn(Rig)) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(move || {
        let exchanges = Arc::new(AtomicU32::new(0));
        let count = exchanges.clone();
        let keeper = Keeper::builder(move |_| {
            std::future::ready(Ok(Issued::new(count.fetch_add(1, SeqCst) + 1)))
        });
        let keeper = if signed_in { keeper.needs_sign_in().seed(Issued::new(0)) } else { keeper };
        test(Rig { keeper: keeper.runtime(Threads(run)).build(), exchanges });
    });
}

impl Rig {
    fn spawn<R: 'static>(
        &self,
        work: impl FnOnce(Keeper<u32>) -> R + 'static,
    ) -> thread::JoinHandle<R> {
        let keeper = self.keeper.clone();
        thread::spawn(move || work(keeper))
    }

    fn exchanges(&self) -> u32 {
        self.exchanges.load(SeqCst)
    }
}

fn token(keeper: &Keeper<u32>) -> Result<u32, ErrorKind> {
    block_on(keeper.token()).map(|token| *token).map_err(|error| error.kind())
}

#[test]
fn concurrent_first_use_makes_one_exchange() {
    model(false, block_on, |rig| {
        let other = rig.spawn(|keeper| token(&keeper));
        assert_eq!((token(&rig.keeper), other.join().unwrap(), rig.exchanges()), (Ok(1), Ok(1), 1));
    });
}

#[test]
fn a_rejected_token_is_never_read_after_its_rejection() {
    model(true, block_on, |rig| {
        // This reader may be publishing the seed just as it is rejected.
        let reader = rig.spawn(|keeper| token(&keeper));
        rig.keeper.reject(&block_on(rig.keeper.token()).unwrap());
        assert_eq!(token(&rig.keeper), Ok(1));
        assert!(matches!(reader.join().unwrap(), Ok(0 | 1)));
    });
}

#[test]
fn a_late_rejection_causes_no_second_exchange() {
    model(true, block_on, |rig| {
        let request = |keeper: Keeper<u32>| block_on(keeper.run(async |it| *it, |&it| it == 0));
        let other = rig.spawn(request);
        assert_eq!((request(rig.keeper.clone()), other.join().unwrap()), (Ok(1), Ok(1)));
        assert_eq!(rig.exchanges(), 1);
    });
}

#[test]
fn a_waiter_cancelled_while_being_woken_strands_nobody() {
    model(false, block_on, |rig| {
        let quitter = rig.spawn(|keeper| {
            drop(Box::pin(keeper.token()).as_mut().poll(&mut Context::from_waker(Waker::noop())));
        });
        assert_eq!(token(&rig.keeper), Ok(1));
        quitter.join().unwrap();
        assert_eq!(rig.exchanges(), 1);
    });
}

#[test]
fn a_dropped_renewal_answers_every_waiter() {
    model(false, drop, |rig| {
        let other = rig.spawn(|keeper| token(&keeper));
        let failed = Err(ErrorKind::Transient);
        assert_eq!((token(&rig.keeper), other.join().unwrap()), (failed, failed));
    });
}

#[test]
fn a_panicking_renewal_answers_every_waiter() {
    loom::model(|| {
        let contain = |task| drop(catch_unwind(AssertUnwindSafe(|| block_on(task))));
        let keeper = Keeper::<u32>::builder(async |_| resume_unwind(Box::new(())));
        let keeper = keeper.runtime(Threads(contain)).build();
        assert_eq!(token(&keeper), Err(ErrorKind::Transient));
    });
}

#[test]
fn sign_out_beats_a_finishing_refresh() {
    model(true, block_on, |rig| {
        let mut changes = rig.keeper.changes();
        let refresher = rig.spawn(|keeper| block_on(keeper.refresh()).map(drop));
        block_on(rig.keeper.sign_out()).unwrap();
        assert_eq!(token(&rig.keeper), Err(ErrorKind::NeedsReauth));
        drop(refresher.join().unwrap());
        assert_eq!(token(&rig.keeper), Err(ErrorKind::NeedsReauth));
        assert_eq!(std::iter::from_fn(|| changes.try_recv()).last(), Some(Change::SignedOut));
    });
}

#[test]
fn blocking_and_async_waiters_are_both_woken() {
    model(false, block_on, |rig| {
        let blocking = rig.spawn(|keeper| *keeper.token_blocking().unwrap());
        assert_eq!((token(&rig.keeper), blocking.join().unwrap(), rig.exchanges()), (Ok(1), 1, 1));
    });
}

#[test]
fn close_returns_only_after_the_renewal() {
    model(false, block_on, |rig| {
        let caller = rig.spawn(|keeper| token(&keeper));
        block_on(rig.keeper.close()).unwrap();
        let (status, exchanges) = (rig.keeper.status(), rig.exchanges());
        assert_eq!((status.state, status.refreshed_at.is_some()), (State::Closed, exchanges == 1));
        let expected = if exchanges == 1 { Ok(1) } else { Err(ErrorKind::Usage) };
        assert_eq!(caller.join().unwrap(), expected);
    });
}

#[test]
fn a_renewal_that_starts_as_the_last_one_ends_is_run() {
    model(false, block_on, |rig| {
        assert_eq!(token(&rig.keeper), Ok(1));
        assert_eq!(*block_on(rig.keeper.refresh()).unwrap(), 2);
    });
}
