use std::fmt;
use std::sync::{Arc, Weak};

use async_lock::OnceCell;
use futures_lite::future::or;
use http::Response;
use tokenkeeper_core::wire::Protocol;
use tokenkeeper_core::wire::sign_in::{Authorization, DeviceCode, Landing};

use super::listener::{LoopbackListener, Visitor};
use super::{calls::Calls, join_handle::JoinHandle};
use crate::sync::Mutex;
use crate::{Error, ErrorKind, Keeper, runtime};

/// A sign-in that waits for the user. It goes on in the background until it is finished, cancelled
/// or [timed out](crate::Policy::sign_in_timeout). Dropping its last clone cancels it.
///
/// ```
/// # async fn example(keeper: tokenkeeper::Keeper) -> Result<(), tokenkeeper::Error> {
/// let sign_in = keeper.begin_sign_in(tokenkeeper::SignInFlow::Browser).await?;
/// println!("Open {}", sign_in.url());
/// sign_in.open_browser();
/// sign_in.finish().await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use = "dropping it cancels the sign-in"]
pub struct SignIn(Arc<Inner>);

struct Inner {
    keeper: Keeper,
    url: String,
    user_code: Option<String>,
    browser: Option<Arc<Browser>>,
    /// What ends the wait from outside: a pasted callback, or a cancellation.
    interruption: Arc<OnceCell<Redeemed>>,
    task: JoinHandle<()>,
}

struct Browser {
    calls: Arc<Calls>,
    protocol: Arc<Protocol>,
    authorization: Authorization,
    page: Mutex<Option<Page>>,
}

type Page = Box<dyn FnOnce(Result<(), &Error>) -> Response<String> + Send>;

/// A browser's sign-in, as the next one has to know it. It does not keep the sign-in alive.
pub(crate) struct Waiting {
    interruption: Weak<OnceCell<Redeemed>>,
    task: JoinHandle<()>,
}

impl Waiting {
    /// Cancels it, and waits until its port is free.
    pub(super) async fn end(self) {
        if let Some(interruption) = self.interruption.upgrade() {
            let _ = interruption.set(Err(cancelled())).await;
        }
        let _ = self.task.wait().await;
    }
}

/// The protocol that redeems a code, or why the sign-in has ended.
type Redeemed = Result<Protocol, Error>;

impl SignIn {
    pub(super) fn by_device(keeper: Keeper, calls: Arc<Calls>, code: DeviceCode) -> Self {
        let url = code.url().into();
        let user_code = Some(code.user_code().into());
        let interruption = Arc::<OnceCell<Redeemed>>::default();
        let theirs = Arc::clone(&interruption);
        let runner = Arc::clone(&calls);
        let task = JoinHandle::spawn(runner.runtime(), async move {
            let cancelled = async {
                theirs.wait().await;
                Err(cancelled())
            };
            calls.sign_in(or(cancelled, calls.poll(code)).await?).await
        });
        Self(Arc::new(Inner { keeper, url, user_code, browser: None, interruption, task }))
    }

    pub(super) fn by_browser(
        keeper: Keeper,
        calls: Arc<Calls>,
        protocol: Arc<Protocol>,
        authorization: Authorization,
        listener: LoopbackListener,
    ) -> Self {
        let url = authorization.url().into();
        let browser = Arc::new(Browser { calls, protocol, authorization, page: Mutex::default() });
        let interruption = Arc::<OnceCell<Redeemed>>::default();
        let work = Arc::clone(&browser).run(listener, Arc::clone(&interruption));
        let Calls { driver, exchanger } = &*browser.calls;
        let task = JoinHandle::spawn(driver.runtime(), work);
        if browser.protocol.registration().is_some() {
            let waiting =
                Waiting { interruption: Arc::downgrade(&interruption), task: task.clone() };
            exchanger.learned.remember(driver.account_name(), |it| it.listening = Some(waiting));
        }
        Self(Arc::new(Inner {
            keeper,
            url,
            user_code: None,
            browser: Some(browser),
            interruption,
            task,
        }))
    }

    /// Shows your own page, or a redirect, to the browser that comes back. `page` is told how the sign-in
    /// went. An error may quote the callback, so escape its text. Call this before you show the URL.
    ///
    /// ```no_run
    /// # use tokenkeeper::{Keeper, SignInFlow, http::Response};
    /// # fn sign_in(keeper: Keeper) -> Result<(), tokenkeeper::Error> {
    /// let sign_in = keeper.begin_sign_in_blocking(SignInFlow::Browser)?.landing_page(|result| {
    ///     Response::new(if result.is_ok() { "<h1>Welcome</h1>" } else { "<h1>Sorry</h1>" }.into())
    /// });
    /// # Ok(()) }
    /// ```
    pub fn landing_page(
        self,
        page: impl FnOnce(Result<(), &Error>) -> Response<String> + Send + 'static,
    ) -> Self {
        if let Some(browser) = &self.0.browser {
            *browser.page.lock() = Some(Box::new(page));
        }
        self
    }

