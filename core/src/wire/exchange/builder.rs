//! A token call while it is put together.

use http::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request};
use serde_json::{Map, Value};
use url::Url;

use crate::Error;
use crate::error::misconfigured;
use crate::wire::text::header::secret_header;
use crate::wire::text::scrub::Secrets;

/// How parameters go in a body.
#[derive(Clone, Copy)]
pub(crate) enum BodyFormat {
    Form,
    Json,
}

/// Gathers a request's parts, and the secrets among them that errors must not repeat.
pub(crate) struct TokenRequestBuilder {
    url: Url,
    params: Vec<(String, String)>,
    headers: HeaderMap,
    secrets: Secrets,
}

impl TokenRequestBuilder {
    pub(crate) fn new(url: Url) -> Self {
        Self { url, params: Vec::new(), headers: HeaderMap::new(), secrets: Secrets::default() }
    }

    pub(crate) fn hide(&mut self, secret: &str) {
        self.secrets.add(secret);
    }

    pub(crate) fn param(&mut self, name: &str, value: &str) {
        self.params.push((name.into(), value.into()));
    }

    pub(crate) fn secret_param(&mut self, name: &str, value: &str) {
        self.hide(value);
        self.param(name, value);
    }

    pub(crate) fn query(&mut self, name: &str, value: &str) {
        self.url.query_pairs_mut().append_pair(name, value);
    }

    pub(crate) fn secret_header(
        &mut self,
        name: impl TryInto<HeaderName>,
        value: &str,
    ) -> Result<(), Error> {
        let (name, value) = name.try_into().ok().zip(secret_header(value)).ok_or_else(|| {
            misconfigured("the refresh token has a control character, so it cannot go in a header")
        })?;
        self.headers.insert(name, value);
        Ok(())
    }

    /// Adds the user's parameters, in place of ours of the same names.
    pub(crate) fn override_params(&mut self, own: &[(String, String)]) {
        const SECRET_WORDS: [&str; 5] = ["secret", "password", "key", "token", "assertion"];
        self.params.retain(|(ours, _)| own.iter().all(|(name, _)| name != ours));
        for (name, value) in own {
            let is_secret =
                SECRET_WORDS.iter().any(|word| name.to_ascii_lowercase().contains(word));
            if is_secret { self.secret_param(name, value) } else { self.param(name, value) }
        }
    }

    /// The user's headers replace ours of the same names.
    pub(crate) fn build(
        self,
        method: &Method,
        format: BodyFormat,
        own_headers: &HeaderMap,
    ) -> Result<(Request<Vec<u8>>, Secrets), Error> {
        let Self { mut url, params, mut headers, mut secrets } = self;
        let (content_type, body) = match format {
            _ if params.is_empty() => (None, String::new()),
            _ if !has_body(method) => {
                url.query_pairs_mut().extend_pairs(&params);
                (None, String::new())
            }
            BodyFormat::Json => (Some("application/json"), nest(params).to_string()),
            BodyFormat::Form => {
                let form =
                    form_urlencoded::Serializer::new(String::new()).extend_pairs(params).finish();
                (Some("application/x-www-form-urlencoded"), form)
            }
        };
        headers.extend(content_type.map(|value| (CONTENT_TYPE, HeaderValue::from_static(value))));
        if body.is_empty() && method == Method::POST {
            // Some servers answer 411 to a POST of unstated length.
            headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        // A browser sends its own of these.
        if !cfg!(target_family = "wasm") {
            // A request that names no encoding allows any, and not every client can decode.
            headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
            // Some firewalls refuse a request without a user agent.
            let agent = concat!("tokenkeeper/", env!("CARGO_PKG_VERSION"));
            headers.insert(USER_AGENT, HeaderValue::from_static(agent));
        }
        headers.extend(own_headers.clone());
        let values = own_headers.iter().filter(|(name, _)| *name != CONTENT_TYPE);
        values.filter_map(|(_, value)| value.to_str().ok()).for_each(|value| secrets.add(value));

        let request = Request::builder().method(method).uri(url.as_str()).body(body.into_bytes());
        let mut request = request.map_err(|_| misconfigured("the token call's URL is too long"))?;
        *request.headers_mut() = headers;
        Ok((request, secrets))
    }
}

pub(crate) fn has_body(method: &Method) -> bool {
    !matches!(*method, Method::GET | Method::HEAD)
}

/// A JSON object in which the name `a/b` is the member `b` of the member `a`.
fn nest(params: Vec<(String, String)>) -> Value {
    const MAX_DEPTH: usize = 32;
    let mut root = Value::Null;
    for (path, value) in params {
        let names = path.trim_start_matches('/').splitn(MAX_DEPTH, '/');
        let slot = names.fold(&mut root, |parent, name| {
            if !parent.is_object() {
                *parent = Value::Object(Map::new());
            }
            &mut parent[name]
        });
        *slot = Value::String(value);
    }
    root
}
