//! RFC 6749, section 6.

use crate::Error;
use crate::wire::credential::tokens::Tokens;
use crate::wire::exchange::builder::TokenRequestBuilder;
use crate::wire::exchange::grant::{Grant, Inputs};
use crate::wire::provider::Provider;

struct RefreshToken;

/// # An OAuth server
///
/// Start here, from [a preset](crate::wire::presets), or from an [issuer](#method.issuer) that publishes
/// its endpoints. Most programs then need only [`client_secret`](Self::client_secret) and
/// [`scopes`](Self::scopes), and a service adds [`client_credentials`](Self::client_credentials).
impl Provider {
    /// An OAuth 2.0 token endpoint. The grant is `refresh_token` unless you choose another.
    pub fn oauth2(token_endpoint: impl AsRef<str>, client_id: impl AsRef<str>) -> Self {
        Self::new(token_endpoint.as_ref(), client_id.as_ref(), RefreshToken)
    }
}

impl Grant for RefreshToken {
    fn grant_type(&self) -> Option<&str> {
        Some("refresh_token")
    }

    fn can_renew(&self, tokens: &Tokens) -> bool {
        tokens.refresh_token().is_some()
    }

    fn present(
        &self,
        request: &mut TokenRequestBuilder<'_>,
        inputs: &Inputs<'_>,
    ) -> Result<(), Error> {
        request.param("refresh_token", inputs.refresh_token()?);
        Ok(())
    }
}
