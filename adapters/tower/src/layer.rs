use std::{future::poll_fn, sync::Arc};

use bytes::Bytes;
use http_body::Body;
use tokenkeeper::http::{Request, Response};
use tokenkeeper::transport::{Adapter, Assembly, Peeked, Session, TokenRequest, TokenSender};
use tokenkeeper::{ClientBuilder, Error, ErrorKind, Keeper, Provider, runtime::Tokio};
use tower_layer::Layer;
use tower_service::Service;

use crate::{Auth, BoxError, RequestBody};

/// Wraps services in [`Auth`]. All of them share one keeper.
#[derive(Clone, Debug)]
pub struct AuthLayer {
    session: Arc<Session>,
    replay_limit: usize,
}

impl AuthLayer {
    /// Starts on a layer whose token calls go through `token_client`. That must not pass through the layer
    /// itself, and must send each request to that request's URL, which a tonic `Channel` does not.
    ///
    /// Give it a connection pool of its own if the API shares a host with the token endpoint. A token
    /// call could otherwise take a connection that your runtime drives, and lose its reply when that stops.
    pub fn builder<S, B>(provider: Provider, token_client: S) -> ClientBuilder<Self>
    where
        S: Service<
                Request<RequestBody>,
                Response = Response<B>,
                Error: Into<BoxError>,
                Future: Send,
            >,
        S: Clone + Send + Sync + 'static,
        B: Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + 'static,
    {
        let sender = TokenSender::new(move |call| send_token_request(token_client.clone(), call));
        ClientBuilder::new(provider, sender)
    }

    /// Sets how much of a request's body is kept for a resend: 1 MiB by default. A longer body
    /// is sent once; if it is rejected, the token is refreshed and the caller gets that reply.
    #[must_use]
    pub fn replay_limit(self, bytes: usize) -> Self {
        Self { replay_limit: bytes, ..self }
    }

    /// For signing in and out, the status, and news.
    pub fn keeper(&self) -> &Keeper {
        self.session.keeper()
    }

    /// This layer as another [account](crate::Accounts).
    #[must_use]
    pub fn with_keeper(&self, keeper: Keeper) -> Self {
        Self { session: Arc::new(self.session.with_keeper(keeper)), ..*self }
    }

    /// The provider's rules, for judging or reading a reply that came by another way.
    pub fn session(&self) -> &Session {
        &self.session
    }
}

impl<S> Layer<S> for AuthLayer {
    type Service = Auth<S>;

    fn layer(&self, inner: S) -> Auth<S> {
        Auth { session: Arc::clone(&self.session), replay_limit: self.replay_limit, inner }
    }
}

impl Adapter for AuthLayer {
    type Http = TokenSender;

    fn assemble(sender: TokenSender, assembly: Assembly) -> Result<Self, Error> {
        let session = assembly.default_runtime(Tokio).finish(sender)?;
        Ok(Self { session: Arc::new(session), replay_limit: 1 << 20 })
    }

    fn token_sender(sender: TokenSender) -> Result<TokenSender, Error> {
        Ok(sender)
    }
}

async fn send_token_request<S, B>(
    mut client: S,
    call: TokenRequest,
) -> Result<Response<Vec<u8>>, Error>
where
    S: Service<Request<RequestBody>, Response = Response<B>, Error: Into<BoxError>>,
    B: Body<Data = Bytes, Error: Into<BoxError>>,
{
    let failed = |cause: BoxError| Error::from_source(ErrorKind::Transient, cause);
    // A service does not say how far a failed request got.
    let lost = |cause| failed(cause).with_reply_lost();
    poll_fn(|cx| client.poll_ready(cx)).await.map_err(|cause| failed(cause.into()))?;
    let sending = client.call(call.request.map(RequestBody::whole));
    let (parts, body) = sending.await.map_err(|cause| lost(cause.into()))?.into_parts();
    let body = Peeked::read(body, call.read_limit).await.map_err(|cause| lost(cause.into()))?;
    Ok(Response::from_parts(parts, body))
}
