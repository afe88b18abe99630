//! The handles that users hold: a keeper, a token and the changes.

pub(crate) mod changes;
pub(crate) mod token;

use std::sync::{Arc, atomic::Ordering};
use std::{fmt, time::Duration};

use tokenkeeper_core::machine::{Attempts, Event, Next};

use crate::driver::waiting::{self, Acquire, ask, ask_for_completion, look_up, token_to_send};
use crate::driver::{Account, Driver};
use crate::setup::Setup;
use crate::{Changes, Error, ErrorKind, Issued, Status, Token, Tokens};

/// Keeps one credential fresh for every thread and task that holds a clone.
///
/// Async and blocking callers can share a keeper. An idle one has no task or timer, and on default
/// settings our threads end a few seconds after its last renewal.
///
/// Get one from a client's `keeper` method, from [`ClientBuilder::build_keeper`](crate::ClientBuilder::build_keeper),
/// or from [`Keeper::builder`] with a function of your own.
///
/// ```
/// # use tokenkeeper::{Error, Keeper, Tokens};
/// # async fn example(keeper: Keeper, token_response: &str) -> Result<(), Error> {
/// keeper.sign_in(Tokens::parse(token_response)?).await?;
/// let token = keeper.token().await?;
/// let header = token.bearer();
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// Every method's future may be dropped at any point. What it has set off (a refresh, a save)
/// runs to its end, and other callers are not affected.
pub struct Keeper<T: Send + Sync + 'static = Tokens> {
    pub(crate) driver: Arc<Driver<T>>,
    /// The main audience's driver, if this handle is for a further one.
    main: Option<Arc<Driver<T>>>,
}

impl<T: Send + Sync + 'static> Keeper<T> {
    /// The keeper that is no account.
    pub(crate) fn start(setup: Setup<T>, seed: Option<Issued<T>>) -> Self {
        Self::new(Driver::start(Arc::new(setup), Account::Default, seed))
    }

    /// `driver` must be new: it starts out counting this handle.
    pub(crate) fn new(driver: Arc<Driver<T>>) -> Self {
        Self { driver, main: None }
    }

    /// The driver that takes this handle's calls.
    #[inline]
    pub(crate) fn driver(&self) -> &Arc<Driver<T>> {
        self.driver.current()
    }

    /// The driver that signs in and out, and counts the handles.
    #[inline]
    pub(crate) fn main(&self) -> &Arc<Driver<T>> {
        self.main.as_ref().unwrap_or(&self.driver)
    }
}

