//! Getting the first token, and giving up the last.

mod begin;
mod calls;
mod join_handle;
mod listener;
mod pending;
mod prepare;
mod revoke;
pub(crate) mod shelf;

use std::sync::Arc;

use begin::{Device, Route, begin};
use calls::Calls;
use listener::LoopbackListener;
pub use pending::SignIn;
pub(crate) use pending::Waiting;
use prepare::{as_known_client, prepare};
use tokenkeeper_core::wire::Protocol;
use tokenkeeper_core::wire::sign_in::Authorization;

use crate::exchange::resource::Freshness;
use crate::{Error, Keeper};

/// How the user signs in.
///
/// ```
/// # use tokenkeeper::SignInFlow;
/// let has_browser = std::env::var_os("SSH_CONNECTION").is_none();
/// let flow = if has_browser { SignInFlow::Browser } else { SignInFlow::Device };
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SignInFlow {
    /// In a browser on this machine, which is sent back to `http://127.0.0.1:PORT/callback` on a
    /// free port.
    Browser,
    /// The same with the redirect URI that the server has registered, such as
    /// `http://localhost:8400/done`. With port 0, a free one is taken.
    BrowserAt(String),
    /// In a browser on any device, with a code (RFC 8628).
    Device,
}

/// A sign-in that will come back to a route of your web app.
///
/// ```
/// # async fn example(keeper: tokenkeeper::Keeper) -> Result<(), tokenkeeper::Error> {
/// # let query = "";
/// let begun = keeper.begin_web_sign_in("https://app.example.com/callback").await?;
/// let (redirect_to, in_session) = (begun.url(), begun.kept());
/// // Later, in the callback's route:
/// keeper.finish_web_sign_in(in_session, query).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct WebSignIn(Authorization);

impl WebSignIn {
    /// Where to send the user's browser.
    pub fn url(&self) -> &str {
        self.0.url()
    }

    /// What is needed to finish the sign-in. It is secret, and belongs to this one browser: keep it
    /// in that browser's session, or in an encrypted `HttpOnly` cookie.
    pub fn kept(&self) -> &str {
        self.0.kept()
    }
}

/// # Signing in by browser or device
///
/// These need the `sign-in` feature, and a [`Provider`](crate::Provider) that has an issuer or
/// names the endpoints. An ID token that comes with the tokens is **not validated**: to learn who
/// the user is, use the `openidconnect` crate.
impl Keeper {
    /// Begins a sign-in. Show the user its [`url`](SignIn::url), and [`finish`](SignIn::finish) it.
    ///
    /// # Errors
    ///
    /// If the server cannot be reached or has no such flow, if the port is taken, or if the store
    /// could not keep the sign-in.
    pub async fn begin_sign_in(&self, flow: SignInFlow) -> Result<SignIn, Error> {
        let calls = Calls::of(&self.driver).await?;
        let redirect_uri = match flow {
            SignInFlow::Browser => "http://127.0.0.1:0/callback".into(),
            SignInFlow::BrowserAt(uri) => uri,
            SignInFlow::Device => {
                let start = |calls: Arc<Calls>, protocol: Arc<Protocol>, Device| async move {
                    calls.device_code(&protocol).await
                };
                let code = calls.run(|calls| begin(calls, String::new(), start)).await?;
                return Ok(SignIn::by_device(self.clone(), calls, code));
            }
        };
        let start = |calls: Arc<Calls>, protocol: Arc<Protocol>, listener: LoopbackListener| async move {
            let authorization = calls.authorize(&protocol, listener.redirect_uri()).await?;
            Ok((protocol, authorization, listener))
        };
        let (protocol, authorization, listener) =
            calls.run(|calls| begin(calls, redirect_uri, start)).await?;
        Ok(SignIn::by_browser(self.clone(), calls, protocol, authorization, listener))
    }

    /// Begins a sign-in that comes back to a route of your web app. Send the browser to the result's
    /// [`url`](WebSignIn::url), and save its [`kept`](WebSignIn::kept) value in that
    /// browser's session. Nothing is held in memory.
    ///
    /// # Errors
    ///
    /// If the issuer cannot be reached or has no such flow, if `redirect_uri` cannot be used, or if
    /// the store could not keep a sign-in.
    pub async fn begin_web_sign_in(&self, redirect_uri: &str) -> Result<WebSignIn, Error> {
        let start = |calls: Arc<Calls>, protocol: Arc<Protocol>, Route(uri)| async move {
            calls.authorize(&protocol, &uri).await
        };
        Calls::of(&self.driver)
            .await?
            .run(|calls| begin(calls, redirect_uri.into(), start))
            .await
            .map(WebSignIn)
    }

