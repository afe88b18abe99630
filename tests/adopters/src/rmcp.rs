//! The `rmcp` crate's streamable HTTP transport, on our client. It needs none of rmcp's `auth` feature.

use std::{collections::HashMap, sync::Arc};

use futures_core::stream::BoxStream;
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderName, HeaderValue, WWW_AUTHENTICATE};
use reqwest::{Method, Response, StatusCode};
use rmcp::model::ClientJsonRpcMessage;
use rmcp::transport::streamable_http_client::{
    AuthRequiredError, StreamableHttpClient, StreamableHttpError,
    StreamableHttpPostResponse as Posted,
};
use sse_stream::{Sse, SseStream};
use tokenkeeper_reqwest::{Client, Error, ErrorKind, RequestBuilder};

type Failure = StreamableHttpError<Error>;
type Headers = HashMap<HeaderName, HeaderValue>;
type Events = BoxStream<'static, Result<Sse, sse_stream::Error>>;

const SESSION: &str = "mcp-session-id";

/// Give it to `StreamableHttpClientTransport::with_client`. A call fails with `AuthRequired` whenever
/// the user should sign in.
#[derive(Clone)]
pub struct SignedIn(pub Client);

impl SignedIn {
    fn request(
        &self,
        method: Method,
        uri: &str,
        session: Option<&str>,
        headers: Headers,
    ) -> RequestBuilder {
        let request = self.0.request(method, uri).headers(headers.into_iter().collect());
        let request = request.header(ACCEPT, "application/json, text/event-stream");
        session.into_iter().fold(request, |request, id| request.header(SESSION, id))
    }

    async fn send(&self, request: RequestBuilder, has_session: bool) -> Result<Response, Failure> {
        let sign_in = |why: String| Err(Failure::AuthRequired(AuthRequiredError::new(why)));
        match request.send().await {
            Err(Error::Keeper(error)) if error.kind() == ErrorKind::NeedsReauth => {
                sign_in("Bearer".into())
            }
            Ok(reply) if self.0.keeper().sign_in_may_help(reply.status(), reply.headers()) => {
                sign_in(header(&reply, WWW_AUTHENTICATE.as_str()).unwrap_or_default())
            }
            Ok(reply) if has_session && reply.status() == StatusCode::NOT_FOUND => {
                Err(Failure::SessionExpired)
            }
            reply => reply.map_err(Failure::Client),
        }
    }
}

impl StreamableHttpClient for SignedIn {
    type Error = Error;

    async fn post_message(
        &self,
        uri: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        _: Option<String>,
        headers: Headers,
    ) -> Result<Posted, Failure> {
        let request = self.request(Method::POST, &uri, session.as_deref(), headers).json(&message);
        let reply = self.send(request, session.is_some()).await?;
        let session = header(&reply, SESSION);
        let kind = header(&reply, CONTENT_TYPE.as_str()).unwrap_or_default();
        match reply.status() {
            StatusCode::ACCEPTED | StatusCode::NO_CONTENT => Ok(Posted::Accepted),
            _ if kind.starts_with("text/event-stream") => Ok(Posted::Sse(events(reply)?, session)),
            // An error of JSON-RPC may come with any status.
            status => match reply.json().await {
                Ok(message) => Ok(Posted::Json(message, session)),
                Err(_) => Err(Failure::UnexpectedServerResponse(status.to_string().into())),
            },
        }
    }

    async fn get_stream(
        &self,
        uri: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        _: Option<String>,
        headers: Headers,
    ) -> Result<Events, Failure> {
        let request = self.request(Method::GET, &uri, session.as_deref(), headers);
        let request =
            last_event.into_iter().fold(request, |request, id| request.header("last-event-id", id));
        match self.send(request, session.is_some()).await? {
            reply if reply.status() == StatusCode::METHOD_NOT_ALLOWED => {
                Err(Failure::ServerDoesNotSupportSse)
            }
            reply => events(reply),
        }
    }

    async fn delete_session(
        &self,
        uri: Arc<str>,
        session: Arc<str>,
        _: Option<String>,
        headers: Headers,
    ) -> Result<(), Failure> {
        self.send(self.request(Method::DELETE, &uri, Some(&session), headers), false)
            .await
            .map(drop)
    }
}

fn events(reply: Response) -> Result<Events, Failure> {
    let reply = reply.error_for_status().map_err(|error| Failure::Client(error.into()))?;
    Ok(Box::pin(SseStream::from_bytes_stream(reply.bytes_stream())))
}

fn header(reply: &Response, name: &str) -> Option<String> {
    Some(reply.headers().get(name)?.to_str().ok()?.into())
}
