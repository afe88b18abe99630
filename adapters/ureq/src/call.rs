//! Moves the bytes of an API request.

use std::io::{self, Cursor, Read};
use std::time::Duration;

use tokenkeeper::http::header::{AUTHORIZATION, COOKIE, LOCATION};
use tokenkeeper::http::{HeaderMap, Method, Request, Response, StatusCode, Uri, request::Parts};
use tokenkeeper::transport::{Attempt, Call, Head, Redaction};
use ureq::{AsSendBody, Body, SendBody, Timeout};

use crate::agent::Agent;
use crate::body::Kind;
use crate::settings::Settings;
use crate::{Error, KeeperError, RequestBody, probe};

pub(crate) struct Outgoing<'a, 'b> {
    agent: &'a Agent,
    settings: &'a Settings,
    parts: Parts,
    body: RequestBody<'b>,
    /// What is left of the global timeout.
    timeout: Option<Duration>,
    /// The URL of each hop, once there has been a redirect.
    hops: Vec<Uri>,
    /// Set if the last send had the token in its URL.
    redaction: Option<Box<Redaction>>,
    cut_off: Option<io::Error>,
}

impl<'a, 'b> Outgoing<'a, 'b> {
    #[inline]
    pub(crate) fn new(
        agent: &'a Agent,
        settings: &'a Settings,
        request: Request<RequestBody<'b>>,
        timeout: Option<Duration>,
    ) -> Self {
        let (parts, body) = request.into_parts();
        let timeout = timeout.or(settings.timeout_global);
        Self {
            agent,
            settings,
            parts,
            body,
            timeout,
            hops: Vec::new(),
            redaction: None,
            cut_off: None,
        }
    }

    /// The reply has been judged; now the user's settings can have it.
    #[inline]
    pub(crate) fn finish(&self, response: &mut Response<Body>) -> Result<(), ureq::Error> {
        let settings = self.settings;
        let status = response.status();
        if settings.status_as_error && (status.is_client_error() || status.is_server_error()) {
            return Err(ureq::Error::StatusCode(status.as_u16()));
        }
        if !self.hops.is_empty() {
            let is_at_limit =
                settings.max_redirects.is_some_and(|it| self.hops.len() > it as usize);
            let leads_on = status.is_redirection() && response.headers().contains_key(LOCATION);
            if is_at_limit && leads_on && settings.too_many_is_error {
                return Err(ureq::Error::TooManyRedirects);
            }
            let history = settings.saves_history.then(|| probe::history(&self.hops));
            response.extensions_mut().extend(history.flatten().unwrap_or_default());
        }
        if let Some(uri) =
            self.shown_uri().filter(|_| self.hops.is_empty() || !settings.saves_history)
        {
            response.extensions_mut().extend(probe::history(&[uri]).unwrap_or_default());
        }
        Ok(())
    }

    #[inline]
    fn shown_uri(&self) -> Option<Uri> {
        self.redaction.as_ref()?.url().as_str().parse().ok()
    }

    #[cold]
    fn redact(&self, error: ureq::Error) -> ureq::Error {
        match (&self.redaction, error) {
            (Some(it), ureq::Error::BadUri(text)) => ureq::Error::BadUri(it.apply(&text)),
            (Some(it), ureq::Error::RequireHttpsOnly(text)) => {
                ureq::Error::RequireHttpsOnly(it.apply(&text))
            }
            (_, error) => error,
        }
    }

    /// Notes the hop, and drops the caller's own credentials from it as ureq would.
    #[cold]
    fn redirected_head(&mut self, attempt: Attempt) -> Result<Parts, Error> {
        let mut parts = self.parts.clone();
        if !self.settings.redirects_keep_auth {
            parts.headers.remove(AUTHORIZATION);
        }
        parts.headers.remove(COOKIE);
        let from = attempt.redirected_from().and_then(|url| url.as_str().parse::<Uri>().ok());
        let parts = attempt.head(&parts)?;
        // A resend comes from the same URL as the send before it.
        if self.hops.is_empty() || self.hops.last() == from.as_ref() {
            self.hops.extend(from.filter(|_| self.hops.is_empty()));
            self.hops.push(self.shown_uri().unwrap_or_else(|| parts.uri.clone()));
        }
        Ok(parts)
    }
}

impl Call for Outgoing<'_, '_> {
    type Response = Response<Body>;
    type Error = Error;

