//! Streams of changes. The keeper never runs a user's code to deliver one.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::{fmt, future::poll_fn};

use crate::Change;
use crate::sync::watched::Mutex;

const CAPACITY: usize = 64;
const ACCOUNTS_CAPACITY: usize = 1 << 16;

/// A keeper's news, in order, from [`Keeper::changes`](crate::Keeper::changes).
///
/// The keeper never runs your code to deliver one, so a listener may call it freely. A listener
/// that falls 64 changes behind loses the oldest.
///
/// ```
/// # async fn example(keeper: tokenkeeper::Keeper) -> Result<(), tokenkeeper::Error> {
/// let mut changes = keeper.changes();
/// while let Some(change) = changes.recv().await {
///     println!("{change:?}");
/// }
/// # Ok(()) }
/// ```
pub struct Changes(Receiver<Change>);

/// The news of all accounts, in order, from [`Accounts::changes`](crate::Accounts::changes).
///
/// No sign-in, sign-out or need for one is ever lost, so keep reading, or drop this. A listener
/// that falls 65,536 changes behind misses the others until it catches up.
///
/// ```
/// # async fn example(accounts: tokenkeeper::Accounts) {
/// let mut changes = accounts.changes();
/// while let Some((account, change)) = changes.recv().await {
///     if let tokenkeeper::Change::NeedsReauth(_) = change {
///         println!("{account} must reconnect");
///     }
/// }
/// # }
/// ```
pub struct AccountChanges(Receiver<(Arc<str>, Change)>);

struct Receiver<M>(Arc<Mutex<Channel<M>>>);

struct Channel<M> {
    queue: VecDeque<M>,
    waker: Option<Waker>,
    ended: bool,
}

/// The keeper's end. Dropping it ends the stream.
pub(crate) struct Subscriber<M = Change>(Weak<Mutex<Channel<M>>>);

impl Changes {
    pub(crate) fn new() -> (Self, Subscriber) {
        let (receiver, subscriber) = Receiver::new();
        (Self(receiver), subscriber)
    }

    /// The next change; `None` once the keeper is closed or dropped.
    ///
    /// # Cancel safety
    ///
    /// Dropping this future loses no change.
    pub async fn recv(&mut self) -> Option<Change> {
        poll_fn(|cx| self.0.poll(cx)).await
    }

    /// [`recv`](Self::recv) for blocking code.
    #[cfg(not(target_family = "wasm"))]
    pub fn recv_blocking(&mut self) -> Option<Change> {
        crate::keeper::blocking::block_on(self.recv())
    }

    /// The next change, if there is one already.
    pub fn try_recv(&mut self) -> Option<Change> {
        self.0.pop()
    }
}

impl AccountChanges {
    pub(crate) fn new() -> (Self, Subscriber<(Arc<str>, Change)>) {
        let (receiver, subscriber) = Receiver::new();
        (Self(receiver), subscriber)
    }

    /// The next account's key and its change; `None` once the accounts are closed or dropped.
    ///
    /// # Cancel safety
    ///
    /// Dropping this future loses no change.
    pub async fn recv(&mut self) -> Option<(String, Change)> {
        poll_fn(|cx| self.0.poll(cx)).await.map(|(key, change)| (key.to_string(), change))
    }

    /// [`recv`](Self::recv) for blocking code.
    #[cfg(not(target_family = "wasm"))]
    pub fn recv_blocking(&mut self) -> Option<(String, Change)> {
        crate::keeper::blocking::block_on(self.recv())
    }

    /// The next change, if there is one already.
    pub fn try_recv(&mut self) -> Option<(String, Change)> {
        self.0.pop().map(|(key, change)| (key.to_string(), change))
    }
}

impl<M> Receiver<M> {
    fn new() -> (Self, Subscriber<M>) {
        let channel = Channel { queue: VecDeque::new(), waker: None, ended: false };
        let channel = Arc::new(Mutex::new(channel));
        let subscriber = Subscriber(Arc::downgrade(&channel));
        (Self(channel), subscriber)
    }

    fn pop(&self) -> Option<M> {
        self.0.lock().queue.pop_front()
    }

    fn poll(&self, cx: &Context<'_>) -> Poll<Option<M>> {
        let mut channel = self.0.lock();
        if channel.queue.is_empty() && !channel.ended {
            channel.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(channel.queue.pop_front())
    }
}

impl<M> Subscriber<M> {
    pub(crate) fn is_alive(&self) -> bool {
        self.0.strong_count() > 0
    }

    /// Returns whom to wake, once the keeper's lock has been let go.
    fn change(&self, change: impl FnOnce(&mut Channel<M>)) -> Option<Waker> {
        let channel = self.0.upgrade()?;
        let mut channel = channel.lock();
        change(&mut channel);
        channel.waker.take()
    }
}

impl Subscriber {
    pub(crate) fn post(&self, change: &Change) -> Option<Waker> {
        self.change(|Channel { queue, .. }| {
            if queue.len() == CAPACITY {
                queue.pop_front();
            }
            queue.push_back(change.clone());
        })
    }
}

impl Subscriber<(Arc<str>, Change)> {
    pub(crate) fn post_for(&self, account: &Arc<str>, change: &Change) -> Option<Waker> {
        let is_routine = matches!(change, Change::Refreshed | Change::Failed(_) | Change::Saved);
        self.change(|Channel { queue, .. }| {
            if !is_routine || queue.len() < ACCOUNTS_CAPACITY {
                queue.push_back((Arc::clone(account), change.clone()));
            }
        })
    }
}

impl<M> Drop for Subscriber<M> {
    fn drop(&mut self) {
        if let Some(waker) = self.change(|channel| channel.ended = true) {
            waker.wake();
        }
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}

impl fmt::Debug for AccountChanges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccountChanges").finish_non_exhaustive()
    }
}