    /// Signs this keeper in, from the `kept` value and the callback's URL or query. The sign-in may
    /// have begun in any process, on any keeper with the same provider.
    ///
    /// Take `kept` out of the session first. Otherwise a reload of the page sends the code again, and
    /// the server may answer that by revoking the new sign-in.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) if the two do not belong together, and
    /// [`NeedsReauth`](crate::ErrorKind::NeedsReauth) if the user refused or took too long.
    /// Otherwise as for a refresh, or for [`sign_in`](Self::sign_in).
    ///
    /// # Cancel safety
    ///
    /// Once polled, it goes on if this future is dropped.
    pub async fn finish_web_sign_in(&self, kept: &str, callback: &str) -> Result<(), Error> {
        let kept = kept.to_owned();
        let callback = callback.to_owned();
        let finish = |calls: Arc<Calls>| async move {
            let protocol = as_known_client(&calls).await?;
            let step = Authorization::redeem(&protocol, &kept, &callback, calls.now());
            calls.redeem(&step.inspect_err(|error| calls.refused(error))?).await
        };
        Calls::of(&self.driver).await?.run(finish).await
    }

    /// Signs in with an authorization code that your app has obtained by itself. Give the `redirect_uri`
    /// that its request had, and the PKCE `verifier` if there was one.
    ///
    /// **Check the callback's `state` first**, since nothing here can tell whose code it is.
    ///
    /// # Errors
    ///
    /// [`NeedsReauth`](crate::ErrorKind::NeedsReauth) if the server refuses the code. Otherwise as for a
    /// refresh, or for [`sign_in`](Self::sign_in).
    ///
    /// # Cancel safety
    ///
    /// Once the code is on its way, it goes on if this future is dropped.
    pub async fn redeem_code(
        &self,
        code: &str,
        redirect_uri: &str,
        verifier: Option<&str>,
    ) -> Result<(), Error> {
        let [code, redirect_uri] = [code, redirect_uri].map(String::from);
        let verifier = verifier.map(String::from);
        let redeem = |calls: Arc<Calls>| async move {
            let protocol = as_known_client(&calls).await?;
            let step =
                Authorization::redeem_code(&protocol, &code, &redirect_uri, verifier.as_deref());
            calls.redeem(&step?).await
        };
        Calls::of(&self.driver).await?.run(redeem).await
    }

    /// [Signs out](Self::sign_out), and has the server revoke the newest refresh token (RFC 7009).
    /// It first waits for a refresh under way. With nobody signed in, no call is made.
    ///
    /// # Errors
    ///
    /// If the server was not told. The sign-out stands, and the token stays in this keeper's memory
    /// alone, for another call to revoke. Otherwise as for `sign_out`.
    ///
    /// # Cancel safety
    ///
    /// Once polled, it goes on if this future is dropped.
    pub async fn revoke(&self) -> Result<(), Error> {
        match Calls::of(&self.driver).await {
            Ok(calls) => calls.run(revoke::revoke).await,
            Err(error) => self.sign_out().await.and(Err(revoke::not_told(&error))),
        }
    }

    /// The URL of the issuer that a sign-in or a first token call would go to. For a
    /// [resource](crate::Provider::resource), that is asked. It is `None` if the endpoints are not discovered.
    ///
    /// # Errors
    ///
    /// If the resource, its issuer or the store cannot be reached, or cannot be used.
    pub async fn issuer(&self) -> Result<Option<String>, Error> {
        let find = |calls: Arc<Calls>| async move {
            Ok(prepare(&calls, Freshness::Usual).await?.protocol.issuer().map(String::from))
        };
        Calls::of(&self.driver).await?.run(find).await
    }

    /// See [`issuer`](Self::issuer).
    pub fn issuer_blocking(&self) -> Result<Option<String>, Error> {
        self.block_on(self.issuer())
    }

    /// See [`begin_sign_in`](Self::begin_sign_in).
    pub fn begin_sign_in_blocking(&self, flow: SignInFlow) -> Result<SignIn, Error> {
        self.block_on(self.begin_sign_in(flow))
    }

    /// See [`begin_web_sign_in`](Self::begin_web_sign_in).
    pub fn begin_web_sign_in_blocking(&self, redirect_uri: &str) -> Result<WebSignIn, Error> {
        self.block_on(self.begin_web_sign_in(redirect_uri))
    }

    /// See [`finish_web_sign_in`](Self::finish_web_sign_in).
    pub fn finish_web_sign_in_blocking(&self, kept: &str, callback: &str) -> Result<(), Error> {
        self.block_on(self.finish_web_sign_in(kept, callback))
    }

    /// See [`redeem_code`](Self::redeem_code).
    pub fn redeem_code_blocking(
        &self,
        code: &str,
        redirect_uri: &str,
        verifier: Option<&str>,
    ) -> Result<(), Error> {
        self.block_on(self.redeem_code(code, redirect_uri, verifier))
    }

    /// See [`revoke`](Self::revoke).
    pub fn revoke_blocking(&self) -> Result<(), Error> {
        self.block_on(self.revoke())
    }
}
