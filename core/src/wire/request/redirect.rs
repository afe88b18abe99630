//! Following a redirect, by the rules of the Fetch standard.

use http::{Method, header::LOCATION};
use url::Url;

use super::query::QueryToken;
use crate::error::misuse;
use crate::wire::text::origin::same_origin;
use crate::wire::text::reply::Reply;
use crate::{Error, Policy};

/// The hop that the latest redirect leads to, and what the earlier ones have changed for good.
pub(super) struct Redirect {
    from: Url,
    to: Url,
    hops: u32,
    is_get: bool,
    is_cross_origin: bool,
    is_by_stranger: bool,
}

/// The send that was answered with a redirect.
pub(super) struct Source<'a> {
    pub url: Url,
    /// As the caller wrote it.
    pub method: &'a Method,
    /// Whether its origin may have the credential.
    pub is_named: bool,
    pub replayable: bool,
    pub query_token: Option<QueryToken>,
}

impl Redirect {
    /// The next hop; `None` if the reply is for the caller. The limits are the policy's, which is
    /// an error to pass, and the HTTP client's own.
    pub(super) fn follow(
        last: Option<&Self>,
        source: Source<'_>,
        reply: &Reply<'_>,
        limits: (u32, Option<u32>),
    ) -> Result<Option<Self>, Error> {
        let hops = last.map_or(0, |last| last.hops);
        let is_get = last.is_some_and(Self::is_get)
            || match reply.status().as_u16() {
                301 | 302 => source.method == Method::POST,
                303 => source.method != Method::HEAD,
                307 | 308 => false,
                _ => return Ok(None),
            };
        let limit = match limits {
            (_, Some(own)) if hops >= own => return Ok(None),
            (ours, Some(own)) if ours == Policy::default().max_redirects => own,
            (ours, _) => ours,
        };
        let location =
            reply.headers().get(LOCATION).and_then(|it| std::str::from_utf8(it.as_bytes()).ok());
        let to = location.and_then(|location| source.url.join(location).ok());
        let Some(mut to) = to.filter(|_| limit > 0 && (is_get || source.replayable)) else {
            return Ok(None);
        };
        if hops >= limit {
            return Err(misuse(format!(
                "too many redirects: more than {limit} (Policy::max_redirects)"
            )));
        }
        // A client would turn these into an Authorization header of the server's choosing.
        let stripped = to.set_username("").and(to.set_password(None));
        if stripped.is_err() || !matches!(to.scheme(), "http" | "https") {
            return Err(misuse("the server redirected to a URL that is not HTTP or HTTPS"));
        }
        if let Some(token) = source.query_token {
            token.remove_from(&mut to);
        }
        let is_cross_origin =
            last.is_some_and(Self::is_cross_origin) || !same_origin(&source.url, &to);
        let from = source.url;
        let is_by_stranger = !source.is_named;
        Ok(Some(Self { from, to, hops: hops + 1, is_get, is_cross_origin, is_by_stranger }))
    }

    pub(super) fn from(&self) -> &Url {
        &self.from
    }

    pub(super) fn to(&self) -> &Url {
        &self.to
    }

    /// The request has become a GET with no body.
    pub(super) fn is_get(&self) -> bool {
        self.is_get
    }

    /// A hop has left the first origin, so the caller's own credentials stay behind.
    pub(super) fn is_cross_origin(&self) -> bool {
        self.is_cross_origin
    }

    /// An origin that was not named has chosen a hop, so no credential of ours goes any further.
    pub(super) fn is_by_stranger(&self) -> bool {
        self.is_by_stranger
    }
}
