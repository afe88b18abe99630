//! What is learned while a program runs: a resource's issuer, a client there, and what the API demands.
#![cfg_attr(target_family = "wasm", allow(dead_code))]

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_lock::Semaphore;
use tokenkeeper_core::machine::DiscoverySchedule;
use tokenkeeper_core::wire::Protocol;
use tokenkeeper_core::wire::sign_in::{Demands, Registration, ResourceDiscovery, ResourceMetadata};

use super::discovery::id;
use super::{Exchanger, as_reply};
use crate::driver::refresher::Registrar;
use crate::sync::Mutex;
use crate::{Error, ErrorKind, Refresh, Reply, Tokens, runtime};

/// Past so many they are forgotten, which costs each one more challenge.
const MAX_ACCOUNTS: usize = 1 << 16;

pub(crate) struct Learned {
    accounts: Mutex<HashMap<Option<String>, Memory>>,
    /// Until it is set, a successful reply takes no lock.
    has_demands: AtomicBool,
    /// The user's own client, at the first issuer that any account has used it with.
    pub first_use: Mutex<Option<Registration>>,
    resource: Mutex<Answer>,
    /// Held by whoever is asking the resource.
    turn: Semaphore,
    /// In place of a store's lock.
    pub registering: Semaphore,
}

/// What is remembered for one account.
#[derive(Default)]
pub(crate) struct Memory {
    pub demands: Demands,
    /// Where no record can keep it.
    pub registration: Option<Registration>,
    /// The last sign-in that listened on the registered port.
    #[cfg(not(target_family = "wasm"))]
    pub listening: Option<crate::sign_in::Waiting>,
}

#[derive(Default)]
struct Answer {
    schedule: DiscoverySchedule,
    latest: Option<Result<ResourceMetadata, Error>>,
}

impl Learned {
    pub(super) fn new() -> Self {
        Self {
            accounts: Mutex::default(),
            has_demands: AtomicBool::new(false),
            first_use: Mutex::default(),
            resource: Mutex::default(),
            turn: Semaphore::new(1),
            registering: Semaphore::new(1),
        }
    }

    /// `None` if nothing is remembered for the account.
    pub(crate) fn recall<R>(
        &self,
        account: Option<&str>,
        read: impl FnOnce(&mut Memory) -> R,
    ) -> Option<R> {
        self.accounts.lock().get_mut(&account.map(String::from)).map(read)
    }

    pub(crate) fn remember<R>(
        &self,
        account: Option<&str>,
        change: impl FnOnce(&mut Memory) -> R,
    ) -> R {
        let mut accounts = self.accounts.lock();
        if accounts.len() >= MAX_ACCOUNTS {
            accounts.clear();
        }
        change(accounts.entry(account.map(String::from)).or_default())
    }

    pub(crate) fn demands(&self, account: Option<&str>) -> Demands {
        self.recall(account, |memory| memory.demands.clone()).unwrap_or_default()
    }

    /// The account's registration, given the one that its record has.
    pub(crate) fn known(
        &self,
        account: Option<&str>,
        stored: Option<Registration>,
    ) -> Option<Registration> {
        let remembered = || self.recall(account, |memory| memory.registration.clone())?;
        stored.or_else(remembered).or_else(|| self.first_use.lock().clone())
    }

    /// Notes the issuer of a client that the user has given.
    pub(crate) fn used(&self, registration: &Registration) {
        if !registration.is_dynamic() {
            self.first_use.lock().get_or_insert_with(|| registration.clone());
        }
    }

    pub(crate) fn doubt_resource(&self, account: Option<&str>) {
        self.resource.lock().schedule.doubt(id(account));
    }
}

/// The API's replies.
impl Exchanger {
    #[inline]
    pub(crate) fn may_heed(&self, reply: &Reply<'_>) -> bool {
        reply.status().is_client_error() || self.learned.has_demands.load(Ordering::Relaxed)
    }

    /// Returns whether the API wants a token that it was not given.
    #[cold]
    pub(crate) fn heed(&self, account: Option<&str>, reply: &Reply<'_>) -> bool {
        let learned = &self.learned;
        let now = self.runtime.now();
        let hear = |memory: &mut Memory| memory.demands.heard(reply, now);
        let wants_token = if Demands::begin_with(&self.protocol, reply) {
            learned.has_demands.store(true, Ordering::Relaxed);
            learned.remember(account, hear)
        } else {
            learned.recall(account, hear).unwrap_or(false)
        };
        if wants_token {
            learned.doubt_resource(account);
        }
        wants_token
    }
}

