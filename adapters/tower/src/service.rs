use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::Body;
use tokenkeeper::http::{HeaderMap, Request, Response, StatusCode, request::Parts};
use tokenkeeper::transport::{Attempt, Call, Head, Receipt, Session};
use tower_service::Service;

use crate::request_body::Recording;
use crate::{BoxError, KeeperError, RequestBody, ResponseBody, grpc, lock};

/// A timeout that has lost less than this is sent as the caller wrote it.
const NEGLIGIBLE: Duration = Duration::from_millis(10);

/// A service that is signed in, made by [`AuthLayer`](crate::AuthLayer).
///
/// It is ready when the service beneath is. A request that has to wait for a token gives that
/// readiness back meanwhile, so a concurrency limit beneath cannot starve the refresh.
#[derive(Clone, Debug)]
pub struct Auth<S> {
    pub(crate) session: Arc<Session>,
    pub(crate) replay_limit: usize,
    pub(crate) inner: S,
}

impl<S, In, Out> Service<Request<In>> for Auth<S>
where
    S: Service<Request<RequestBody>, Response = Response<Out>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + 'static,
    In: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    Out: Body<Data = Bytes, Error: Send> + Send + 'static,
{
    type Response = Response<ResponseBody<Out>>;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, BoxError>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let session = Arc::clone(&self.session);
        let spare = self.inner.clone();
        let clone = self.inner.clone();
        let ready = Mutex::new(Some(std::mem::replace(&mut self.inner, clone)));
        let (parts, body) = request.into_parts();
        let body = Recording::new(body, self.replay_limit);
        Box::pin(async move {
            let mut call =
                Outgoing { ready: &ready, spare, parts, body, receipt: None, cut_off: None };
            let result = {
                let mut sending = pin!(session.send(&mut call));
                poll_fn(|cx| {
                    let progress = sending.as_mut().poll(cx);
                    drop(lock(&ready).take());
                    progress
                })
                .await
            };
            let mut response = result.or_else(|error| {
                let status = call.head().is_grpc().then(|| grpc::reply_for(&*error)).flatten();
                status.map(|reply| reply.map(|()| ResponseBody::empty())).ok_or(error)
            })?;
            response.body_mut().receipt = call.receipt;
            Ok(response)
        })
    }
}

struct Outgoing<'a, S> {
    /// The service that `poll_ready` readied, if the first send comes without a wait.
    ready: &'a Mutex<Option<S>>,
    spare: S,
    parts: Parts,
    body: Recording,
    receipt: Option<Receipt>,
    cut_off: Option<BoxError>,
}

impl<S, Out> Call for Outgoing<'_, S>
where
    S: Service<Request<RequestBody>, Response = Response<Out>, Error: Into<BoxError>>,
    Out: Body<Data = Bytes>,
{
    type Response = Response<ResponseBody<Out>>;
    type Error = BoxError;
    const READS_TRAILERS: bool = true;

    fn head(&self) -> Head<'_> {
        (&self.parts).into()
    }

    async fn send(&mut self, attempt: Attempt) -> Result<Self::Response, BoxError> {
        let body = self.body.play(attempt.has_body());
        let request = Request::from_parts(attempt.head(&self.parts)?, body);
        let ready = lock(self.ready).take();
        let sending = match ready {
            Some(mut service) => service.call(request),
            None => {
                poll_fn(|cx| self.spare.poll_ready(cx)).await.map_err(Into::into)?;
                self.spare.call(request)
            }
        };
        Ok(sending.await.map_err(Into::into)?.map(ResponseBody::new))
    }

    fn is_replayable(&self) -> bool {
        self.body.hold()
    }

    fn inspect(response: &Self::Response) -> (StatusCode, &HeaderMap) {
        (response.status(), response.headers())
    }

    async fn peek(mut response: Self::Response, limit: usize) -> (Self::Response, Vec<u8>) {
        let start = response.body_mut().inner.peek(limit).await;
        (response, start)
    }

    fn await_trailers(&mut self, receipt: Receipt) {
        self.receipt = Some(receipt);
    }

    fn timeout(&self) -> Option<Duration> {
        grpc::timeout(&self.parts.headers).filter(|_| self.head().is_grpc())
    }

    fn set_time_left(&mut self, left: Duration) {
        if self.timeout().is_some_and(|stated| stated.saturating_sub(left) > NEGLIGIBLE) {
            grpc::set_timeout(&mut self.parts.headers, left);
        }
    }

    async fn timed_out(&mut self, fallback: KeeperError) -> BoxError {
        if self.head().is_grpc() { grpc::TimedOut.into() } else { fallback.into() }
    }

    /// A service does not say why a request failed, so any failure after the body began counts.
    fn keep_cut_off(&mut self, error: BoxError) -> Result<(), BoxError> {
        if !self.body.is_under_way() {
            return Err(error);
        }
        self.cut_off = Some(error);
        Ok(())
    }

    fn take_cut_off(&mut self) -> Option<BoxError> {
        self.cut_off.take()
    }

    fn body_size(&self) -> Option<u64> {
        self.body.length()
    }
}
