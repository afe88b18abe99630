//! The way from a resource, or from an issuer that has to register us, to a token endpoint.

use std::sync::Arc;

use async_lock::Semaphore;
use tokenkeeper_core::machine::DiscoverySchedule;
use tokenkeeper_core::wire::Protocol;
use tokenkeeper_core::wire::sign_in::{Registration, ResourceDiscovery, ResourceMetadata};

use super::{Exchanger, as_reply, discovery::id};
use crate::driver::refresher::Registrar;
use crate::runtime::{self, BoxFuture};
use crate::sync::Mutex;
use crate::{Error, ErrorKind, Refresh, Tokens};

type Metadata = Result<ResourceMetadata, Error>;

pub(crate) struct KnownResource {
    state: Mutex<(DiscoverySchedule, Option<Metadata>)>,
    /// Held by whoever is asking it.
    turn: Semaphore,
}

/// One account's search.
#[derive(Clone, Copy)]
pub(crate) struct Search<'a> {
    exchanger: &'a Exchanger,
    account: Option<&'a str>,
    freshness: Freshness,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// For an exchange, which holds the store's lock and may be repeating a call whose reply was lost.
    Any,
    /// A server is asked again if something has put its last answer in doubt.
    Usual,
    /// For the start of a sign-in, since an error in the browser would never reach us.
    #[cfg_attr(target_family = "wasm", allow(dead_code))]
    New,
}

impl KnownResource {
    pub(super) fn new() -> Self {
        Self { state: Mutex::default(), turn: Semaphore::new(1) }
    }

    pub(crate) fn doubt(&self, account: Option<&str>) {
        self.state.lock().0.doubt(id(account));
    }

    fn latest(&self) -> Option<Metadata> {
        self.state.lock().1.clone()
    }
}

impl Exchanger {
    pub(super) async fn for_exchange(&self, refresh: &Refresh<Tokens>) -> Result<Protocol, Error> {
        let search = self.search(refresh.account(), Freshness::Any);
        search.for_exchange(refresh.previous(), refresh.registration.as_deref()).await
    }

    pub(crate) fn search<'a>(
        &'a self,
        account: Option<&'a str>,
        freshness: Freshness,
    ) -> Search<'a> {
        Search { exchanger: self, account, freshness }
    }
}

