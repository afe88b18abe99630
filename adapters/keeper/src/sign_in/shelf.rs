//! Where an account's registration is kept: in its record, or else in memory.

use async_lock::SemaphoreGuard;
use tokenkeeper_core::wire::sign_in::Registration;

use super::prepare::replaceable;
use crate::Error;
use crate::driver::{Credential, Driver, steps};
use crate::exchange::learning::Learned;
use crate::store::{self, RecordState, Transaction};
use crate::sync::Mutex;

/// It holds the store's lock, so that processes which sign in at once register one client.
pub(super) struct Shelf<'a, T: 'static> {
    driver: &'a Driver<T>,
    learned: &'a Learned,
    transaction: Option<Transaction<'a, T>>,
    _turn: Option<SemaphoreGuard<'a>>,
    /// The record's. `None` without a store, where there is no other process.
    pub sign_in: Option<u64>,
}

impl<'a, T: Credential> Shelf<'a, T> {
    pub(super) async fn open(
        driver: &'a Driver<T>,
        learned: &'a Learned,
        record: &'a Mutex<RecordState>,
    ) -> Result<Self, Error> {
        let mut shelf = Self { driver, learned, transaction: None, _turn: None, sign_in: None };
        let Some(mut transaction) = driver.transaction_with(record) else {
            return Ok(Self { _turn: Some(learned.registering.acquire().await), ..shelf });
        };
        let load = async {
            transaction.lock(None).await?;
            replaceable(steps::read(driver, &mut transaction).await)
        };
        let stored =
            store::within(driver.runtime(), driver.setup.env.policy.wait_timeout, load).await?;
        shelf.sign_in = Some(stored.map_or(0, |record| record.sign_in));
        Ok(Self { transaction: Some(transaction), ..shelf })
    }

    pub(super) fn get(&self) -> Option<Registration> {
        let stored = self.transaction.as_ref().and_then(Transaction::registration);
        self.learned.known(self.driver.account_name(), stored)
    }

    /// A damaged record is left for the sign-in to replace, which keeps a copy.
    pub(super) async fn put(&mut self, registration: Option<Registration>) -> Result<(), Error> {
        let driver = self.driver;
        let Some(transaction) = self.transaction.as_mut().filter(|it| it.has_room()) else {
            self.learned.remember(driver.account_name(), |it| it.registration = registration);
            return Ok(());
        };
        self.learned.recall(driver.account_name(), |it| it.registration = None);
        if transaction.registration() == registration {
            return Ok(());
        }
        let span = driver.setup.env.policy.store_timeout;
        store::within(driver.runtime(), span, transaction.save_registration(registration)).await
    }

    pub(super) async fn close(mut self) {
        if let Some(transaction) = &mut self.transaction {
            let span = self.driver.setup.env.policy.store_timeout;
            crate::runtime::within(self.driver.runtime(), span, transaction.unlock()).await;
        }
    }
}

/// Forgets the account's registration if it is that of `client`, or with `None` whatever it is.
pub(crate) async fn forget<T: Credential>(
    driver: &Driver<T>,
    client: Option<&Registration>,
) -> Result<(), Error> {
    let exchanger = driver.setup.exchanger.as_ref().filter(|it| it.protocol.needs_registration());
    let Some(learned) = exchanger.map(|it| &it.learned) else { return Ok(()) };
    if client.is_none() {
        *learned.first_use.lock() = None;
        learned.recall(driver.account_name(), |it| it.demands = Default::default());
    }
    let record = Mutex::default();
    let mut shelf = Shelf::open(driver, learned, &record).await?;
    let is_meant = shelf.get().is_some_and(|kept| client.is_none_or(|it| it.is_same_client(&kept)));
    let result = if is_meant { shelf.put(None).await } else { Ok(()) };
    shelf.close().await;
    result
}
