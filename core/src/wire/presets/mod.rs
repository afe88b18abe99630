//! Providers that are known by name. Add your secret, scopes and grant to the one that you need.
//!
//! They are written from each provider's documentation, SDK and public bug reports. **None has met
//! the live service.** Salesforce is [`Provider::salesforce`].

// One file for each. They use only public API: a test compiles them outside this crate.
mod atlassian;
mod auth0;
mod bluesky;
mod cognito;
mod docker;
mod dropbox;
mod entra;
mod github;
mod google;
mod name;
mod okta;
mod salesforce;
mod shopify;
mod simplejwt;
mod slack;
mod strava;
mod twitch;
mod zoho;
mod zoom;

pub use self::{
    atlassian::*, auth0::*, bluesky::*, cognito::*, docker::*, dropbox::*, entra::*, github::*,
    google::*, okta::*, shopify::*, simplejwt::*, slack::*, strava::*, twitch::*, zoho::*, zoom::*,
};

use crate::wire::provider::Provider;

/// # Salesforce
///
/// The other presets are functions in [their own module](self).
impl Provider {
    /// Salesforce. `login_url` is `https://login.salesforce.com`, `https://test.salesforce.com`
    /// for a sandbox, a site's URL, or the org's My Domain URL, which client credentials require.
    /// `/services/oauth2/token` is added to it, unless it ends in `/token`.
    ///
    /// Relative paths go to the reply's `instance_url`, so no origin need be named. The grant is
    /// `refresh_token` unless you choose another. Not tested against a live org.
    pub fn salesforce(login_url: impl AsRef<str>, consumer_key: impl AsRef<str>) -> Self {
        salesforce::provider(login_url.as_ref(), consumer_key.as_ref())
    }

    /// Salesforce's name for a [`password_suffix`](Self::password_suffix).
    pub fn security_token(self, token: impl AsRef<str>) -> Self {
        self.password_suffix(token)
    }
}
