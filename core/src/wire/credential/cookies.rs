//! A session's cookies, by the storage and retrieval rules of RFC 6265, sections 5.3 and 5.4.

use std::time::Duration;

use http::header::SET_COOKIE;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::wire::text::reply::Reply;
use crate::wire::text::{date, origin};

/// Browsers keep about this many for a site. It bounds the record's size too.
const MAX_COOKIES: usize = 64;
const MAX_COOKIE_BYTES: usize = 8192;

#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Jar(Vec<Cookie>);

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Cookie {
    pub name: String,
    pub value: String,
    domain: String,
    host_only: bool,
    path: String,
    secure: bool,
    expires_at_ms: Option<u64>,
}

impl Jar {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Cookie> {
        self.0.iter()
    }

    /// Adds, replaces and deletes.
    pub(crate) fn update(&mut self, set: &[Cookie], wall: Duration) {
        for cookie in set {
            self.0.retain(|old| old.identity() != cookie.identity());
            self.0.push(cookie.clone());
        }
        self.0.retain(|cookie| cookie.is_live(wall));
        self.0.drain(..self.0.len().saturating_sub(MAX_COOKIES));
    }

    /// The `Cookie` header for `url`: ours, longest path first, then any others in `own`.
    pub(crate) fn header(&self, url: &Url, wall: Duration, own: &[&str]) -> Option<String> {
        let mut ours: Vec<_> = self.iter().filter(|c| c.is_live(wall) && c.goes_to(url)).collect();
        ours.sort_by_key(|cookie| std::cmp::Reverse(cookie.path.len()));
        let is_ours = |pair: &str| ours.iter().any(|c| pair.split('=').next() == Some(&c.name));
        let others = own.iter().flat_map(|header| header.split(';')).map(str::trim);
        let others = others.filter(|pair| !pair.is_empty() && !is_ours(pair)).map(str::to_owned);
        let pairs = ours.iter().map(|cookie| format!("{}={}", cookie.name, cookie.value));
        (!ours.is_empty()).then(|| pairs.chain(others).collect::<Vec<_>>().join("; "))
    }
}

impl Cookie {
    /// The cookies that a reply from `url` sets or deletes.
    pub(crate) fn set_by(reply: &Reply<'_>, url: &Url, wall: Duration) -> Vec<Self> {
        let headers = reply.headers().get_all(SET_COOKIE).iter();
        let headers = headers.filter(|header| header.len() <= MAX_COOKIE_BYTES);
        let server_wall = reply.date().unwrap_or(wall);
        let parse = |header| Self::parse(std::str::from_utf8(header).ok()?, url, wall, server_wall);
        headers.map(http::HeaderValue::as_bytes).filter_map(parse).collect()
    }

    pub(crate) fn time_left(&self, wall: Duration) -> Option<Duration> {
        self.expires_at_ms.map(|at| Duration::from_millis(at).saturating_sub(wall))
    }

    pub(crate) fn is_live(&self, wall: Duration) -> bool {
        self.time_left(wall) != Some(Duration::ZERO)
    }

    fn parse(header: &str, url: &Url, wall: Duration, server_wall: Duration) -> Option<Self> {
        let cookie = cookie::Cookie::parse(header).ok()?;
        let seconds = |count: i64| Duration::from_secs(count.try_into().unwrap_or(0));
        let max_age = cookie.max_age().map(|age| seconds(age.whole_seconds()));
        let attributes = header.split(';').skip(1).filter_map(|it| it.split_once('='));
        let dates = attributes.filter(|(name, _)| name.trim().eq_ignore_ascii_case("expires"));
        let expires = dates.filter_map(|(_, value)| date::parse(value)).last();
        let life = max_age.or(expires.map(|at| at.saturating_sub(server_wall)));
        let expires_at =
            life.map(|life| if life.is_zero() { life } else { wall.saturating_add(life) });

        let domain = cookie.domain().filter(|domain| !domain.is_empty());
        let folder = url.path().rsplit_once('/').map(|(folder, _)| folder);
        let path = [cookie.path(), folder].into_iter().flatten().find(|path| path.starts_with('/'));
        let parsed = Self {
            name: cookie.name().to_owned(),
            value: cookie.value().to_owned(),
            domain: domain.or(url.host_str())?.to_ascii_lowercase(),
            host_only: domain.is_none(),
            path: path.unwrap_or("/").to_owned(),
            secure: cookie.secure().unwrap_or(false),
            expires_at_ms: expires_at.map(|at| at.as_millis().try_into().unwrap_or(u64::MAX)),
        };
        parsed.covers_host(url).then_some(parsed)
    }

    fn identity(&self) -> [&str; 3] {
        [&self.name, &self.domain, &self.path]
    }

    fn goes_to(&self, url: &Url) -> bool {
        let below = url.path().strip_prefix(&self.path);
        let covers_path = below.is_some_and(|rest| {
            rest.is_empty() || rest.starts_with('/') || self.path.ends_with('/')
        });
        let is_secure = url.scheme() == "https" || origin::is_loopback(url);
        covers_path && self.covers_host(url) && (is_secure || !self.secure)
    }

    fn covers_host(&self, url: &Url) -> bool {
        let is_subdomain =
            |name: &str| name.strip_suffix(&self.domain).is_some_and(|n| n.ends_with('.'));
        url.host_str() == Some(&self.domain)
            || matches!(url.host(), Some(Host::Domain(name)) if !self.host_only && is_subdomain(name))
    }
}