    /// Where the user signs in. Always print it, since no browser may open.
    pub fn url(&self) -> &str {
        &self.0.url
    }

    /// For a device sign-in, the code that the user enters or confirms. Always print it.
    pub fn user_code(&self) -> Option<&str> {
        self.0.user_code.as_deref()
    }

    /// Asks the system to open the [`url`](Self::url), and returns whether a program was started.
    /// That does not mean that the user sees anything.
    pub fn open_browser(&self) -> bool {
        open::that_detached(self.url()).is_ok()
    }

    /// Takes the URL that the browser ended on, from a user whose browser is on another machine.
    ///
    /// # Errors
    ///
    /// [`Usage`](ErrorKind::Usage) if it is not this sign-in's. The sign-in then goes on.
    pub fn paste(&self, callback: &str) -> Result<(), Error> {
        let no_callback = || Error::new(ErrorKind::Usage, "a device sign-in takes no URL");
        self.0.interrupt(self.0.browser.as_ref().ok_or_else(no_callback)?.read(callback)?);
        Ok(())
    }

    /// Stops waiting for the user. It does nothing once the server has sent its answer.
    pub fn cancel(&self) {
        self.0.interrupt(Err(cancelled()));
    }

    /// Waits until the user has signed in and the tokens are saved.
    ///
    /// # Errors
    ///
    /// [`NeedsReauth`](ErrorKind::NeedsReauth) if it was denied, cancelled or not finished in time.
    /// Otherwise as for a refresh, or for [`Keeper::sign_in`]. Any earlier sign-in stands.
    ///
    /// # Cancel safety
    ///
    /// Dropping this future does not cancel the sign-in.
    pub async fn finish(&self) -> Result<(), Error> {
        self.0.task.wait().await
    }

    /// See [`finish`](Self::finish).
    pub fn finish_blocking(&self) -> Result<(), Error> {
        self.0.keeper.block_on(self.finish())
    }
}

impl Browser {
    async fn run(
        self: Arc<Self>,
        mut listener: LoopbackListener,
        interruption: Arc<OnceCell<Redeemed>>,
    ) -> Result<(), Error> {
        let interrupted = async { (interruption.wait().await.clone(), None) };
        let waiting = or(interrupted, self.listen(&mut listener));
        let span = self.calls.driver.setup.env.policy.sign_in_timeout;
        let ended = runtime::within(self.calls.runtime(), span, waiting).await;
        let (step, visitor) = ended.ok_or_else(|| Authorization::timed_out_for(&self.protocol))?;
        let result = async { self.calls.redeem(&step?).await }.await;
        let page = self.page.lock().take();
        match (visitor, page) {
            (Some(visitor), Some(page)) => {
                visitor.show(&Landing::own_page(page(result.as_ref().copied()))).await;
            }
            (Some(visitor), None) => visitor.tell(&result),
            (None, _) => {}
        }
        result
    }

    async fn listen(&self, listener: &mut LoopbackListener) -> (Redeemed, Option<Visitor>) {
        loop {
            let (callback, visitor) = listener.next().await;
            match self.read(&callback) {
                Ok(step) => return (step, Some(visitor)),
                Err(stray) => visitor.tell(&Err(stray)),
            }
        }
    }

    /// The outer error is for a URL that is not this sign-in's.
    fn read(&self, callback: &str) -> Result<Redeemed, Error> {
        let kept = self.authorization.kept();
        match Authorization::redeem(&self.protocol, kept, callback, self.calls.now()) {
            Err(stray) if stray.kind() == ErrorKind::Usage => Err(stray),
            redeemed => Ok(redeemed.inspect_err(|error| self.calls.refused(error))),
        }
    }
}

impl Inner {
    /// Only the first counts.
    fn interrupt(&self, with: Redeemed) {
        let _ = self.interruption.set_blocking(with);
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.interrupt(Err(cancelled()));
    }
}

fn cancelled() -> Error {
    Error::new(ErrorKind::NeedsReauth, "the sign-in was cancelled")
}

impl fmt::Debug for SignIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignIn").finish_non_exhaustive()
    }
}
