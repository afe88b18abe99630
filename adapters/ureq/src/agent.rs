use tokenkeeper::http::Request;
use tokenkeeper::transport::is_loopback_host;
use ureq::AsSendBody;
use ureq::config::{Config, ConfigBuilder};
use ureq::typestate::HttpCrateScope;

use crate::settings::Settings;

/// A ureq agent, and what we must override in it.
#[derive(Clone)]
pub(crate) struct Agent {
    pub inner: ureq::Agent,
    pub settings: Settings,
    /// Overriding copies the whole configuration, so it is skipped where it changes nothing.
    pub needs_override: bool,
    /// Its proxy came from the environment, and nobody chose it for us.
    has_ambient_proxy: bool,
}

impl Agent {
    pub(crate) fn new(own: Option<ureq::Agent>) -> Self {
        let Some(inner) = own else {
            let config = Config::builder().max_redirects(0).http_status_as_error(false).build();
            let has_ambient_proxy = config.proxy().is_some();
            let (inner, settings) = (config.into(), (&Config::default()).into());
            return Self { inner, settings, needs_override: has_ambient_proxy, has_ambient_proxy };
        };
        let config = inner.config();
        let needs_override = config.max_redirects() > 0 || config.http_status_as_error();
        Self { settings: config.into(), needs_override, has_ambient_proxy: false, inner }
    }

    /// Makes ureq give us every reply as it is.
    pub(crate) fn configure<S: AsSendBody>(
        &self,
        request: Request<S>,
    ) -> ConfigBuilder<HttpCrateScope<S>> {
        // Plain HTTP is allowed to loopback because nobody else can read it there.
        let is_direct =
            self.has_ambient_proxy && request.uri().host().is_some_and(is_loopback_host);
        let config = self.inner.configure_request(request);
        let config = config.max_redirects(0).http_status_as_error(false);
        if is_direct { config.proxy(None) } else { config }
    }
}
