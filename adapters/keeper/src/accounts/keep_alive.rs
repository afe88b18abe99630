//! Rounds of keep-alive. Which account is due is the core's decision.

use std::collections::HashSet;
use std::sync::{Arc, atomic::Ordering};
use std::{fmt, time::Duration};

use tokenkeeper_core::machine::Event;

use super::{Accounts, Inner, StoredAccount, listing::Depth};
use crate::driver::waiting::{ask, ask_for_completion};
use crate::driver::{Account, Credential, Driver};
use crate::runtime::{self, MaybeSend};
use crate::{Error, ErrorKind};

const PAGE: usize = 1000;
const MAX_AT_ONCE: usize = 16;

/// What one [round of keep-alive](Accounts::keep_alive_round) has done. It names each account by
/// your key, or by its [hash](StoredAccount::hash) if that is all that is known.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct KeepAliveReport {
    /// Those that this round has refreshed.
    pub refreshed: Vec<String>,
    /// Those that were due, and whose refresh or save has failed.
    pub failed: Vec<(String, Error)>,
    /// Those that may be due and were not tried, as when their record cannot be read.
    pub passed_over: Vec<(String, Error)>,
    /// How many needed nothing: they are in use, another host was first, or nobody is signed in.
    pub not_due: usize,
}

enum Outcome {
    Refreshed,
    Failed(Error),
    PassedOver(Error),
    NotDue,
}

/// # Keeping idle accounts alive
impl<T: Send + Sync + 'static> Accounts<T> {
    /// A future to spawn, which refreshes each stored account before it has been idle for
    /// `max_idle`. Pass the time after which your provider ends an unused refresh token.
    ///
    /// An account is due after about half of that. These refreshes go a few at a time and after all
    /// others, and each happens once however many hosts run this. A failure is tried again in the
    /// next round. It holds the accounts weakly, and ends when they are closed or dropped.
    pub fn keep_alive(&self, max_idle: Duration) -> impl Future<Output = ()> + MaybeSend + use<T> {
        let weak = Arc::downgrade(&self.0);
        let runtime = Arc::clone(&self.0.setup.env.runtime);
        async move {
            while let Some(accounts) = weak.upgrade().map(Self).filter(|it| !it.is_closed()) {
                if let Err(error) = accounts.keep_alive_once(max_idle).await {
                    tracing::warn!(%error, "a round of keep-alive was cut short");
                }
                drop(accounts);
                runtime::sleep(&*runtime, gap(max_idle)).await;
            }
        }
    }

    /// One round of [`keep_alive`](Self::keep_alive), for a scheduler of your own. Run it at least
    /// ten times in each `max_idle`. It ends early if the accounts are closed.
    ///
    /// # Errors
    ///
    /// If the store cannot list, or has records of which none can be read.
    pub async fn keep_alive_round(&self, max_idle: Duration) -> Result<KeepAliveReport, Error> {
        let env = &self.0.setup.env;
        // Any more than there are slots would only queue, and could time out there.
        let at_once = env.policy.max_concurrent_exchanges.clamp(1, MAX_AT_ONCE);
        let mut report = KeepAliveReport::default();
        let mut has_read = false;
        // An account may be on two pages.
        let mut seen = HashSet::new();
        let mut cursor = None;
        loop {
            let page = self.page(cursor.as_deref(), PAGE, Depth::Times).await?;
            let mut due = Vec::new();
            for account in page.accounts.iter().filter(|it| seen.insert(it.short_hash())) {
                has_read |= account.error().is_none();
                match account.error() {
                    Some(error) => report.add(account, Outcome::PassedOver(error.clone())),
                    None if account.record.needs_keep_alive(env.runtime.now(), max_idle) => {
                        due.push(account);
                    }
                    None => report.add(account, Outcome::NotDue),
                }
            }
            for group in due.chunks(at_once) {
                if self.is_closed() {
                    return Ok(report);
                }
                let work = group.iter().map(|it| self.keep_one_alive(it, max_idle));
                for (account, outcome) in group.iter().zip(runtime::join_all(work).await) {
                    report.add(account, outcome);
                }
            }
            let Some(next) = page.next else { break };
            cursor = Some(next);
        }
        match report.passed_over.first() {
            Some((_, error)) if !has_read => return Err(error.clone()),
            Some((_, error)) => tracing::warn!(%error, "keep-alive has passed over some accounts"),
            None => {}
        }
        Ok(report)
    }

    /// [`keep_alive_round`](Self::keep_alive_round), without its report. Prefer that.
    ///
    /// # Errors
    ///
    /// The same.
    pub async fn keep_alive_once(&self, max_idle: Duration) -> Result<(), Error> {
        self.keep_alive_round(max_idle).await.map(drop)
    }

    async fn keep_one_alive(&self, account: &StoredAccount, max_idle: Duration) -> Outcome {
        let Inner { setup, resolve, table, .. } = &*self.0;
        match &account.key {
            Some(key) => {
                let was_in_memory = table.lock().last_use(key).is_some();
                let keeper = self.get(key);
                let our_use = table.lock().last_use(key);
                let outcome = run(&keeper.driver, max_idle).await;
                drop(keeper);
                if !was_in_memory && table.lock().last_use(key) == our_use {
                    self.evict(key);
                }
                outcome
            }
            // Only a refresher that is the same for all can do without the name.
            None if setup.exchanger.is_some() && resolve.is_none() => {
                let account = Account::Hashed(account.hash.as_str().into());
                let driver = Driver::start(setup.for_another(), account, None);
                table.lock().insert_unnamed(&driver);
                run(&driver, max_idle).await
            }
            None => {
                let message =
                    "its record does not have its key, which its refresh needs; use it once";
                Outcome::PassedOver(Error::new(ErrorKind::Usage, message))
            }
        }
    }
}

impl KeepAliveReport {
    fn add(&mut self, account: &StoredAccount, outcome: Outcome) {
        let name = || account.key().unwrap_or(account.hash()).to_owned();
        match outcome {
            Outcome::Refreshed => self.refreshed.push(name()),
            Outcome::Failed(error) => self.failed.push((name(), error)),
            Outcome::PassedOver(error) => self.passed_over.push((name(), error)),
            Outcome::NotDue => self.not_due += 1,
        }
    }
}

/// A key may be a caller's token.
impl fmt::Debug for KeepAliveReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeepAliveReport")
            .field("refreshed", &self.refreshed.len())
            .field("failed", &self.failed.len())
            .field("passed_over", &self.passed_over.len())
            .field("not_due", &self.not_due)
            .finish()
    }
}

/// Accounts fall due over a tenth of `max_idle`, so that spreads them over ten rounds or more.
fn gap(max_idle: Duration) -> Duration {
    (max_idle / 100).clamp(Duration::from_millis(100), Duration::from_secs(3600))
}

async fn run<T: Credential>(driver: &Arc<Driver<T>>, max_idle: Duration) -> Outcome {
    ask(driver, Event::Load).await;
    let driver = driver.current();
    let exchanges = driver.exchanges.load(Ordering::Relaxed);
    let ended = ask_for_completion(driver, Event::KeepAlive(max_idle)).await;
    let now = driver.runtime().now();
    let state = driver.state.lock();
    match ended.err().or(state.machine.status(now).error) {
        Some(error) => Outcome::Failed(error),
        None if driver.exchanges.load(Ordering::Relaxed) != exchanges => Outcome::Refreshed,
        None if state.machine.record().needs_keep_alive(now, max_idle) => {
            Outcome::Failed(Error::new(ErrorKind::Transient, "its refresh was cut short"))
        }
        None => Outcome::NotDue,
    }
}