    fn head(&self) -> Head<'_> {
        (&self.parts).into()
    }

    async fn send(&mut self, attempt: Attempt) -> Result<Response<Body>, Error> {
        let has_body = attempt.has_body();
        if attempt.url().is_some() {
            self.redaction = attempt.redaction().cloned().map(Box::new);
        }
        let parts = match attempt.redirected_from() {
            None => attempt.head(&self.parts)?,
            Some(_) => self.redirected_head(attempt)?,
        };
        let is_stream = has_body && matches!(self.body.0, Kind::Stream(_));
        let (mut nothing, mut bytes): (_, &[u8]) = ((), &[]);
        let body = match &mut self.body.0 {
            _ if !has_body => nothing.as_body(),
            // Without a length ureq would send these chunked, which some servers refuse.
            Kind::None if matches!(parts.method, Method::POST | Method::PUT | Method::PATCH) => {
                bytes.as_body()
            }
            Kind::None => nothing.as_body(),
            Kind::Bytes(all) => {
                bytes = all;
                bytes.as_body()
            }
            Kind::File(file) => file.as_body(),
            Kind::FileRef(file) => file.as_body(),
            Kind::Stream(stream) => stream.as_body(),
        };
        let mut request = Request::from_parts(parts, body);
        if self.agent.needs_override || self.timeout.is_some() || !request.extensions().is_empty() {
            request = self.agent.configure(request).timeout_global(self.timeout).build();
        }
        let agent = &self.agent.inner;
        match if is_stream { run_typed(agent, request) } else { agent.run(request) } {
            Ok(response) => Ok(response),
            Err(error) => Err(self.redact(error).into()),
        }
    }

    fn is_replayable(&self) -> bool {
        matches!(self.body.0, Kind::None | Kind::Bytes(_))
    }

    fn inspect(response: &Response<Body>) -> (StatusCode, &HeaderMap) {
        (response.status(), response.headers())
    }

    async fn peek(response: Response<Body>, limit: usize) -> (Response<Body>, Vec<u8>) {
        let (parts, body) = response.into_parts();
        // The charset is left off: ureq has decoded these bytes, and must not do so twice.
        let mut rebuilt = Body::builder();
        if let Some(mime) = body.mime_type() {
            rebuilt = rebuilt.mime_type(mime);
        }
        let mut rest = body.into_reader();
        let mut start = Vec::new();
        let failure = rest.by_ref().take(limit as u64).read_to_end(&mut start).err();
        let body = if failure.is_none() && start.len() < limit {
            rebuilt.data(start.clone())
        } else {
            rebuilt.reader(Cursor::new(start.clone()).chain(Failure(failure)).chain(rest))
        };
        (Response::from_parts(parts, body), start)
    }

    fn timeout(&self) -> Option<Duration> {
        self.timeout.or(self.settings.timeout_per_call)
    }

    fn set_time_left(&mut self, left: Duration) {
        self.timeout = self.timeout.map(|_| left);
    }

    async fn timed_out(&mut self, _: KeeperError) -> Error {
        ureq::Error::Timeout(self.timeout.map_or(Timeout::PerCall, |_| Timeout::Global)).into()
    }

    fn max_redirects(&self) -> Option<u32> {
        self.settings.max_redirects
    }

    fn keep_cut_off(&mut self, error: Error) -> Result<(), Error> {
        use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
        let broken = [BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof];
        match error {
            Error::Http(ureq::Error::Io(cause)) if broken.contains(&cause.kind()) => {
                self.cut_off = Some(cause);
                Ok(())
            }
            error => Err(error),
        }
    }

    fn take_cut_off(&mut self) -> Option<Error> {
        Some(ureq::Error::Io(self.cut_off.take()?).into())
    }

    fn body_size(&self) -> Option<u64> {
        match &self.body.0 {
            Kind::None => Some(0),
            Kind::Bytes(bytes) => Some(bytes.len() as u64),
            Kind::File(_) | Kind::FileRef(_) | Kind::Stream(_) => None,
        }
    }
}

/// A body from `from_json` or a multipart form knows its `Content-Type`, and only ureq's own
/// request builder asks it.
fn run_typed(
    agent: &ureq::Agent,
    request: Request<SendBody<'_>>,
) -> Result<Response<Body>, ureq::Error> {
    let uri = request.uri().clone();
    let builder = match *request.method() {
        Method::POST => agent.post(uri),
        Method::PUT => agent.put(uri),
        Method::PATCH => agent.patch(uri),
        Method::DELETE => agent.delete(uri).force_send_body(),
        _ => return agent.run(request),
    };
    let (parts, body) = request.into_parts();
    let mut builder = builder.version(parts.version);
    if let Some(headers) = builder.headers_mut() {
        *headers = parts.headers;
    }
    if let Some(extensions) = builder.extensions_mut() {
        extensions.extend(parts.extensions);
    }
    builder.send(body)
}

/// Repeats the error that a peek met, at the same place in the body.
struct Failure(Option<io::Error>);

impl Read for Failure {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}

pub(crate) fn read(
    response: Response<Body>,
    limit: usize,
) -> Result<Response<Vec<u8>>, ureq::Error> {
    let (parts, body) = response.into_parts();
    let mut bytes = Vec::new();
    body.into_reader().take(limit as u64).read_to_end(&mut bytes)?;
    Ok(Response::from_parts(parts, bytes))
}
