//! A whole transport from one function.

use std::{fmt, sync::Arc};

use http::{HeaderMap, Request, Response, StatusCode, request::Parts};
use tokenkeeper_core::wire::{Attempt, Head};

use super::fn_error::FnError;
use super::{Call, Session};
use crate::runtime::{BoxFuture, MaybeSend};
use crate::transport::{Adapter, Assembly, TokenSender};
use crate::{ClientBuilder, Error, ErrorKind, Keeper, Provider};

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type Sent = Result<Response<Vec<u8>>, BoxError>;
type Function = Arc<dyn Fn(Request<Vec<u8>>) -> BoxFuture<'static, Sent> + Send + Sync>;

/// A signed-in client on top of any HTTP client, given as one function.
///
/// The function sends a request and returns the whole reply. **It must follow no redirect**, and
/// must return a reply of any status as a reply. Token calls go through it too, so it should have no
/// short timeout: giving up early can lose a rotated token.
///
/// Bodies are held in memory. To stream them, implement [`Call`].
///
/// ```no_run
/// use tokenkeeper::{FnClient, Provider, http::{Request, Response}};
///
/// # fn send(_: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, Box<dyn std::error::Error + Send + Sync>> { unimplemented!() }
/// let provider = Provider::oauth2("https://id.example.com/token", "my-client");
/// let client = FnClient::builder_blocking(provider, send).origin("https://api.example.com").build()?;
/// let reply = client.send_blocking(Request::get("/orders").body(Vec::new())?)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct FnClient {
    session: Session,
    function: Function,
}

/// Among the extensions of a token call: an [`FnClient`]'s function need read no more of the reply
/// than this many bytes.
#[derive(Clone, Copy, Debug)]
pub struct ReadLimit(pub usize);

impl FnClient {
    /// Starts on a client around an async function.
    ///
    /// If that needs tokio, turn on this crate's `tokio` feature, so that token calls run there.
    pub fn builder<F>(
        provider: Provider,
        send: impl Fn(Request<Vec<u8>>) -> F + Send + Sync + 'static,
    ) -> ClientBuilder<Self>
    where
        F: Future<Output = Sent> + MaybeSend + 'static,
    {
        let function: Function = Arc::new(move |request| Box::pin(send(request)));
        ClientBuilder::new(provider, sender(Arc::clone(&function))).assemble_with(|assembly| {
            #[cfg(all(feature = "tokio", not(target_family = "wasm")))]
            let assembly = match assembly.keeper_only {
                Some(_) => assembly.default_runtime(crate::runtime::Tokio::while_needed()),
                None => assembly.default_runtime(crate::runtime::Tokio),
            };
            Ok(Self { session: assembly.finish(sender(Arc::clone(&function)))?, function })
        })
    }

    /// Starts on a client around a blocking function. Token calls run it on other threads.
    #[cfg(not(target_family = "wasm"))]
    pub fn builder_blocking(
        provider: Provider,
        send: impl Fn(Request<Vec<u8>>) -> Sent + Send + Sync + 'static,
    ) -> ClientBuilder<Self> {
        use crate::runtime::{threads::MAX_BLOCKING_EXCHANGES, unblock};

        let send = Arc::new(send);
        let on_thread = Arc::clone(&send);
        let sender = sender(Arc::new(move |request| {
            let send = Arc::clone(&on_thread);
            Box::pin(async move {
                // A call that is given up on while it waits for a thread is never sent.
                let waiting = Arc::new(());
                let wanted = Arc::downgrade(&waiting);
                let run = move || Ok(wanted.upgrade().map(|_| send(request)));
                unblock(run).await?.ok_or("no thread came free")?
            })
        }));
        let function: Function =
            Arc::new(move |request| Box::pin(std::future::ready(send(request))));
        ClientBuilder::new(provider, sender.clone())
            .policy(|policy| policy.max_concurrent_exchanges = MAX_BLOCKING_EXCHANGES)
            .assemble_with(|assembly| Ok(Self { session: assembly.finish(sender)?, function }))
    }

    /// For signing in and out, the status, and news.
    pub fn keeper(&self) -> &Keeper {
        self.session.keeper()
    }

    /// This client as another [account](crate::Accounts).
    #[must_use]
    pub fn with_keeper(&self, keeper: Keeper) -> Self {
        Self { session: self.session.with_keeper(keeper), function: Arc::clone(&self.function) }
    }

    /// The provider's rules, for judging or reading a reply that came by another way.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// Sends the request, and again with a new token if the first is rejected.
    ///
    /// # Errors
    ///
    /// The function's own, or why there is no token. A reply of any status is not an error.
    ///
    /// # Cancel safety
    ///
    /// Dropping this future does not stop a refresh that it began.
    pub async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, FnError> {
        let (parts, body) = request.into_parts();
        self.session.send(&mut Buffered { function: &self.function, parts, body }).await
    }

    /// [`send`](Self::send) for blocking code.
    ///
    /// # Errors
    ///
    /// As for `send`.
    #[cfg(not(target_family = "wasm"))]
    pub fn send_blocking(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, FnError> {
        self.keeper().block_on(self.send(request))
    }
}

impl Adapter for FnClient {
    type Http = TokenSender;

    fn assemble(_: TokenSender, _: Assembly) -> Result<Self, Error> {
        let message = "an FnClient needs its function; start with FnClient::builder";
        Err(Error::new(ErrorKind::Misconfigured, message))
    }

    fn token_sender(sender: TokenSender) -> Result<TokenSender, Error> {
        Ok(sender)
    }
}

fn sender(function: Function) -> TokenSender {
    TokenSender::new(move |mut call| {
        call.request.extensions_mut().insert(ReadLimit(call.read_limit));
        let sending = function(call.request);
        // A function does not say how far a failed request got.
        let lost =
            |cause: BoxError| Error::from_source(ErrorKind::Transient, cause).with_reply_lost();
        async move { sending.await.map_err(lost) }
    })
}

struct Buffered<'a> {
    function: &'a Function,
    parts: Parts,
    body: Vec<u8>,
}

impl Call for Buffered<'_> {
    type Response = Response<Vec<u8>>;
    type Error = FnError;

    fn head(&self) -> Head<'_> {
        (&self.parts).into()
    }

    async fn send(&mut self, attempt: Attempt) -> Result<Self::Response, FnError> {
        let body = if attempt.has_body() { self.body.clone() } else { Vec::new() };
        let redaction = attempt.redaction().cloned();
        let request = Request::from_parts(attempt.head(&self.parts)?, body);
        let redact = |cause: BoxError| match redaction {
            Some(it) => it.apply(Error::from_cause(ErrorKind::Transient, &*cause).message()).into(),
            None => cause,
        };
        (self.function)(request).await.map_err(redact).map_err(FnError::Http)
    }

    fn is_replayable(&self) -> bool {
        true
    }

    fn inspect(response: &Self::Response) -> (StatusCode, &HeaderMap) {
        (response.status(), response.headers())
    }

    async fn peek(response: Self::Response, limit: usize) -> (Self::Response, Vec<u8>) {
        let start = response.body().iter().take(limit).copied().collect();
        (response, start)
    }
}

impl fmt::Debug for FnClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FnClient").field(&self.session).finish()
    }
}
