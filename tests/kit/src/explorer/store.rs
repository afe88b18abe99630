use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::task::{Poll, Waker};

use tokenkeeper::{Error, ErrorKind, store::Store};

use super::World;
use crate::lock;

/// A [`World`]'s store. Each lock, load and save is an event, and can fail.
#[derive(Clone, Debug)]
pub struct SimulatedStore(pub(super) World);

/// A [`SimulatedStore`]'s lock.
#[derive(Debug)]
pub struct SimulatedLock(World, String);

#[derive(Default)]
pub(super) struct StoreState {
    records: BTreeMap<String, Vec<u8>>,
    locked: BTreeSet<String>,
    waiting: Vec<Waker>,
}

impl Store for SimulatedStore {
    type Lock = SimulatedLock;

    async fn lock(&self, key: &str) -> Result<SimulatedLock, Error> {
        self.0.try_event("the store's lock is asked for").await?;
        poll_fn(|cx| {
            let mut stored = lock(&self.0.stored);
            if stored.locked.insert(key.into()) {
                return Poll::Ready(Ok(SimulatedLock(self.0.clone(), key.into())));
            }
            stored.waiting.push(cx.waker().clone());
            Poll::Pending
        })
        .await
    }

    async fn load(&self, key: &str, _limit: usize) -> Result<Option<Vec<u8>>, Error> {
        self.0.try_event("the store is read").await?;
        Ok(lock(&self.0.stored).records.get(key).cloned())
    }

    async fn save(
        &self,
        held: &mut SimulatedLock,
        previous: Option<&[u8]>,
        record: &[u8],
    ) -> Result<(), Error> {
        self.0.try_event("the store is written").await?;
        let records = &mut lock(&self.0.stored).records;
        if records.get(&held.1).map(Vec::as_slice) != previous {
            return Err(Error::new(ErrorKind::Store, "the record has changed"));
        }
        records.insert(held.1.clone(), record.into());
        Ok(())
    }

    fn describe(&self, key: &str) -> String {
        format!("simulated record {key}")
    }
}

impl Drop for SimulatedLock {
    fn drop(&mut self) {
        let mut stored = lock(&self.0.stored);
        stored.locked.remove(&self.1);
        stored.waiting.drain(..).for_each(Waker::wake);
    }
}
