//! `check_store` against a store with one likely mistake at a time.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_lite::future::block_on;
use futures_timer::Delay;
use tokenkeeper::store::{LeaseCommand, LeaseLock, Store};
use tokenkeeper::{Error, ErrorKind};
use tokenkeeper_test::check_store_holding;

const LEASE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mistake {
    None,
    LeaseNotRenewed,
    GivingUpUnlocks,
    KeyCutShort,
    EmptyIsNone,
    MissingMatchesAll,
    SaveInTwoParts,
    LimitOverflows,
    PageSkipsOne,
    DeleteUnconditional,
    PrefetchCutShort,
}

#[derive(Clone)]
struct Memory {
    mistake: Mistake,
    records: Arc<Mutex<BTreeMap<String, Vec<u8>>>>,
    locks: Arc<Mutex<BTreeMap<String, Instant>>>,
}

struct Lock(Option<(Memory, String)>);

impl Drop for Lock {
    fn drop(&mut self) {
        self.0.as_ref().map(|(store, key)| store.locks.lock().unwrap().remove(key));
    }
}

impl Memory {
    fn name(&self, key: &str) -> String {
        key.chars().take(if self.mistake == Mistake::KeyCutShort { 63 } else { 64 }).collect()
    }

    fn replace(
        &self,
        lock: &Lock,
        previous: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<(), Error> {
        let (mut records, name) =
            (self.records.lock().unwrap(), self.name(&lock.0.as_ref().unwrap().1));
        let stored = records.get(&name).map(Vec::as_slice);
        let is_excused = match self.mistake {
            Mistake::MissingMatchesAll => stored.is_none(),
            mistake => mistake == Mistake::DeleteUnconditional && new.is_none(),
        };
        if stored != previous && !is_excused {
            return Err(Error::new(ErrorKind::Store, "changed"));
        }
        records.remove(&name);
        records.extend(new.map(|bytes| (name, bytes.into())));
        Ok(())
    }
}

impl Store for Memory {
    type Lock = Lock;

    async fn lock(&self, key: &str) -> Result<Lock, Error> {
        let lock = || Lock(Some((self.clone(), key.into())));
        let early = (self.mistake == Mistake::GivingUpUnlocks).then(lock);
        let has_lapsed =
            |at: &Instant| self.mistake == Mistake::LeaseNotRenewed && at.elapsed() > LEASE;
        while !self.locks.lock().unwrap().get(key).is_none_or(has_lapsed) {
            Delay::new(Duration::from_millis(1)).await;
        }
        self.locks.lock().unwrap().insert(key.into(), Instant::now());
        Ok(early.unwrap_or_else(lock))
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let mut found = self.records.lock().unwrap().get(&self.name(key)).cloned();
        if self.mistake == Mistake::LimitOverflows {
            found.iter_mut().for_each(|bytes| bytes.truncate(limit.wrapping_add(1)));
        }
        Ok(found.filter(|bytes| !(bytes.is_empty() && self.mistake == Mistake::EmptyIsNone)))
    }

    async fn save(
        &self,
        lock: &mut Lock,
        previous: Option<&[u8]>,
        new: &[u8],
    ) -> Result<(), Error> {
        if self.mistake != Mistake::SaveInTwoParts {
            return self.replace(lock, previous, Some(new));
        }
        let half = Some(&new[..new.len() / 2]);
        self.replace(lock, previous, half)?;
        Delay::new(Duration::from_millis(5)).await;
        self.replace(lock, half, Some(new))
    }

    fn prefetched(&self, lock: &mut Lock) -> Option<Vec<u8>> {
        let most = if self.mistake == Mistake::PrefetchCutShort { 65_536 } else { usize::MAX };
        let record = self.records.lock().unwrap().get(&self.name(&lock.0.as_ref()?.1))?.clone();
        Some(record.into_iter().take(most).collect())
    }

    async fn delete(&self, lock: &mut Lock, previous: &[u8]) -> Result<(), Error> {
        self.replace(lock, Some(previous), None)
    }

