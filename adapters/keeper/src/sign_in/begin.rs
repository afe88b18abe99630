//! Beginning a sign-in: finding a client, and making the request that the user will answer.

use std::sync::Arc;

use tokenkeeper_core::wire::Protocol;
use tokenkeeper_core::wire::sign_in::{Registration, RegistrationRequest};

use super::calls::Calls;
use super::listener::LoopbackListener;
use super::prepare::prepare;
use super::shelf::Shelf;
use crate::exchange::{as_reply, resource::Freshness};
use crate::sync::Mutex;
use crate::{Error, Tokens};

/// Where the user comes back to.
pub(super) trait Redirect: Sized + Send + Sync {
    /// Makes it ready, as `client` has registered it if that can be done.
    fn open(wanted: &str, client: Option<&Registration>) -> Result<Self, Error>;

    /// `None` for a device's sign-in.
    fn uri(&self) -> Option<&str>;

    /// Whether it holds a port.
    const LISTENS: bool = false;
}

pub(super) struct Device;

/// A route of a web app.
pub(super) struct Route(pub String);

impl Redirect for Device {
    fn open(_: &str, _: Option<&Registration>) -> Result<Self, Error> {
        Ok(Self)
    }

    fn uri(&self) -> Option<&str> {
        None
    }
}

impl Redirect for Route {
    fn open(wanted: &str, _: Option<&Registration>) -> Result<Self, Error> {
        Ok(Self(wanted.trim().into()))
    }

    fn uri(&self) -> Option<&str> {
        Some(&self.0)
    }
}

impl Redirect for LoopbackListener {
    const LISTENS: bool = true;

    fn open(wanted: &str, client: Option<&Registration>) -> Result<Self, Error> {
        let registered = client.and_then(|client| Self::bind(client.redirect_for(wanted)?).ok());
        registered.map_or_else(|| Self::bind(wanted), Ok)
    }

    fn uri(&self) -> Option<&str> {
        Some(self.redirect_uri())
    }
}

/// Makes the sign-in's first call with `start`. If that shows that the server has forgotten a client
/// which it had registered, it is done once more with a new one.
pub(super) async fn begin<R: Redirect, T, F>(
    calls: Arc<Calls>,
    wanted: String,
    start: impl Fn(Arc<Calls>, Arc<Protocol>, R) -> F,
) -> Result<T, Error>
where
    F: Future<Output = Result<T, Error>>,
{
    calls.warn_of_ignored_params();
    let account = calls.driver.account_name();
    let learned = &calls.exchanger.learned;
    let prepared = prepare(&calls, Freshness::New).await?;
    let mut has_retried = false;
    loop {
        let (protocol, redirect) = as_client::<R>(&calls, &prepared.protocol, &wanted).await?;
        let protocol =
            Arc::new(learned.demands(account).apply(&protocol, prepared.held.as_deref()));
        let is_forgotten =
            |error: &Error| protocol.registration().is_some_and(|it| it.is_refused_by(error));
        match start(Arc::clone(&calls), Arc::clone(&protocol), redirect).await {
            Err(error) if !has_retried && is_forgotten(&error) => has_retried = true,
            result => return result.inspect_err(|error| calls.refused(error)),
        }
    }
}

async fn as_client<R: Redirect>(
    calls: &Calls,
    found: &Protocol,
    wanted: &str,
) -> Result<(Protocol, R), Error> {
    if !found.needs_registration() {
        return Ok((found.clone(), R::open(wanted, None)?));
    }
    let learned = &calls.exchanger.learned;
    // It has the port that this one needs.
    let earlier =
        learned.recall(calls.driver.account_name(), |it| it.listening.take_if(|_| R::LISTENS));
    if let Some(earlier) = earlier.flatten() {
        earlier.end().await;
    }
    let record = Mutex::default();
    let mut shelf = Shelf::open(&calls.driver, learned, &record).await?;
    let result = enrol(calls, &mut shelf, found, wanted).await;
    shelf.close().await;
    let (client, redirect) = result?;
    learned.used(&client);
    Ok((client.apply(found), redirect))
}

async fn enrol<R: Redirect>(
    calls: &Calls,
    shelf: &mut Shelf<'_, Tokens>,
    found: &Protocol,
    wanted: &str,
) -> Result<(Registration, R), Error> {
    let chosen = Registration::choose(found, shelf.get().as_ref())?;
    let redirect = R::open(wanted, chosen.as_ref())?;
    let mut client =
        match chosen.filter(|it| it.serves(wanted, redirect.uri(), shelf.sign_in, calls.now())) {
            Some(client) => client,
            None => register(calls, RegistrationRequest::new(found, redirect.uri())?).await?,
        };
    if let Some((uri, sign_in)) = redirect.uri().zip(shelf.sign_in).filter(|_| R::LISTENS) {
        client.listen(uri, sign_in, calls.deadline());
    }
    shelf.put(Some(client.clone())).await?;
    Ok((client, redirect))
}

async fn register(calls: &Calls, request: RegistrationRequest<'_>) -> Result<Registration, Error> {
    let call = async {
        let response = calls
            .exchanger
            .send(request.request()?)
            .await
            .map_err(|cause| request.failed(&cause))?;
        request.read(&as_reply(&response), calls.now())
    };
    // Others wait for the store's lock meanwhile, and must not give up first.
    calls.within(calls.exchanger.policy.wait_timeout / 2, call).await
}
