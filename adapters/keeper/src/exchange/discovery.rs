//! Asking issuers for their endpoints. All accounts on one issuer share its answer.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use async_lock::Semaphore;
use http::Response;
use tokenkeeper_core::machine::DiscoverySchedule;
use tokenkeeper_core::wire::{Binding, Protocol};

use super::Exchanger;
use crate::driver::refresher::Issuer;
use crate::runtime::{self, BoxFuture};
use crate::sync::Mutex;
use crate::{Error, ErrorKind};

/// Past so many, those that no account in memory uses are forgotten.
const ISSUERS_KEPT: usize = 1024;

/// A reply that holds an issuer's metadata.
type Document = Response<Vec<u8>>;

/// By their URL, and the first place that their document is sought in.
#[derive(Default)]
pub(super) struct Issuers(Mutex<HashMap<[String; 2], Arc<KnownIssuer>>>);

struct KnownIssuer {
    state: Mutex<Answers>,
    /// Held by whoever is asking it.
    turn: Semaphore,
}

#[derive(Default)]
struct Answers {
    schedule: DiscoverySchedule,
    document: Option<Document>,
    /// Counts the documents so far.
    edition: u64,
    failure: Option<Error>,
}

/// One protocol's endpoints.
pub(super) struct Endpoints {
    issuer: Arc<KnownIssuer>,
    /// The protocol as it is with one edition of the document.
    found: Mutex<Option<(u64, Arc<Protocol>)>>,
}

impl Issuers {
    /// `None` if the protocol has no issuer.
    pub(super) fn endpoints(&self, protocol: &Protocol) -> Option<Endpoints> {
        let key = [protocol.issuer()?.into(), search::first_place(protocol).unwrap_or_default()];
        let mut known = self.0.lock();
        if known.len() >= ISSUERS_KEPT && known.len() == known.capacity() {
            known.retain(|_, issuer| Arc::strong_count(issuer) > 1);
            let live = known.len();
            known.reserve(live);
        }
        let new = || Arc::new(KnownIssuer { state: Mutex::default(), turn: Semaphore::new(1) });
        let issuer = Arc::clone(known.entry(key).or_insert_with(new));
        Some(Endpoints { issuer, found: Mutex::default() })
    }
}

impl Endpoints {
    pub(super) fn call_failed(&self, account: Option<&str>, error: &Error) {
        self.issuer.state.lock().schedule.call_failed(id(account), error);
    }
}

impl Exchanger {
    /// The protocol with the issuer's endpoints, if those have been found.
    pub(super) fn discovered(&self) -> Option<Arc<Protocol>> {
        self.latest(self.endpoints.as_ref()?)?.ok()
    }

    /// The protocol with all its endpoints. It waits for the issuer only if `account` must.
    pub(crate) async fn with_endpoints(
        self: &Arc<Self>,
        account: Option<&str>,
    ) -> Result<Arc<Protocol>, Error> {
        let Some(endpoints) = &self.endpoints else { return Ok(Arc::clone(&self.protocol)) };
        let issuer = &endpoints.issuer;
        let now = self.runtime.now();
        let (is_due, must_wait) = {
            let schedule = &issuer.state.lock().schedule;
            (schedule.is_due(now), schedule.holds_up(id(account)))
        };
        if is_due && must_wait {
            self.ask_if_due(issuer).await;
        } else if is_due && issuer.turn.try_acquire().is_some() {
            let exchanger = Arc::clone(self);
            let issuer = Arc::clone(issuer);
            self.runtime.spawn(Box::pin(async move { exchanger.ask_if_due(&issuer).await }));
        }
        self.latest(endpoints).unwrap_or_else(|| Err(self.gave_up()))
    }

    #[cfg(feature = "sign-in")]
    pub(super) fn doubt_issuer(&self, account: Option<&str>) {
        if let Some(endpoints) = &self.endpoints {
            endpoints.issuer.state.lock().schedule.doubt(id(account));
        }
    }

