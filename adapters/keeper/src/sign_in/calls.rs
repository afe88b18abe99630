//! The calls of a sign-in and a revocation.

use std::{sync::Arc, time::Duration};

use tokenkeeper_core::Moment;
use tokenkeeper_core::machine::Event;
use tokenkeeper_core::wire::sign_in::{
    Authorization, DeviceCode, DeviceRequest, Registration, ignored_params, retry_delay,
};
use tokenkeeper_core::wire::{Protocol, TokenCall};

use super::{join_handle::JoinHandle, shelf};
use crate::driver::Driver;
use crate::driver::waiting::{ask_for_completion, look_up};
use crate::exchange::{Exchanger, resource::Freshness};
use crate::runtime::{self, Runtime, system::secure_random};
use crate::{Error, ErrorKind, Issued, Reply, Tokens};

pub(super) struct Calls {
    pub driver: Arc<Driver<Tokens>>,
    pub exchanger: Arc<Exchanger>,
}

impl Calls {
    pub(super) async fn of(driver: &Arc<Driver<Tokens>>) -> Result<Arc<Self>, Error> {
        let driver = look_up(driver, true).await?;
        driver.setup.fault.clone().map_or(Ok(()), Err)?;
        let exchanger = driver.setup.exchanger.clone().ok_or_else(|| {
            Error::new(ErrorKind::Usage, "this keeper has a refresher of your own, and no provider")
        })?;
        Ok(Arc::new(Self { driver: driver.main(), exchanger }))
    }

    pub(super) fn runtime(&self) -> &dyn Runtime {
        &*self.exchanger.runtime
    }

    pub(super) fn now(&self) -> Moment {
        self.runtime().now()
    }

    pub(super) async fn run<R: Send + 'static, F>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<R, Error>
    where
        F: Future<Output = Result<R, Error>> + Send + 'static,
    {
        JoinHandle::spawn(self.runtime(), work(Arc::clone(self))).join().await
    }

    /// The protocol for the issuer and the client that `tokens` came from.
    pub(super) async fn protocol_of(&self, tokens: &Tokens) -> Result<Arc<Protocol>, Error> {
        let search = self.exchanger.search(self.driver.account_name(), Freshness::Usual);
        match Registration::of(tokens) {
            Some(client) => search.for_client(client).await.map(Arc::new),
            None => search.for_sign_in(None).await,
        }
    }

    pub(super) fn warn_of_ignored_params(&self) {
        for name in ignored_params(&self.exchanger.protocol) {
            tracing::warn!(
                "sign_in_param({name:?}, …) is ignored, since a sign-in sets that itself"
            );
        }
    }

    /// For a sign-in that begins now.
    pub(super) fn deadline(&self) -> Moment {
        self.now().after(self.exchanger.policy.sign_in_timeout)
    }

    pub(super) async fn authorize(
        &self,
        protocol: &Protocol,
        uri: &str,
    ) -> Result<Authorization, Error> {
        let request = Authorization::new(protocol, uri, secure_random()?, self.deadline().wall())?;
        match request.push(protocol)? {
            Some(step) => {
                self.call(&step, |call, reply, now| request.pushed(protocol, &call, reply, now))
                    .await
            }
            None => Ok(request),
        }
    }

    /// Redeems a code, and signs in.
    pub(super) async fn redeem(&self, step: &Protocol) -> Result<(), Error> {
        let sent = self.now();
        let issued = self.call(step, |call, reply, now| call.answered(reply, now)).await?;
        self.sign_in(issued.counted_from(sent)).await
    }

    pub(super) async fn device_code(&self, protocol: &Protocol) -> Result<DeviceCode, Error> {
        let mut request = DeviceRequest::new(protocol)?;
        loop {
            let read =
                |call: TokenCall<'_>, reply: &Reply<'_>, now| request.read(&call, reply, now);
            match self.call(request.step(), read).await {
                Ok(code) => return Ok(code),
                Err(error) => request.failed(error, secure_random()?)?,
            }
        }
    }

    /// Polls until the user has approved.
    pub(super) async fn poll(&self, mut code: DeviceCode) -> Result<Issued<Tokens>, Error> {
        loop {
            self.runtime().sleep_until(code.deadline().monotonic()).await;
            let sent = self.now();
            let step = code.poll(sent)?;
            match self.call_once(step, |call, reply, now| call.answered(reply, now)).await {
                Ok(issued) => return Ok(issued.counted_from(sent)),
                Err(error) => code.failed(error, self.now())?,
            }
        }
    }

    pub(super) async fn sign_in(&self, issued: Issued<Tokens>) -> Result<(), Error> {
        let now = self.now();
        let issued = self.driver.setup.credential.take_in(issued, now);
        self.exchanger.learned.recall(self.driver.account_name(), |memory| {
            memory.demands.signed_in(issued.credential(), now);
        });
        ask_for_completion(&self.driver, Event::SignIn(issued)).await
    }

    pub(super) fn refused(&self, error: &Error) {
        let now = self.now();
        self.exchanger
            .learned
            .recall(self.driver.account_name(), |it| it.demands.refused(error, now));
    }

    /// Makes a call, and again after a blip.
    pub(super) async fn call<R: Send>(
        &self,
        step: &Protocol,
        read: impl Fn(TokenCall<'_>, &Reply<'_>, Moment) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let mut failures = 0;
        loop {
            let error = match self.call_once(step, &read).await {
                Ok(result) => return Ok(result),
                Err(error) => error,
            };
            failures += 1;
            let delay = retry_delay(step, &self.exchanger.policy, &error, failures).ok_or(error)?;
            runtime::sleep(self.runtime(), delay).await;
        }
    }

    async fn call_once<R: Send>(
        &self,
        step: &Protocol,
        read: impl FnOnce(TokenCall<'_>, &Reply<'_>, Moment) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let call = async {
            let step = step.fetch_secrets(None).await?;
            self.exchanger.call(&step, self.driver.account_name(), None, read).await
        };
        let result = self.within(self.exchanger.policy.wait_timeout, call).await;
        let refused = step
            .registration()
            .filter(|client| result.as_ref().is_err_and(|error| client.is_refused_by(error)));
        if refused.is_some() {
            if let Err(error) = shelf::forget(&self.driver, refused).await {
                tracing::warn!(%error, "a client that its server has refused is still stored");
            }
        }
        result
    }

    pub(super) async fn within<R>(
        &self,
        span: Duration,
        call: impl Future<Output = Result<R, Error>>,
    ) -> Result<R, Error> {
        runtime::within(self.runtime(), span, call).await.unwrap_or_else(|| {
            let message = format!("gave up after {span:?} on the server, which has not answered");
            // The wait marks it as no blip: a user should not sit through two more.
            Err(Error::new(ErrorKind::Transient, message)
                .with_retry_after(self.exchanger.policy.min_backoff))
        })
    }
}