/// # Getting a token
impl<T: Send + Sync + 'static> Keeper<T> {
    /// A good token. It waits only if there is none, and then shares one refresh with everyone.
    ///
    /// # Errors
    ///
    /// If there is no good token and none can be had. [`Error::kind`] says who must act.
    #[inline]
    pub fn token(&self) -> impl Future<Output = Result<Token<T>, Error>> {
        Acquire::new(self.driver())
    }

    /// A token that has at least `span` left, for a caller who cannot send again, as with a long upload.
    ///
    /// If the present one has less, it waits for a refresh. If a new one has less too, or the sign-in
    /// cannot be renewed, it gives the newest: see [`Token::expires_at`]. Such a token then serves for
    /// half of its life, so no `span` causes a refresh for each call.
    ///
    /// # Errors
    ///
    /// As for [`token`](Self::token), and if that refresh fails.
    pub async fn token_lasting(&self, span: Duration) -> Result<Token<T>, Error> {
        let token = self.token().await?;
        let driver = self.driver();
        let is_short = token.expires().is_some_and(|end| driver.runtime().now().until(end) < span);
        if !is_short || !driver.setup.refresher.can_renew(&token) {
            return Ok(token);
        }
        Token::from_answer(ask(driver, Event::Outlast(token.ticket(), span)).await)
    }

    /// Runs `operation` with a token; if `is_rejected` says so of its result, runs it again with
    /// a new one. Returns its last result. It runs twice at most, or three times if the second
    /// token was an old one that had died too.
    ///
    /// While no new token can be had, it may run with one that another operation found rejected.
    /// If it succeeds, that token is taken back into use.
    ///
    /// # Errors
    ///
    /// As for [`token`](Self::token).
    pub async fn run<R, F: Future<Output = R>>(
        &self,
        mut operation: impl FnMut(Token<T>) -> F,
        mut is_rejected: impl FnMut(&R) -> bool,
    ) -> Result<R, Error> {
        let mut attempts = Attempts::new();
        let mut token = token_to_send(self.driver()).await?;
        loop {
            attempts.sending(token.ticket())?;
            let result = operation(token).await;
            let Some(event) = is_rejected(&result).then(|| attempts.rejected(true)).flatten()
            else {
                if let Some(event) = attempts.accepted() {
                    self.driver().dispatch(event);
                }
                return Ok(result);
            };
            token = match attempts.answered(ask(&self.driver, event).await) {
                Next::Resend(lease) => Token::new(lease),
                Next::Deliver => return Ok(result),
                Next::Fail(error) => return Err(error),
            };
        }
    }

    /// Says that a server rejected `token`, so that the next caller gets a new one.
    ///
    /// It does nothing if the token has been replaced already. If a token that replaced a
    /// rejected one is rejected within [`Policy::min_pause`](crate::Policy), refreshing evidently
    /// does not help, and the token stays in use for a pause.
    pub fn reject(&self, token: &Token<T>) {
        self.driver().dispatch(Event::Invalidate(token.ticket()));
    }

    /// Refreshes now, or joins the refresh under way. Use it to test a set-up, to keep a refresh
    /// token alive, or to try a refused grant again. Only a server's `Retry-After` holds it back.
    ///
    /// # Errors
    ///
    /// If the refresh fails. A good old token stays in use.
    pub async fn refresh(&self) -> Result<Token<T>, Error> {
        Token::from_answer(ask(&self.driver, Event::Refresh).await)
    }

    /// The keeper of a further [`Audience`](crate::Audience). Its token, status and changes are that
    /// audience's own. Signing in or out, or closing, acts on all.
    ///
    /// # Errors
    ///
    /// If the provider has no audience of this name, or is [lazy](crate::Provider::lazy) and not yet known.
    pub fn audience(&self, name: &str) -> Result<Self, Error> {
        let driver = Arc::clone(self.main().current().audience(name)?);
        self.main().handles.fetch_add(1, Ordering::Relaxed);
        Ok(Self { driver, main: Some(Arc::clone(self.main())) })
    }
}

/// # Signing in and out
impl<T: Send + Sync + 'static> Keeper<T> {
    /// Replaces the sign-in. No request of the old one is ever resent as the new.
    ///
    /// A refresh token that the present sign-in is known to have spent changes nothing, and the live
    /// one stays in use. Its first and its last seven are known, unless the server has refused it.
    ///
    /// # Errors
    ///
    /// If the keeper is closed. Or if the store fails: the sign-in then holds in this process,
    /// and the save is retried.
    pub async fn sign_in(&self, credential: impl Into<Issued<T>>) -> Result<(), Error> {
        let setup = &look_up(&self.driver, true).await?.setup;
        let issued = credential.into().map(|credential| setup.refresher.handed_in(credential));
        let issued = setup.credential.take_in(issued, self.driver.runtime().now());
        ask_for_completion(self.main(), Event::SignIn(issued)).await
    }

    /// Forgets the credential, here and in the store. No refresh under way can bring it back.
    ///
    /// The server is not told. A grant that needs no sign-in gets a new token on the next call.
    ///
    /// # Errors
    ///
    /// If the store fails: the sign-out then holds in this process, and the save is retried.
    pub async fn sign_out(&self) -> Result<(), Error> {
        ask_for_completion(self.main(), Event::SignOut).await
    }

    /// Signs out, and replaces whatever the store holds, even a record that
    /// [belongs to another client](crate::RecordFault::Foreign) or is in a newer format. A sign-in
    /// then works. That record may be someone's live sign-in, so ask the user first.
    ///
    /// It also forgets a client that was registered, and the issuer that was recorded for your own.
    ///
    /// # Errors
    ///
    /// As for [`sign_out`](Self::sign_out).
    ///
    /// # Cancel safety
    ///
    /// As for `sign_out`.
    pub async fn reset(&self) -> Result<(), Error> {
        ask_for_completion(self.main(), Event::Reset).await?;
        #[cfg(all(feature = "sign-in", not(target_family = "wasm")))]
        crate::sign_in::shelf::forget(self.main().current(), None).await?;
        Ok(())
    }
}