/// The way from a resource to a token endpoint.
impl Exchanger {
    /// The protocol for an exchange, at the right issuer and as the right client.
    pub(super) async fn for_exchange(
        self: &Arc<Self>,
        refresh: &Refresh<Tokens>,
    ) -> Result<Protocol, Error> {
        let account = refresh.account();
        let own = refresh.previous().and_then(Registration::of);
        if let Some(own) = own.filter(|_| !self.protocol.is_self_service()) {
            if self.has_left(account, own.issuer()).await {
                return Err(Registration::moved());
            }
            return self.as_client(account, own).await;
        }
        let known = self.learned.known(account, refresh.registration.as_deref().or(own).cloned());
        let protocol = match (self.issuer_for(account, known.as_ref()).await, own) {
            (Ok(found), _) => {
                let client = Registration::choose(&found, known.as_ref())?
                    .ok_or_else(Registration::missing)?;
                self.learned.used(&client);
                client.apply(&found)
            }
            // The last token's issuer can do without the resource's metadata.
            (Err(error), Some(own)) if error.kind() == ErrorKind::Transient => {
                self.as_client(account, own).await.map_err(|_| error)?
            }
            (Err(error), _) => return Err(error),
        };
        Ok(match protocol.is_self_service() {
            true => self.learned.demands(account).apply(&protocol, refresh.previous()),
            false => protocol,
        })
    }

    /// The protocol with the endpoints of the issuer that a new sign-in would go to.
    pub(crate) async fn issuer_for(
        self: &Arc<Self>,
        account: Option<&str>,
        known: Option<&Registration>,
    ) -> Result<Arc<Protocol>, Error> {
        match self.resource_metadata(account).await {
            Some(metadata) => {
                self.discover_at(account, metadata?.locate(&self.protocol, known)?).await
            }
            None => self.with_endpoints(account).await,
        }
    }

    /// The protocol whose calls go to the issuer of `client`, whatever the resource names now.
    pub(crate) async fn as_client(
        self: &Arc<Self>,
        account: Option<&str>,
        client: &Registration,
    ) -> Result<Protocol, Error> {
        Ok(client.apply(&*self.discover_at(account, client.locate(&self.protocol)?).await?))
    }

    async fn discover_at(
        &self,
        account: Option<&str>,
        located: Protocol,
    ) -> Result<Arc<Protocol>, Error> {
        Arc::new(self.for_account(located)).with_endpoints(account).await
    }

    /// Another process may have signed in at an issuer that we have yet to hear of, so only a new answer
    /// counts.
    async fn has_left(&self, account: Option<&str>, issuer: &str) -> bool {
        let says_so = |answer: Option<Result<ResourceMetadata, Error>>| {
            answer.is_some_and(|it| it.is_ok_and(|it| it.has_left(issuer)))
        };
        let latest = self.learned.resource.lock().latest.clone();
        says_so(latest) && {
            self.learned.doubt_resource(account);
            says_so(self.resource_metadata(account).await)
        }
    }

    /// `None` if the provider has no resource.
    async fn resource_metadata(
        &self,
        account: Option<&str>,
    ) -> Option<Result<ResourceMetadata, Error>> {
        let Learned { resource, turn, .. } = &self.learned;
        let discovery = ResourceDiscovery::new(&self.protocol, &self.learned.demands(account))?;
        let must_ask = || {
            let schedule = &resource.lock().schedule;
            schedule.is_due(self.runtime.now()) && schedule.holds_up(id(account))
        };
        let _turn = turn.acquire().await;
        if must_ask() {
            let answer =
                runtime::within(&*self.runtime, self.patience(), self.search(discovery)).await;
            let answer = answer.unwrap_or_else(|| Err(self.gave_up()));
            let mut schedule = DiscoverySchedule::default();
            schedule.asked(self.runtime.now(), answer.is_ok());
            *resource.lock() = Answer { schedule, latest: Some(answer) };
        }
        resource.lock().latest.clone()
    }

    async fn search(
        &self,
        mut discovery: ResourceDiscovery<'_>,
    ) -> Result<ResourceMetadata, Error> {
        while let Some(request) = discovery.request()? {
            match self.send(request).await {
                Ok(response) => discovery.answered(&as_reply(&response), self.runtime.now()),
                Err(cause) => return Err(discovery.failed(&cause)),
            }
        }
        discovery.finish()
    }
}

impl Registrar<Tokens> for Arc<Exchanger> {
    fn after_exchange(
        &self,
        account: Option<&str>,
        stored: Option<Registration>,
        previous: Option<&Tokens>,
        result: Result<&Tokens, &Error>,
    ) -> Option<Registration> {
        self.learned.recall(account, |Memory { registration, .. }| {
            *registration = Registration::after_exchange(registration.take(), previous, result);
        });
        Registration::after_exchange(stored, previous, result)
    }
}
