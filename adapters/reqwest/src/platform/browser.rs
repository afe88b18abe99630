//! What differs in a browser: here, `fetch`, which follows redirects by itself.

use futures_lite::StreamExt;
use reqwest::{Client, ClientBuilder, Request, RequestBuilder, Response, Result};
use tokenkeeper::{http, transport::Assembly};

pub(crate) fn default_http() -> ClientBuilder {
    Client::builder()
}

pub(crate) fn without_redirects(http: ClientBuilder) -> ClientBuilder {
    http
}

pub(crate) fn configure(assembly: Assembly) -> Assembly {
    assembly
}

/// Here a client has no timeouts of its own.
pub(crate) async fn call_untimed(
    client: &Client,
    request: Request,
    cookies: bool,
    limit: usize,
) -> Result<http::Response<Vec<u8>>> {
    read(execute(client, request, cookies).await?, limit).await
}

/// There is no making one without calling `fetch`.
pub(crate) async fn timeout_error(_: &Client, _: reqwest::Url) -> Option<reqwest::Error> {
    None
}

pub(crate) fn try_clone(request: &Request) -> Option<Request> {
    request.try_clone()
}

pub(crate) async fn execute(client: &Client, request: Request, cookies: bool) -> Result<Response> {
    let request = RequestBuilder::from_parts(client.clone(), request);
    if cookies { request.fetch_credentials_include() } else { request }.send().await
}

/// `fetch` does not say how far a failed request got.
pub(crate) fn never_sent(error: &reqwest::Error) -> bool {
    error.is_builder()
}

pub(crate) async fn read(response: Response, limit: usize) -> Result<http::Response<Vec<u8>>> {
    let mut whole = http::Response::new(Vec::new());
    *whole.status_mut() = response.status();
    *whole.headers_mut() = response.headers().clone();
    let mut chunks = std::pin::pin!(response.bytes_stream());
    while whole.body().len() < limit {
        let Some(chunk) = chunks.try_next().await? else { break };
        whole.body_mut().extend_from_slice(&chunk);
    }
    Ok(whole)
}

/// reqwest cannot put a browser's reply back together, so rules see an empty body.
pub(crate) async fn peek(response: Response, _limit: usize) -> (Response, Vec<u8>) {
    (response, Vec::new())
}

/// A browser's reply cannot be put back together, so it keeps its URL.
pub(crate) fn with_url(response: Response, _: reqwest::Url) -> Response {
    response
}
