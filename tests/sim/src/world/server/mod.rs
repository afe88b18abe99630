//! The authorization servers and the APIs.
//!
//! Each grant is one `FakeServer`, which decides on rotation, reuse and expiry. This is the front that
//! labels its tokens, and speaks the rest of OAuth.

mod api;
mod dpop;
mod grants;
mod oauth;
mod resource;

use std::collections::BTreeSet;
use std::time::UNIX_EPOCH;

use http::header::{AsHeaderName, CONTENT_TYPE, DATE};
use http::{Request, Response};

pub use grants::Pair;

use super::State;
use crate::history::{Purpose, Verdict};
use crate::host::Host;

pub const CLIENT_SECRET: &str = "hush-client";

#[derive(Default)]
pub struct Server {
    /// In the order of the history's grants.
    grants: Vec<grants::Granted>,
    pub nonce: usize,
    clients: Vec<resource::Client>,
    /// How often the resources have moved to another issuer.
    pub moves: usize,
    /// The `jti` of every proof so far.
    proofs: BTreeSet<String>,
}

/// A reply of `None` is a connection that is cut.
type Answer = (Verdict, Option<Response<Vec<u8>>>);

impl State {
    pub(super) fn serve(&mut self, index: usize) -> Answer {
        let message = &self.history.messages[index];
        let (verdict, mut reply) = match (message.host, message.purpose) {
            (Host::Stranger, _) => self.serve_stranger(index),
            (_, Purpose::Api) => self.serve_api(index),
            (Host::Api(_) | Host::Shop(_), _) => self.serve_resource(index),
            _ => self.serve_oauth(index),
        };
        if let Some(reply) = &mut reply {
            let date = httpdate::fmt_http_date(UNIX_EPOCH + self.clock.now().wall());
            reply.headers_mut().insert(DATE, date.parse().expect("a date is ASCII"));
        }
        (verdict, reply)
    }
}

fn reply(status: u16, headers: &[(&str, &str)], body: impl ToString) -> Response<Vec<u8>> {
    let start = Response::builder().status(status).header(CONTENT_TYPE, "application/json");
    let reply = headers.iter().fold(start, |reply, (name, value)| reply.header(*name, *value));
    reply.body(body.to_string().into_bytes()).expect("the headers are valid")
}

fn malformed(why: &'static str) -> Answer {
    (Verdict::Malformed(why), Some(reply(400, &[], r#"{"error":"invalid_request"}"#)))
}

pub fn parameter(request: &Request<Vec<u8>>, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.body());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

pub(super) fn header(request: &Request<Vec<u8>>, name: impl AsHeaderName) -> &str {
    request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}
