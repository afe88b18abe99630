//! The system's proxies, for every host but this one.

use std::sync::Arc;

use hyper_util::client::proxy::matcher::Matcher;
use reqwest::{ClientBuilder, Proxy, Url};
use tokenkeeper::{http::Uri, transport::is_loopback_host};

/// Plain HTTP is allowed to loopback because nobody else can read it there. reqwest would send it
/// through `http_proxy` all the same, and has no setting that exempts a host from that.
pub(crate) fn bypass_for_loopback(mut builder: ClientBuilder) -> ClientBuilder {
    let system = Arc::new(Matcher::from_system());
    for (scheme, anywhere) in [("http", "http://any.invalid"), ("https", "https://any.invalid")] {
        let Some(found) = system.intercept(&Uri::from_static(anywhere)) else { continue };
        let Ok(mut target) = Url::parse(&found.uri().to_string()) else { continue };
        if let Some((user, password)) = found.raw_auth() {
            let _ = target.set_username(user).and(target.set_password(Some(password)));
        }
        let system = Arc::clone(&system);
        let mut proxy = Proxy::custom(move |url| {
            let is_remote = url.scheme() == scheme && !is_loopback_host(url.host_str()?);
            system.intercept(&url.as_str().parse().ok().filter(|_| is_remote)?)?;
            Some(target.clone())
        });
        if let Some(auth) = found.basic_auth() {
            proxy = proxy.custom_http_auth(auth.clone());
        }
        builder = builder.proxy(proxy);
    }
    builder
}
