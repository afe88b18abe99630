use std::time::Duration;

use tokenkeeper::transport::Assembly;
use ureq::config::{Config, RedirectAuthHeaders};

/// ureq's limit on redirects, which is ours too.
const DEFAULT_REDIRECTS: u32 = 10;

/// The user's settings that span a whole request, and so are ours to apply.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub status_as_error: bool,
    pub timeout_global: Option<Duration>,
    pub timeout_per_call: Option<Duration>,
    /// `None` while they are as ureq has them by default.
    pub max_redirects: Option<u32>,
    pub too_many_is_error: bool,
    pub redirects_keep_auth: bool,
    pub saves_history: bool,
}

impl From<&Config> for Settings {
    fn from(config: &Config) -> Self {
        let limit = config.max_redirects();
        let is_error = config.max_redirects_will_error();
        Self {
            status_as_error: config.http_status_as_error(),
            timeout_global: config.timeouts().global,
            timeout_per_call: config.timeouts().per_call,
            max_redirects: (limit != DEFAULT_REDIRECTS || !is_error).then_some(limit),
            too_many_is_error: is_error && limit > 0,
            redirects_keep_auth: config.redirect_auth_headers() != RedirectAuthHeaders::Never,
            saves_history: config.save_redirect_history(),
        }
    }
}

/// What our own builder has set, in place of the agent's settings.
#[derive(Clone, Copy)]
pub(crate) struct Overrides {
    timeout: Option<Duration>,
    has_redirect_limit: bool,
}

impl Overrides {
    pub(crate) fn of(assembly: &Assembly) -> Self {
        Self { timeout: assembly.timeout(), has_redirect_limit: assembly.has_own_redirect_limit() }
    }

    /// A request's configuration starts as a copy of the `agent`'s, so only what differs is its own.
    pub(crate) fn apply(self, mut settings: Settings, agent: &Settings) -> Settings {
        if settings.timeout_global == agent.timeout_global {
            settings.timeout_global = self.timeout.or(settings.timeout_global);
        }
        if self.has_redirect_limit && settings.max_redirects == agent.max_redirects {
            settings.max_redirects = None;
        }
        settings
    }
}
