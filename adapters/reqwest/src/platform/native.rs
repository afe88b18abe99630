//! What differs in a browser: here, hyper on tokio.

#[path = "proxy.rs"]
mod proxy;
#[path = "reading.rs"]
mod reading;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use reqwest::{Body, Client, ClientBuilder, Request, Response, ResponseBuilderExt, Result, Url};
use tokenkeeper::transport::{Assembly, Peeked};
use tokenkeeper::{BASE_URL, http, runtime::Tokio};
use tokio::runtime::{Builder, Runtime};

/// A runtime that nothing drives. A timer that is made inside it never fires.
static STILL: LazyLock<Option<Runtime>> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().ok());

pub(crate) fn default_http() -> ClientBuilder {
    proxy::bypass_for_loopback(Client::builder())
}

/// reqwest's own redirects would carry a custom header anywhere, and a 307 of the token endpoint
/// would carry the secrets in its body.
pub(crate) fn without_redirects(http: ClientBuilder) -> ClientBuilder {
    http.redirect(reqwest::redirect::Policy::none())
}

pub(crate) fn configure(assembly: Assembly) -> Assembly {
    reading::check();
    assembly.default_runtime(Tokio)
}

/// Makes a token call that none of the client's timeouts can cut short, but for connecting.
///
/// A request cannot turn `read_timeout` off, and reqwest looks at its timers before its socket,
/// so after a freeze it would drop a reply that has arrived.
pub(crate) async fn call_untimed(
    client: &Client,
    request: Request,
    _cookies: bool,
    limit: usize,
) -> Result<http::Response<Vec<u8>>> {
    fn still<R>(make_timers: impl FnOnce() -> R) -> R {
        let _inside = STILL.as_ref().map(Runtime::enter);
        make_timers()
    }
    let response = still(|| client.execute(request)).await?;
    let mut reading = pin!(read(response, limit));
    poll_fn(|cx| still(|| reading.as_mut().poll(cx))).await
}

/// reqwest's own error for a timeout. Only a request that has timed out can make one, so this one
/// has before it is first polled, and is never sent.
pub(crate) async fn timeout_error(client: &Client, url: Url) -> Option<reqwest::Error> {
    let mut request = Request::new(http::Method::HEAD, BASE_URL.parse().ok()?);
    *request.timeout_mut() = Some(Duration::ZERO);
    let expired = pin!(client.execute(request));
    tokio::time::sleep(Duration::from_millis(1)).await;
    match expired.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Err(error)) => Some(error.with_url(url)),
        _ => None,
    }
}

/// reqwest's own copy allocates a table for the timeout, even when there is none.
#[inline]
pub(crate) fn try_clone(request: &Request) -> Option<Request> {
    if request.body().is_some() || request.timeout().is_some() {
        return request.try_clone();
    }
    let mut copy = Request::new(request.method().clone(), request.url().clone());
    copy.headers_mut().clone_from(request.headers());
    *copy.version_mut() = request.version();
    Some(copy)
}

pub(crate) fn execute(
    client: &Client,
    request: Request,
    _cookies: bool,
) -> impl Future<Output = Result<Response>> {
    client.execute(request)
}

pub(crate) fn never_sent(error: &reqwest::Error) -> bool {
    error.is_builder() || error.is_connect()
}

pub(crate) async fn read(response: Response, limit: usize) -> Result<http::Response<Vec<u8>>> {
    let (parts, body) = http::Response::from(response).into_parts();
    Ok(http::Response::from_parts(parts, Peeked::read(body, limit).await?))
}

pub(crate) async fn peek(response: Response, limit: usize) -> (Response, Vec<u8>) {
    let url = response.url().clone();
    let (parts, body) = take_apart(response, url).into_parts();
    let mut body = Peeked::new(body);
    let start = body.peek(limit).await;
    (http::Response::from_parts(parts, Body::wrap(body)).into(), start)
}

pub(crate) fn with_url(response: Response, url: Url) -> Response {
    take_apart(response, url).into()
}

/// A URL survives the round trip only as an extension that this builder alone can make.
fn take_apart(response: Response, url: Url) -> http::Response<Body> {
    let mut url = http::Response::builder().url(url);
    let mut response = http::Response::from(response);
    response.extensions_mut().extend(url.extensions_mut().map(std::mem::take).unwrap_or_default());
    response
}
