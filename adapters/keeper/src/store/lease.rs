//! A lock for a store whose server cannot tell when a holder has died.

mod losing;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_lock::MutexGuardArc;
use futures_lite::future::or;
use tokenkeeper_core::{Moment, machine::Contender};

use crate::Error;
use crate::runtime::threads::{Spawned, Threads};
use crate::runtime::{self, BoxFuture, Runtime, Task};
use crate::sync::Mutex;

const POLL: Duration = Duration::from_millis(20);

/// What a [`LeaseLock`] asks of the server, which does each atomically.
///
/// The server keeps a lease's holder and its end. The holder stays on record past the end. A store
/// must do all four, so no more will be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseCommand {
    /// If there is no holder, or it is us: record us, with a new end.
    Take,
    /// The same, and also if another's lease has ended.
    TakeOver,
    /// If we are the holder: set a new end.
    Renew,
    /// If we are the holder: forget the lease.
    Release,
}

/// What the server made of a [`LeaseCommand`]. `true` converts to `Done`, and `false` to `Refused`.
#[non_exhaustive]
pub enum LeaseReply {
    /// The command's condition did not hold, so nothing changed.
    Refused,
    /// It was carried out.
    Done,
    /// The lease was taken, and this whole record was read in the same atomic step.
    Prefetched(Vec<u8>),
    /// A take was refused, and the other holder's lease has not ended. `Refused` will do, but with
    /// this a holder keeps its lease through a server that stalls without failing.
    Held,
}

/// A lock that runs out if its holder dies. It is renewed in the background until it is dropped,
/// with no thread of its own. Use it as a [`Store::Lock`](super::Store::Lock).
pub struct LeaseLock {
    server: Arc<Server>,
    /// Set on our own threads, where ending the task at once saves waking one.
    renewer: Option<Arc<Spawned>>,
    /// The record that came with the lease, and when it goes stale.
    prefetched: Option<(Vec<u8>, Moment)>,
    /// Dropping this tells the renewer to release the lease and end.
    _alive: Option<MutexGuardArc<()>>,
}

type Sending = BoxFuture<'static, Result<LeaseReply, Error>>;
type Sender = dyn Fn(LeaseCommand, &str) -> Sending + Send + Sync;

struct Server {
    send: Box<Sender>,
    runtime: Arc<dyn Runtime>,
    holder: String,
    contender: Mutex<Contender>,
    is_released: AtomicBool,
}

impl LeaseLock {
    /// Waits for a lease of this `length`, and takes it. `send` gets each command and our name as
    /// a holder. Commands should take effect in the order in which they were sent. If a release can
    /// overtake a take that was given up on, the next holder may wait for that lease to run out.
    ///
    /// # Errors
    ///
    /// Those of `send`, or if no thread can be started.
    ///
    /// # Cancel safety
    ///
    /// Dropping this future gives up, and releases the lease if it was taken meanwhile.
    pub async fn take<F, R>(
        length: Duration,
        send: impl Fn(LeaseCommand, &str) -> F + Send + Sync + 'static,
    ) -> Result<Self, Error>
    where
        F: Future<Output = Result<R, Error>> + Send + 'static,
        R: Into<LeaseReply>,
    {
        let (mut lease, renewer) = Self::new(Server::new(Arc::new(Threads), length, send));
        lease.renewer = Some(Threads::start(renewer)?);
        lease.confirm().await.map(|()| lease)
    }

    /// [`take`](Self::take), with the clock and the tasks of `runtime`, as a test in virtual time needs.
    ///
    /// # Errors
    ///
    /// Those of `send`.
    ///
    /// # Cancel safety
    ///
    /// As for `take`.
    pub async fn take_on<F, R>(
        runtime: impl Runtime,
        length: Duration,
        send: impl Fn(LeaseCommand, &str) -> F + Send + Sync + 'static,
    ) -> Result<Self, Error>
    where
        F: Future<Output = Result<R, Error>> + Send + 'static,
        R: Into<LeaseReply>,
    {
        let (mut lease, renewer) = Self::new(Server::new(Arc::new(runtime), length, send));
        lease.server.runtime.spawn(renewer);
        lease.confirm().await.map(|()| lease)
    }

    /// A lease that is yet to be taken, and the task that will renew it.
    fn new(server: Server) -> (Self, Task) {
        let server = Arc::new(server);
        losing::note(&server);
        let latch = Arc::new(async_lock::Mutex::new(()));
        let _alive = latch.try_lock_arc();
        let lease = Self { server: Arc::clone(&server), renewer: None, prefetched: None, _alive };
        (lease, Box::pin(async move { server.renew_until(&latch).await }))
    }