impl Search<'_> {
    /// The protocol for an exchange, at the right issuer and as the right client.
    async fn for_exchange(
        self,
        previous: Option<&Tokens>,
        stored: Option<&Registration>,
    ) -> Result<Protocol, Error> {
        let Exchanger { protocol, learned, .. } = self.exchanger;
        let own = previous.and_then(Registration::of);
        if let Some(own) = own.filter(|_| !protocol.is_self_service()) {
            if self.has_left(own.issuer()).await {
                return Err(Registration::moved());
            }
            return self.for_client(own).await;
        }
        let known = learned.known(self.account, stored.or(own).cloned());
        let found = match (self.for_sign_in(known.as_ref()).await, own) {
            (Ok(found), _) => {
                let client = Registration::choose(&found, known.as_ref())?
                    .ok_or_else(Registration::missing)?;
                // Until the record is loaded, the issuer may not be the first.
                if self.freshness == Freshness::Any {
                    learned.used(&client);
                }
                client.apply(&found)
            }
            // The last token's issuer can do without the resource's metadata.
            (Err(error), Some(own)) if error.kind() == ErrorKind::Transient => {
                self.for_client(own).await.map_err(|_| error)?
            }
            (Err(error), _) => return Err(error),
        };
        Ok(match protocol.is_self_service() {
            true => learned.demands(self.account).apply(&found, previous),
            false => found,
        })
    }

    /// The protocol with the endpoints of the issuer that a new sign-in would go to.
    pub(crate) async fn for_sign_in(
        self,
        known: Option<&Registration>,
    ) -> Result<Arc<Protocol>, Error> {
        let protocol = &*self.exchanger.protocol;
        let located = match self.metadata().await {
            Some(metadata) => metadata?.locate(protocol, known)?,
            None => protocol.clone(),
        };
        self.discover(located).await
    }

    /// The protocol whose calls go to the issuer of `client`, whatever the resource names now.
    pub(crate) async fn for_client(self, client: &Registration) -> Result<Protocol, Error> {
        let found = self.discover(client.locate(&self.exchanger.protocol)?).await?;
        Ok(client.apply(&found))
    }

    async fn discover(self, located: Protocol) -> Result<Arc<Protocol>, Error> {
        let issuer = Arc::new(self.exchanger.for_account(located));
        if let Some(found) = issuer.discovered().filter(|_| self.freshness == Freshness::Any) {
            return Ok(found);
        }
        if self.freshness == Freshness::New {
            issuer.doubt_issuer(self.account);
        }
        // An issuer that has gone may be one that the resource has left.
        let found = issuer.with_endpoints(self.account).await;
        found.inspect_err(|_| self.exchanger.learned.resource.doubt(self.account))
    }

    /// Another process may have signed in at an issuer that we have yet to hear of, so an exchange goes
    /// only by a new answer.
    async fn has_left(self, issuer: &str) -> bool {
        let says_so = |answer: Option<Metadata>| {
            answer.is_some_and(|it| it.is_ok_and(|it| it.has_left(issuer)))
        };
        let resource = &self.exchanger.learned.resource;
        if self.freshness == Freshness::Any {
            if !says_so(resource.latest()) {
                return false;
            }
            resource.doubt(self.account);
        }
        says_so(Self { freshness: Freshness::Usual, ..self }.metadata().await)
    }

    /// `None` if the provider has no resource.
    async fn metadata(self) -> Option<Metadata> {
        let Exchanger { protocol, learned, runtime, .. } = self.exchanger;
        let resource = &learned.resource;
        if let Some(latest) = resource.latest().filter(|_| self.freshness == Freshness::Any) {
            return Some(latest);
        }
        let discovery = ResourceDiscovery::new(protocol, &learned.demands(self.account))?;
        if self.freshness == Freshness::New {
            resource.doubt(self.account);
        }
        let _turn = resource.turn.acquire().await;
        let now = runtime.now();
        let schedule = resource.state.lock().0.clone();
        if schedule.is_due(now) && schedule.holds_up(id(self.account)) {
            let answer =
                runtime::within(&**runtime, self.exchanger.patience(), self.ask(discovery)).await;
            let answer = answer.unwrap_or_else(|| Err(self.exchanger.gave_up()));
            let mut schedule = DiscoverySchedule::default();
            schedule.asked(runtime.now(), answer.is_ok());
            *resource.state.lock() = (schedule, Some(answer));
        }
        resource.latest()
    }

    async fn ask(self, mut discovery: ResourceDiscovery<'_>) -> Metadata {
        while let Some(request) = discovery.request()? {
            match self.exchanger.send_for(request, discovery.wants_body()).await {
                Ok(response) => {
                    discovery.answered(&as_reply(&response), self.exchanger.runtime.now())
                }
                Err(cause) => return Err(discovery.failed(&cause)),
            }
        }
        discovery.finish()
    }
}

impl Registrar<Tokens> for Arc<Exchanger> {
    fn prepare<'a>(
        &'a self,
        account: Option<&'a str>,
        held: Option<&'a Tokens>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            match self.search(account, Freshness::Usual).for_exchange(held, None).await {
                Err(error) if error.kind() == ErrorKind::Transient => Err(error),
                // The record may say otherwise, once it is loaded.
                _ => Ok(()),
            }
        })
    }

    fn own_client<'a>(
        &'a self,
        refresh: &'a Refresh<Tokens>,
    ) -> BoxFuture<'a, Option<Registration>> {
        Box::pin(async move {
            let own = refresh.previous().and_then(Registration::of);
            let client = match own.filter(|_| !self.protocol.is_self_service()) {
                Some(own) => own.clone(),
                None => self.for_exchange(refresh).await.ok()?.registration()?.clone(),
            };
            Some(client).filter(|it| !it.is_dynamic())
        })
    }

    fn failed(
        &self,
        account: Option<&str>,
        stored: Option<&Registration>,
        previous: Option<&Tokens>,
        error: &Error,
    ) -> bool {
        self.learned.resource.doubt(account);
        self.learned
            .recall(account, |it| it.registration.take_if(|it| it.is_ended_by(previous, error)));
        stored.is_some_and(|it| it.is_ended_by(previous, error))
    }
}
