//! Moves the bytes of API requests and token calls.

use std::time::Duration;

use reqwest::header::{HeaderMap, HeaderValue, REFERER};
use reqwest::{Request, Response, StatusCode, Url};
use tokenkeeper::transport::{Attempt, Call, Head, Session, TokenRequest};
use tokenkeeper::{ErrorKind, http};

use crate::settings::Settings;
use crate::{Error, KeeperError, platform};

/// Marks a built request as public. It has no other room for that, and a fragment is never sent.
pub(crate) const PUBLIC_FRAGMENT: &str = "tokenkeeper-public";

/// What a client and its requests share.
pub(crate) struct Inner {
    pub session: Session,
    pub http: reqwest::Client,
    pub settings: Settings,
}

/// What takes a finished request: a client, or the rest of a middleware chain.
pub(crate) trait Execute {
    type Error: From<KeeperError> + From<reqwest::Error>;

    async fn execute(&mut self, request: Request, cookies: bool) -> Result<Response, Self::Error>;

    fn as_reqwest(error: &Self::Error) -> Option<&reqwest::Error>;

    fn as_reqwest_mut(error: &mut Self::Error) -> Option<&mut reqwest::Error>;
}

impl Execute for &reqwest::Client {
    type Error = Error;

    async fn execute(&mut self, request: Request, cookies: bool) -> Result<Response, Error> {
        Ok(platform::execute(self, request, cookies).await?)
    }

    fn as_reqwest(error: &Error) -> Option<&reqwest::Error> {
        if let Error::Http(error) = error { Some(error) } else { None }
    }

    fn as_reqwest_mut(error: &mut Error) -> Option<&mut reqwest::Error> {
        if let Error::Http(error) = error { Some(error) } else { None }
    }
}

pub(crate) struct Outgoing<'a, B: Execute> {
    client: &'a Inner,
    request: Request,
    public: bool,
    replayable: bool,
    executor: B,
    cut_off: Option<B::Error>,
}

impl<'a, B: Execute> Outgoing<'a, B> {
    pub(crate) fn new(client: &'a Inner, request: Request, public: bool, executor: B) -> Self {
        Self { client, request, public, replayable: true, executor, cut_off: None }
    }

    /// For a request that may be marked as public.
    pub(crate) fn built(
        client: &'a Inner,
        mut request: Request,
        public: bool,
        executor: B,
    ) -> Self {
        let public = take_public_mark(&mut request) || public;
        Self::new(client, request, public, executor)
    }

    /// A copy of the request. A body that cannot be copied is moved into it.
    fn copy(&mut self) -> Request {
        platform::try_clone(&self.request).unwrap_or_else(|| {
            self.replayable = false;
            let body = self.request.body_mut().take();
            let mut copy =
                self.request.try_clone().expect("only a body keeps a request from cloning");
            *copy.body_mut() = body;
            copy
        })
    }
}

impl<B: Execute> Call for Outgoing<'_, B> {
    type Response = Response;
    type Error = B::Error;

    fn head(&self) -> Head<'_> {
        Head::new(self.request.method(), self.request.url(), self.request.headers(), self.public)
    }

    async fn send(&mut self, attempt: Attempt) -> Result<Response, B::Error> {
        let mut request = self.copy();
        let cookies = attempt.uses_browser_cookies();
        if let Some(url) = attempt.url() {
            request.url_mut().clone_from(url);
        }
        if !attempt.has_body() {
            *request.body_mut() = None;
        }
        if let Some(from) = attempt.redirected_from().filter(|_| self.client.settings.sends_referer)
        {
            let referer = referer(from, request.url());
            request.headers_mut().extend(referer.map(|value| (REFERER, value)));
        }
        let shown = attempt.redaction().map(|redaction| Box::new(redaction.url().clone()));
        let mut method = request.method().clone();
        attempt.apply(&mut method, request.headers_mut())?;
        *request.method_mut() = method;
        let result = self.executor.execute(request, cookies).await;
        match shown {
            None => result,
            Some(url) => redact::<B>(result, *url),
        }
    }

    fn is_replayable(&self) -> bool {
        self.replayable
    }

    fn inspect(response: &Response) -> (StatusCode, &HeaderMap) {
        (response.status(), response.headers())
    }

    async fn peek(response: Response, limit: usize) -> (Response, Vec<u8>) {
        platform::peek(response, limit).await
    }

    fn timeout(&self) -> Option<Duration> {
        self.request.timeout().copied().or(self.client.settings.timeout)
    }

    fn set_time_left(&mut self, left: Duration) {
        *self.request.timeout_mut() = Some(left);
    }

    async fn timed_out(&mut self, fallback: KeeperError) -> B::Error {
        let error = platform::timeout_error(&self.client.http, self.request.url().clone()).await;
        error.map_or_else(|| fallback.into(), Into::into)
    }

    fn keep_cut_off(&mut self, error: B::Error) -> Result<(), B::Error> {
        if B::as_reqwest(&error).is_none_or(|it| platform::never_sent(it) || it.is_timeout()) {
            return Err(error);
        }
        self.cut_off = Some(error);
        Ok(())
    }

    fn take_cut_off(&mut self) -> Option<B::Error> {
        self.cut_off.take()
    }

    fn body_size(&self) -> Option<u64> {
        let bytes = self.request.body().map_or(Some(&[][..]), reqwest::Body::as_bytes);
        bytes.filter(|_| self.replayable).map(|bytes| bytes.len() as u64)
    }
}

pub(crate) fn take_public_mark(request: &mut Request) -> bool {
    let is_marked = request.url().fragment() == Some(PUBLIC_FRAGMENT);
    if is_marked {
        request.url_mut().set_fragment(None);
    }
    is_marked
}

/// Puts `url` in the place of one that has the token in it.
#[cold]
fn redact<B: Execute>(result: Result<Response, B::Error>, url: Url) -> Result<Response, B::Error> {
    match result {
        Ok(response) => Ok(platform::with_url(response, url)),
        Err(mut error) => {
            if let Some(shown) = B::as_reqwest_mut(&mut error).and_then(reqwest::Error::url_mut) {
                *shown = url;
            }
            Err(error)
        }
    }
}

/// As reqwest does, this tells nothing to plain HTTP about an HTTPS page.
fn referer(from: &Url, to: &Url) -> Option<HeaderValue> {
    let mut from =
        Some(from.clone()).filter(|it| it.scheme() == "http" || to.scheme() == "https")?;
    from.set_fragment(None);
    from.set_username("").and(from.set_password(None)).ok()?;
    from.as_str().parse().ok()
}

pub(crate) async fn send_token_request(
    client: reqwest::Client,
    call: TokenRequest,
) -> Result<http::Response<Vec<u8>>, KeeperError> {
    let exchange = async {
        let mut request = Request::try_from(call.request)?;
        // A browser refuses a GET that has a body, even an empty one.
        request.body_mut().take_if(|body| body.as_bytes() == Some(&[]));
        platform::call_untimed(&client, request, call.browser_cookies, call.read_limit).await
    };
    exchange.await.map_err(|cause| {
        let never_sent = platform::never_sent(&cause);
        let error = KeeperError::from_source(ErrorKind::Transient, cause.without_url());
        if never_sent { error } else { error.with_reply_lost() }
    })
}
