//! A keeper around a closure, with no HTTP and no tokio.
#![cfg(not(tokenkeeper_loom))]

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::Duration;

use futures_lite::future::{block_on, poll_once};
use tokenkeeper::runtime::{Moment, Runtime, Task};
use tokenkeeper::{Change, ErrorKind, Issued, Keeper, KeeperBuilder, Refresh, State};
use tokenkeeper_test::Clock;

const HOUR: Duration = Duration::from_secs(3600);

fn next(refresh: &Refresh<u32>) -> Issued<u32> {
    Issued::new(refresh.previous().map_or(1, |previous| previous + 1)).expires_in(HOUR)
}

fn counting() -> KeeperBuilder<u32> {
    Keeper::builder(async |refresh| Ok(next(&refresh)))
}

fn on_smol(task: Task) {
    smol::spawn(task).detach();
}

/// Tasks that run only when the test says so.
#[derive(Clone, Default)]
struct Queue(Arc<Mutex<Vec<Task>>>);

impl Queue {
    fn spawner(&self) -> impl Fn(Task) + use<> {
        let queue = self.clone();
        move |task| queue.0.lock().unwrap().push(task)
    }

    fn take(&self) -> Vec<Task> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

#[test]
fn a_thousand_smol_tasks_and_some_threads_share_one_refresh() {
    let keeper = counting().runtime(on_smol).build();
    let ask = |keeper: Keeper<u32>| smol::spawn(async move { *keeper.token().await.unwrap() });
    let tasks: Vec<_> = std::iter::repeat_n(keeper.clone(), 1000).map(ask).collect();
    std::thread::scope(|scope| {
        (0..8).for_each(|_| drop(scope.spawn(|| assert_eq!(*keeper.token_blocking().unwrap(), 1))));
    });
    assert!(tasks.into_iter().all(|task| block_on(task) == 1));
}

#[test]
fn run_repeats_a_rejected_operation_once() {
    let keeper = counting().seed(Issued::new(1)).build();
    assert_eq!(block_on(keeper.run(async |token| *token, |&seen| seen == 1)), Ok(2));
    let mut seen = Vec::new();
    keeper.run_blocking(|token| seen.push(*token), |()| true).unwrap();
    assert_eq!(seen, [2, 3]);
}

#[test]
fn a_refresher_that_calls_its_own_keeper_gets_an_error() {
    static ASYNC: OnceLock<Keeper<u32>> = OnceLock::new();
    static BLOCKING: OnceLock<Keeper<u32>> = OnceLock::new();
    let with_await = Keeper::builder(async |_| Ok(Issued::new(*ASYNC.wait().token().await?)));
    let with_block =
        Keeper::builder_blocking(|_| Ok(Issued::new(*BLOCKING.wait().token_blocking()?)));
    for (cell, builder) in [(&ASYNC, with_await), (&BLOCKING, with_block)] {
        let error = cell.get_or_init(|| builder.build()).token_blocking().unwrap_err();
        assert!(error.kind() == ErrorKind::Misconfigured && error.message().contains("itself"));
    }
}

#[test]
fn a_panicking_refresher_fails_its_waiters_and_the_keeper_lives() {
    let calls = AtomicU32::new(0);
    let keeper = Keeper::builder_blocking(move |refresh| {
        assert_ne!(calls.fetch_add(1, SeqCst), 0, "the first call panics");
        Ok(next(&refresh))
    });
    let keeper = keeper.build();
    assert_eq!(keeper.token_blocking().unwrap_err().kind(), ErrorKind::Transient);
    assert_eq!(*keeper.refresh_blocking().unwrap(), 1);
}

#[test]
fn a_runtime_that_drops_the_renewal_fails_its_waiters() {
    let keeper = counting().runtime(drop::<Task>).build();
    assert!(keeper.token_blocking().unwrap_err().message().contains("shut down"));
}

#[test]
fn a_blocked_thread_keeps_its_deadline_though_the_runtime_stands_still() {
    let queue = Queue::default();
    let keeper = counting().runtime(queue.spawner()).policy(|it| it.wait_timeout = Duration::ZERO);
    assert!(keeper.build().token_blocking().unwrap_err().message().contains("gave up"));
    drop(queue.take());
}

#[test]
fn an_idle_keeper_has_no_task() {
    let queue = Queue::default();
    let keeper = counting().runtime(queue.spawner()).build();
    assert!(queue.take().is_empty());
    assert!(block_on(poll_once(keeper.token())).is_none());
    let [task] = queue.take().try_into().ok().unwrap();
    block_on(task);
    assert_eq!((*keeper.token_blocking().unwrap(), queue.take().len()), (1, 0));
}

#[test]
fn dropping_the_last_blocking_handle_waits_for_the_renewal() {
    let (done, (entered, has_entered), (go, may_go)) =
        (Arc::new(AtomicU32::new(0)), mpsc::channel(), mpsc::channel());
    let (count, may_go) = (done.clone(), Mutex::new(may_go));
    let keeper = Keeper::builder_blocking(move |refresh| {
        entered.send(()).unwrap();
        may_go.lock().unwrap().recv().unwrap();
        count.fetch_add(1, SeqCst);
        Ok(next(&refresh))
    });
    let seed = Issued::new(1).refresh_in(Duration::ZERO);
    let keeper = keeper.seed(seed).policy(|it| it.min_refresh_gap = Duration::ZERO).build();
    assert_eq!(*keeper.token_blocking().unwrap(), 1);
    has_entered.recv().unwrap();
    drop(keeper.clone());

    let dropper = std::thread::spawn(move || {
        drop(keeper);
        done.load(SeqCst)
    });
    go.send(()).unwrap();
    assert_eq!(dropper.join().unwrap(), 1);
}

#[test]
fn a_blocking_refresher_that_outlasts_its_deadline_is_not_overlapped() {
    let (clock, busy) = (Clock::default(), Mutex::new(()));
    let ((entered, has_entered), (go, may_go)) = (mpsc::channel(), mpsc::channel::<()>());
    let may_go = Mutex::new(may_go);
    let keeper = Keeper::builder_blocking(move |refresh| {
        let _alone = busy.try_lock().expect("two calls overlap");
        entered.send(()).unwrap();
        may_go.lock().unwrap().recv().unwrap_err();
        Ok(next(&refresh))
    });
    let keeper = keeper.runtime(clock.runtime(on_smol)).policy(|it| it.quick_retries = 0).build();
    let mut changes = keeper.changes();
    assert!(block_on(poll_once(keeper.token())).is_none());
    has_entered.recv().unwrap();
    clock.advance(HOUR);
    assert!(matches!(changes.recv_blocking(), Some(Change::Failed(_))));

    let mut second = Box::pin(keeper.refresh());
    assert!(block_on(poll_once(&mut second)).is_none());
    drop(go);
    assert_eq!(*block_on(second).unwrap(), 1);
}

#[test]
fn keep_warm_refreshes_an_idle_keeper_and_ends_with_it() {
    let (clock, queue) = (Clock::default(), Queue::default());
    let keeper = counting().seed(Issued::new(1).expires_in(HOUR));
    let keeper = keeper.runtime(clock.runtime(queue.spawner())).build();
    let mut warm = Box::pin(keeper.keep_warm());
    for _ in 0..3 * 3600 {
        clock.advance(Duration::from_secs(1));
        assert!(block_on(poll_once(&mut warm)).is_none());
        queue.take().into_iter().for_each(block_on);
        assert_eq!(keeper.status().state, State::Valid);
    }
    assert_eq!(*keeper.token_blocking().unwrap(), 4);
    drop(keeper);
    block_on(warm);
}

#[test]
fn a_slow_listener_keeps_the_newest_changes() {
    let keeper = counting().needs_sign_in().build();
    let mut changes = keeper.changes();
    (0..100).for_each(|n| keeper.sign_in_blocking(Issued::new(n)).unwrap());
    keeper.sign_out_blocking().unwrap();
    assert_eq!(keeper.token_blocking().unwrap_err().kind(), ErrorKind::NeedsReauth);
    drop(keeper);
    let heard = Vec::from_iter(std::iter::from_fn(|| changes.recv_blocking()));
    assert_eq!((heard.len(), heard.last()), (64, Some(&Change::SignedOut)));
}

#[test]
fn changes_end_on_close_whenever_they_were_asked_for() {
    let keeper = counting().build();
    let before = keeper.changes();
    keeper.close_blocking().unwrap();
    for mut changes in [before, keeper.changes()] {
        assert_eq!(block_on(poll_once(changes.recv())), Some(None));
    }
}

#[test]
fn a_runtime_that_has_only_its_own_clock_decides_when_a_token_ends() {
    struct Ahead(Clock);
    impl Runtime for Ahead {
        fn spawn(&self, task: Task) {
            on_smol(task);
        }

        // So far ahead that, by the system's clocks, no token would ever be near its end.
        fn now(&self) -> Moment {
            self.0.now().after(HOUR * 24 * 365 * 100)
        }
    }
    let clock = Clock::default();
    let keeper = counting().runtime(Ahead(clock.clone())).build();
    assert_eq!(*block_on(keeper.token()).unwrap(), 1);
    clock.advance(HOUR);
    assert_eq!(*block_on(keeper.token()).unwrap(), 2);
}
