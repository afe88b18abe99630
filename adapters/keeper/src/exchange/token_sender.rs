use std::{fmt, sync::Arc, time::Duration};

use crate::Error;
use crate::runtime::{BoxFuture, MaybeSend};
use http::{Request, Response};

type Sending = BoxFuture<'static, Result<Response<Vec<u8>>, Error>>;

/// A call to the token endpoint, for a [`TokenSender`] to make.
#[non_exhaustive]
pub struct TokenRequest {
    /// Send this exactly once, and follow no redirect.
    pub request: Request<Vec<u8>>,
    /// Stop reading the reply's body at this many bytes, and return what you have.
    pub read_limit: usize,
    /// The future is dropped after this long, or later if the process was frozen meanwhile.
    ///
    /// So an async sender should set no timeout of its own, which would drop a reply that came
    /// during a freeze. One that blocks must give up by itself, and the later the safer.
    pub timeout: Duration,
    /// Whether a browser should send and keep its cookies.
    pub browser_cookies: bool,
}

/// How token calls are sent. They bypass the session, and must need no permit, connection or
/// thread that a waiting request could hold.
#[derive(Clone)]
pub struct TokenSender(Arc<dyn Fn(TokenRequest) -> Sending + Send + Sync>);

impl TokenSender {
    /// `send` returns a reply of any status. Without a whole one it returns a
    /// [`Transient`](crate::ErrorKind::Transient) error, marked
    /// [`with_reply_lost`](Error::with_reply_lost) unless the request is known never to have left.
    pub fn new<F>(send: impl Fn(TokenRequest) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Response<Vec<u8>>, Error>> + MaybeSend + 'static,
    {
        Self(Arc::new(move |request| Box::pin(send(request))))
    }

    pub(crate) fn send(&self, request: TokenRequest) -> Sending {
        self.0(request)
    }
}

impl fmt::Debug for TokenRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenRequest").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

impl fmt::Debug for TokenSender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenSender").finish_non_exhaustive()
    }
}