    /// `None` if the issuer has never been asked.
    fn latest(&self, endpoints: &Endpoints) -> Option<Result<Arc<Protocol>, Error>> {
        let now = self.runtime.now();
        let state = endpoints.issuer.state.lock();
        let mut found = endpoints.found.lock();
        let Some(document) = &state.document else { return state.failure.clone().map(Err) };
        if found.as_ref().is_none_or(|(edition, _)| *edition != state.edition) {
            // An older answer is better than one that this protocol cannot use.
            let read = search::read(&self.protocol, document, now).map(Arc::new);
            match read.or_else(|error| found.take().map(|(_, older)| older).ok_or(error)) {
                Ok(protocol) => *found = Some((state.edition, protocol)),
                Err(error) => return Some(Err(error)),
            }
        }
        found.as_ref().map(|(_, protocol)| Ok(Arc::clone(protocol)))
    }

    async fn ask_if_due(&self, issuer: &KnownIssuer) {
        let _turn = issuer.turn.acquire().await;
        let now = self.runtime.now();
        if !issuer.state.lock().schedule.is_due(now) {
            return;
        }
        let answer = runtime::within(&*self.runtime, self.patience(), search::ask(self)).await;
        let answer = answer.unwrap_or_else(|| Err(self.gave_up()));
        let now = self.runtime.now();
        let mut state = issuer.state.lock();
        state.schedule.asked(now, answer.is_ok());
        match answer {
            Ok(document) => (state.document, state.edition) = (Some(document), state.edition + 1),
            Err(error) => state.failure = Some(error),
        }
    }

    /// Less than its callers have, so that they hear what they waited for.
    pub(super) fn patience(&self) -> std::time::Duration {
        self.policy.wait_timeout / 2
    }

    pub(super) fn gave_up(&self) -> Error {
        let span = self.patience();
        let issuer = self.protocol.server();
        let message = format!("gave up after {span:?} on the discovery of {issuer}");
        Error::new(ErrorKind::Transient, message)
    }
}

impl Issuer for Arc<Exchanger> {
    fn discover<'a>(&'a self, account: Option<&'a str>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move { self.with_endpoints(account).await.map(drop) })
    }

    fn binding(&self) -> Option<Binding> {
        match self.protocol.resource() {
            Some(_) => Some(self.protocol.binding()),
            None => self.discovered().map(|protocol| protocol.binding()),
        }
    }
}

pub(super) fn id(account: Option<&str>) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(account)
}

#[cfg(feature = "discovery")]
mod search {
    use tokenkeeper_core::{Moment, wire::sign_in::Discovery};

    use super::{Document, Error, ErrorKind, Exchanger, Protocol};
    use crate::exchange::as_reply;

    pub(super) fn first_place(protocol: &Protocol) -> Option<String> {
        Some(Discovery::new(protocol)?.request().ok()?.uri().to_string())
    }

    pub(super) async fn ask(exchanger: &Exchanger) -> Result<Document, Error> {
        let mut discovery = begin(&exchanger.protocol)?;
        loop {
            let response = match exchanger.send(discovery.request()?).await {
                Ok(response) => response,
                Err(cause) => return Err(discovery.failed(&cause)),
            };
            if discovery.answered(&as_reply(&response), exchanger.runtime.now()).is_some() {
                return Ok(response);
            }
        }
    }

    /// As if each place that `protocol` looks in had this document.
    pub(super) fn read(
        protocol: &Protocol,
        document: &Document,
        now: Moment,
    ) -> Result<Protocol, Error> {
        let mut discovery = begin(protocol)?;
        loop {
            discovery.request()?;
            if let Some(found) = discovery.answered(&as_reply(document), now) {
                return Ok(found);
            }
        }
    }

    fn begin(protocol: &Protocol) -> Result<Discovery<'_>, Error> {
        let no_issuer = || Error::new(ErrorKind::Misconfigured, "the provider has no issuer");
        Discovery::new(protocol).ok_or_else(no_issuer)
    }
}

#[cfg(not(feature = "discovery"))]
mod search {
    use tokenkeeper_core::Moment;

    use super::{Document, Error, ErrorKind, Exchanger, Protocol};

    pub(super) fn first_place(_: &Protocol) -> Option<String> {
        None
    }

    pub(super) async fn ask(_: &Exchanger) -> Result<Document, Error> {
        Err(needs_feature())
    }

    pub(super) fn read(_: &Protocol, _: &Document, _: Moment) -> Result<Protocol, Error> {
        Err(needs_feature())
    }

    fn needs_feature() -> Error {
        Error::new(ErrorKind::Misconfigured, "an issuer needs tokenkeeper's discovery feature")
    }
}