    /// Makes sure that it is still held, and otherwise waits to take it anew.
    ///
    /// # Errors
    ///
    /// Those of `send`.
    pub async fn confirm(&mut self) -> Result<(), Error> {
        self.prefetched = None;
        loop {
            let interval = self.server.contender.lock().renewal_interval();
            let stale_at = self.server.runtime.now().after(interval);
            match self.server.try_take().await? {
                LeaseReply::Refused | LeaseReply::Held => {
                    runtime::sleep(&*self.server.runtime, POLL).await;
                }
                LeaseReply::Done => return Ok(()),
                LeaseReply::Prefetched(record) => {
                    self.prefetched = Some((record, stale_at));
                    return Ok(());
                }
            }
        }
    }

    /// For [`Store::prefetched`](super::Store::prefetched): the record that came with the lease.
    ///
    /// It is given once, and only within a fifth of the lease. A process that was paused for longer
    /// may have lost the lease, and must look again.
    pub fn prefetched(&mut self) -> Option<Vec<u8>> {
        let (record, stale_at) = self.prefetched.take()?;
        (!self.server.runtime.now().has_reached(stale_at)).then_some(record)
    }

    /// Lets go, and waits for the server. If that fails, the lease runs out by itself.
    pub async fn release(self) {
        if self.server.run(LeaseCommand::Release).await.is_ok() {
            self.server.is_released.store(true, Ordering::Release);
            if let Some(renewer) = &self.renewer {
                renewer.abort();
            }
        }
    }
}

impl Server {
    fn new<F, R>(
        runtime: Arc<dyn Runtime>,
        length: Duration,
        send: impl Fn(LeaseCommand, &str) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<R, Error>> + Send + 'static,
        R: Into<LeaseReply>,
    {
        Self {
            send: Box::new(move |command, holder| {
                let reply = send(command, holder);
                Box::pin(async move { reply.await.map(Into::into) })
            }),
            holder: format!("{:032x}", runtime::unique_id(&*runtime)),
            runtime,
            contender: Mutex::new(Contender::new(length)),
            is_released: AtomicBool::new(false),
        }
    }

    async fn run(&self, command: LeaseCommand) -> Result<LeaseReply, Error> {
        (self.send)(command, &self.holder).await
    }

    async fn try_take(&self) -> Result<LeaseReply, Error> {
        let may_take_over = self.contender.lock().may_take_over();
        let command = if may_take_over { LeaseCommand::TakeOver } else { LeaseCommand::Take };
        let reply = self.run(command).await;
        let now = self.runtime.now().monotonic();
        match reply {
            Ok(LeaseReply::Refused) => self.contender.lock().refused(now),
            Ok(LeaseReply::Held) => self.contender.lock().held(now),
            _ => self.contender.lock().reset(),
        }
        reply
    }

    async fn renew_until(&self, dropped: &async_lock::Mutex<()>) {
        or(async { drop(dropped.lock().await) }, self.renew()).await;
        if !self.is_released.load(Ordering::Acquire) {
            let _ = self.run(LeaseCommand::Release).await;
            self.clear_dead_holder().await;
        }
    }

    /// A lost lease shows when the lock is next confirmed, before any exchange.
    async fn renew(&self) {
        let mut delay = self.contender.lock().renewal_interval();
        loop {
            runtime::sleep(&*self.runtime, delay).await;
            delay = match self.run(LeaseCommand::Renew).await {
                Ok(_) => self.contender.lock().renewal_interval(),
                Err(_) => self.contender.lock().retry_interval(),
            };
        }
    }

    /// Ends a wait that its caller has left, so that the next caller need not begin it again.
    async fn clear_dead_holder(&self) {
        while self.contender.lock().is_unfinished() {
            let delay = self.contender.lock().retry_interval();
            runtime::sleep(&*self.runtime, delay).await;
            if !matches!(self.try_take().await, Ok(LeaseReply::Refused | LeaseReply::Held)) {
                let _ = self.run(LeaseCommand::Release).await;
            }
        }
    }
}

impl From<bool> for LeaseReply {
    fn from(is_done: bool) -> Self {
        if is_done { Self::Done } else { Self::Refused }
    }
}

impl fmt::Debug for LeaseReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Refused => "Refused",
            Self::Held => "Held",
            Self::Done => "Done",
            Self::Prefetched(_) => "Prefetched(..)",
        })
    }
}

impl fmt::Debug for LeaseLock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LeaseLock").finish_non_exhaustive()
    }
}
