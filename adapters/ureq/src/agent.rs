use std::time::Instant;

use tokenkeeper::http::{Request, Uri};
use tokenkeeper::transport::is_loopback_host;
use ureq::AsSendBody;
use ureq::config::{Config, ConfigBuilder};
use ureq::typestate::HttpCrateScope;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout, time::Duration};

use crate::{probe, settings::Settings};

/// A ureq agent, and what we must override in it.
#[derive(Clone)]
pub(crate) struct Agent {
    pub inner: ureq::Agent,
    pub settings: Settings,
    /// Overriding copies the whole configuration, so it is skipped where it changes nothing.
    pub needs_override: bool,
    /// Its proxy came from the environment, and nobody chose it for us.
    has_ambient_proxy: bool,
    /// It is the default one, in which we have turned off what we apply ourselves.
    is_ours: bool,
}

impl Agent {
    pub(crate) fn new(own: Option<ureq::Agent>) -> Self {
        let Some(inner) = own else {
            let config = Config::builder().max_redirects(0).http_status_as_error(false).build();
            let has_ambient_proxy = config.proxy().is_some();
            let inner = config.into();
            let settings = (&Config::default()).into();
            let needs_override = has_ambient_proxy;
            return Self { inner, settings, needs_override, has_ambient_proxy, is_ours: true };
        };
        let config = inner.config();
        let needs_override = config.max_redirects() > 0 || config.http_status_as_error();
        Self {
            settings: config.into(),
            needs_override,
            has_ambient_proxy: false,
            is_ours: false,
            inner,
        }
    }

    /// The default agent for calls that have a thread to themselves, `at_once` at a time.
    pub(crate) fn for_threads(at_once: usize) -> Self {
        let config = Config::builder().max_idle_connections(at_once);
        let config = config.max_idle_connections_per_host(at_once).build();
        let settings = (&config).into();
        let has_ambient_proxy = config.proxy().is_some();
        let inner = ureq::Agent::with_parts(config, DefaultConnector::new(), InlineResolver);
        Self { inner, settings, needs_override: true, has_ambient_proxy, is_ours: false }
    }

    /// The configuration of `request` as its caller sees it.
    pub(crate) fn config_of(&self, request: Request<()>) -> ConfigBuilder<HttpCrateScope<()>> {
        let is_untouched = self.is_ours && probe::own_config(request.extensions()).is_none();
        let config = self.inner.configure_request(request);
        if is_untouched {
            config.max_redirects(Config::default().max_redirects()).http_status_as_error(true)
        } else {
            config
        }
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

/// ureq's resolver starts a thread for each request that has a timeout. This one does not, and
/// fails a lookup that turns out to have been late.
#[derive(Debug)]
struct InlineResolver;

impl Resolver for InlineResolver {
    fn resolve(
        &self,
        uri: &Uri,
        config: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let began = Instant::now();
        let never = NextTimeout { after: Duration::NotHappening, ..timeout };
        let found = DefaultResolver::default().resolve(uri, config, never);
        if began.elapsed() > *timeout.after {
            Err(ureq::Error::Timeout(timeout.reason))
        } else {
            found
        }
    }
}