    async fn list(
        &self,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<String>, Option<String>), Error> {
        let skip = usize::from(cursor.is_some() && self.mistake == Mistake::PageSkipsOne);
        let records = self.records.lock().unwrap();
        let later = records.keys().filter(|key| Some(key.as_str()) > cursor);
        let page = Vec::from_iter(later.skip(skip).take(limit).cloned());
        Ok((page.clone(), page.last().cloned()))
    }

    fn describe(&self, key: &str) -> String {
        key.into()
    }
}

#[test]
fn each_mistake_is_named() {
    let check = |mistake, duty: &str| {
        let store = Memory { mistake, records: Arc::default(), locks: Arc::default() };
        let span = if mistake == Mistake::LeaseNotRenewed { 2 * LEASE } else { Duration::ZERO };
        let said =
            block_on(check_store_holding(span, || store.clone())).err().map(|it| it.to_string());
        assert!(said.as_deref().unwrap_or("passed").contains(duty), "{mistake:?}: {said:?}");
    };
    let cases = [
        (Mistake::None, "passed"),
        (Mistake::LeaseNotRenewed, "renew its lease"),
        (Mistake::GivingUpUnlocks, "a second lock must wait"),
        (Mistake::KeyCutShort, "with many locks held"),
        (Mistake::EmptyIsNone, "an empty record"),
        (Mistake::MissingMatchesAll, "`previous` has gone"),
        (Mistake::SaveInTwoParts, "the old record or the new one"),
        (Mistake::LimitOverflows, "must load whole"),
        (Mistake::PageSkipsOne, "every account's key"),
        (Mistake::DeleteUnconditional, "a delete must fail"),
        (Mistake::PrefetchCutShort, "a prefetched record"),
    ];
    std::thread::scope(|scope| {
        cases.map(|(mistake, duty)| drop(scope.spawn(move || check(mistake, duty))))
    });
}

/// Its leases never run out.
#[derive(Clone)]
struct Leased {
    confirms: bool,
    records: Memory,
    holders: Arc<Mutex<BTreeMap<String, String>>>,
}

impl Store for Leased {
    type Lock = (LeaseLock, Lock);

    async fn lock(&self, key: &str) -> Result<Self::Lock, Error> {
        let (holders, name) = (Arc::clone(&self.holders), key.to_owned());
        let send = move |command, us: &str| {
            let mut holders = holders.lock().unwrap();
            let is_ours = holders.get(&name).is_none_or(|holder| holder == us);
            match command {
                LeaseCommand::Release if is_ours => holders.remove(&name),
                LeaseCommand::Take | LeaseCommand::TakeOver if is_ours => {
                    holders.insert(name.clone(), us.into())
                }
                _ => None,
            };
            std::future::ready(Ok(is_ours))
        };
        Ok((LeaseLock::take(LEASE, send).await?, Lock(Some((self.records.clone(), key.into())))))
    }

    async fn confirm(&self, lock: &mut Self::Lock) -> Result<(), Error> {
        if self.confirms { lock.0.confirm().await } else { Ok(()) }
    }

    async fn load(&self, key: &str, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        self.records.load(key, limit).await
    }

    async fn save(
        &self,
        lock: &mut Self::Lock,
        previous: Option<&[u8]>,
        new: &[u8],
    ) -> Result<(), Error> {
        self.records.save(&mut lock.1, previous, new).await
    }

    fn describe(&self, key: &str) -> String {
        key.into()
    }
}

#[test]
fn a_lease_store_that_does_not_confirm_is_caught() {
    let check = |confirms| {
        let records =
            Memory { mistake: Mistake::None, records: Arc::default(), locks: Arc::default() };
        let store = Leased { confirms, records, holders: Arc::default() };
        block_on(check_store_holding(Duration::ZERO, || store.clone()))
    };
    check(true).unwrap();
    assert!(check(false).unwrap_err().to_string().contains("LeaseLock::confirm"));
}