/// # Status and news
impl<T: Send + Sync + 'static> Keeper<T> {
    /// Where things stand, as far as this keeper knows. It does no I/O, so before the first use
    /// it knows nothing of the store: see [`load_status`](Self::load_status).
    pub fn status(&self) -> Status {
        self.driver().status()
    }

    /// Where things stand, once the store has been read and any renewal has ended. It starts no
    /// refresh. A store that fails shows in [`Status::error`].
    pub async fn load_status(&self) -> Status {
        let loaded = ask_for_completion(&self.driver, Event::Load).await;
        let mut status = self.status();
        status.error = status.error.or(loaded.err());
        status
    }

    /// Every [`Change`](crate::Change) from now on.
    pub fn changes(&self) -> Changes {
        self.driver.subscribe()
    }

    /// The scopes that the present sign-in was granted: those that the server has listed, or else those
    /// that were asked for. It reads the store, and starts no refresh. With a refresher of your own, or
    /// before a first token, there are none.
    ///
    /// # Errors
    ///
    /// If the store fails, or the user has to sign in.
    pub async fn granted_scopes(&self) -> Result<Vec<String>, Error> {
        let error = self.load_status().await.error;
        let driver = self.driver();
        let audience = driver.audience_setup().name.as_deref();
        match (driver.credential(), error) {
            (Some(credential), error)
                if error.as_ref().is_none_or(|it| it.kind() != ErrorKind::NeedsReauth) =>
            {
                Ok(driver.setup.refresher.scopes(audience, &credential))
            }
            (_, error) => error.map_or(Ok(Vec::new()), Err),
        }
    }

    /// Looks in the store soon, for a sign-in, a sign-out or a token from elsewhere. Otherwise
    /// one is noticed at the next renewal.
    pub fn reload(&self) {
        self.driver.dispatch_to_all(&Event::StoreChanged);
    }
}

/// # Ending a program
impl<T: Send + Sync + 'static> Keeper<T> {
    /// Refuses further calls, and waits for the renewal under way.
    ///
    /// A tokio runtime that shuts down waits by itself, on default settings. Any other async
    /// program should call this before it exits, or a rotated refresh token could be lost.
    ///
    /// # Errors
    ///
    /// If something is still unsaved after [`Policy::wait_timeout`](crate::Policy).
    pub async fn close(&self) -> Result<(), Error> {
        self.close_with(Event::ClosePatiently).await
    }

    async fn close_with(&self, event: Event<Arc<T>>) -> Result<(), Error> {
        waiting::close(&self.main().all_audiences(), event).await.into_iter().collect()
    }
}

impl<T: Send + Sync + 'static> Clone for Keeper<T> {
    fn clone(&self) -> Self {
        self.main().handles.fetch_add(1, Ordering::Relaxed);
        Self { driver: Arc::clone(&self.driver), main: self.main.clone() }
    }
}

impl<T: Send + Sync + 'static> Drop for Keeper<T> {
    fn drop(&mut self) {
        if self.main().handles.fetch_sub(1, Ordering::AcqRel) == 1 {
            #[cfg(not(target_family = "wasm"))]
            self.finish_before_exit();
        }
    }
}

impl<T: Send + Sync + 'static> fmt::Debug for Keeper<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keeper").field("status", &self.status()).finish()
    }
}

// These come last, since their methods should in the docs.
#[cfg(not(target_family = "wasm"))]
pub(crate) mod blocking;
mod warm;
