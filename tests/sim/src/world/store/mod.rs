//! The store: its server, and one process's connection to that.

mod records;

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use tokenkeeper::store::{self, LeaseCommand, LeaseLock};
use tokenkeeper::{Error, ErrorKind};

pub use records::{Records, account_name, encryption_key};

use super::{ProcessRuntime, State, World};
use crate::history::Trouble;
use crate::plan::Feature;

/// The longest that an acknowledgement is late.
const SLOWEST_ACK: Duration = Duration::from_secs(15);
/// So that a crowd takes several pages.
const PAGE: usize = 25;

#[derive(Clone)]
pub struct Store(pub ProcessRuntime);

pub struct Lock {
    key: String,
    held: Held,
}

enum Held {
    /// Like a file's lock, it comes free the moment that it is dropped.
    Local {
        _guard: Guard,
    },
    Lease(LeaseLock),
}

struct Guard(World, String);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    Write,
}

impl Store {
    /// Runs a command on the server, after all that this process has sent before.
    fn run<R: Send + 'static, F>(
        &self,
        access: Access,
        command: F,
    ) -> impl Future<Output = Result<R, Error>> + use<R, F>
    where
        F: FnOnce(&mut State) -> Result<R, Error> + Send + 'static,
    {
        let ProcessRuntime { world, life } = &self.0;
        let (life, mut state) = (*life, world.state());
        let process = state.history.lives[life].process;
        let hits = move |it: &Trouble| it.hits_store_of(process);
        let is_sent = state.is_alive(life);
        let (now, delay) =
            (state.stamp().time, state.latency() + state.held_by(Feature::StoreHangs, hits));
        let arrival = state.records.last_arrival.entry(life).or_default();
        *arrival = (now + delay).max(*arrival);
        let delay = *arrival - now;
        drop(state);
        world.remote(delay, move |state| {
            let mut delay = state.latency();
            if !is_sent || state.trouble(Feature::StoreDown, hits).is_some() {
                return (Err(failure("connection refused")), delay);
            }
            let mut result = command(state);
            if access == Access::Write {
                let slow = state.trouble(Feature::SlowAck, hits);
                delay += slow.map_or(Duration::ZERO, |it| (it.span / 8).min(SLOWEST_ACK));
                if state.trouble(Feature::LostAck, hits).is_some() {
                    result = Err(failure("connection reset"));
                }
            }
            (result, delay)
        })
    }

    async fn lock_locally(&self, key: &str) -> Result<Guard, Error> {
        self.run(Access::Read, |_| Ok(())).await?;
        poll_fn(|cx| {
            let records = &mut self.0.world.state().records;
            if records.locked.insert(key.into()) {
                return Poll::Ready(Ok(Guard(self.0.world.clone(), key.into())));
            }
            records.waiting.push(cx.waker().clone());
            Poll::Pending
        })
        .await
    }

    async fn lease(&self, key: &str) -> Result<LeaseLock, Error> {
        let length = self.0.world.state().history.plan.lease();
        let (store, key, life) = (self.clone(), key.to_owned(), self.0.life);
        let send = move |command: LeaseCommand, holder: &str| {
            let (key, holder) = (key.clone(), holder.to_owned());
            store.run(Access::Write, move |state| Ok(state.lease(life, &key, command, holder)))
        };
        LeaseLock::take_on(self.0.clone(), length, send).await
    }
}

impl store::Store for Store {
    type Lock = Lock;

    async fn lock(&self, key: &str) -> Result<Lock, Error> {
        let is_lease = self.0.world.state().has(Feature::Lease);
        let held = match is_lease {
            true => Held::Lease(self.lease(key).await?),
            false => Held::Local { _guard: self.lock_locally(key).await? },
        };
        Ok(Lock { key: key.into(), held })
    }

    async fn confirm(&self, lock: &mut Lock) -> Result<(), Error> {
        if let Held::Lease(lease) = &mut lock.held { lease.confirm().await } else { Ok(()) }
    }

    fn prefetched(&self, lock: &mut Lock) -> Option<Vec<u8>> {
        if let Held::Lease(lease) = &mut lock.held { lease.prefetched() } else { None }
    }

    async fn unlock(&self, lock: Lock) {
        match lock.held {
            Held::Lease(lease) => lease.release().await,
            local => {
                drop(local);
                let _ = self.run(Access::Write, |_| Ok(())).await;
            }
        }
    }

    async fn load(&self, key: &str, _limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let key = key.to_owned();
        self.run(Access::Read, move |state| state.load(&key)).await
    }

    async fn save(
        &self,
        lock: &mut Lock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        let (life, key) = (self.0.life, lock.key.clone());
        let (previous, record) = (previous.map(Vec::from), record.to_vec());
        let save = move |state: &mut State| {
            if state.records.get(&key) != previous.as_ref() {
                return Err(failure("someone else has changed the record"));
            }
            state.write(Some(life), &key, record);
            Ok(())
        };
        self.run(Access::Write, save).await
    }

    async fn delete(&self, lock: &mut Lock, previous: &[u8]) -> Result<(), Error> {
        let (life, key, previous) = (self.0.life, lock.key.clone(), previous.to_vec());
        let delete = move |state: &mut State| {
            if state.records.get(&key) != Some(&previous) {
                return Err(failure("someone else has changed the record"));
            }
            state.delete(life, &key);
            Ok(())
        };
        self.run(Access::Write, delete).await
    }

    async fn list(
        &self,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<String>, Option<String>), Error> {
        let cursor = cursor.unwrap_or_default().to_owned();
        self.run(Access::Read, move |state| Ok(state.records.page(&cursor, limit.min(PAGE)))).await
    }

    fn describe(&self, _: &str) -> String {
        "the store".into()
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let records = &mut self.0.state().records;
        records.locked.remove(&self.1);
        records.waiting.drain(..).for_each(std::task::Waker::wake);
    }
}

fn failure(message: &str) -> Error {
    Error::new(ErrorKind::Store, message)
}
