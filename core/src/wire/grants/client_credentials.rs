//! RFC 6749, section 4.4.

use crate::wire::exchange::grant::{Grant, Identity};
use crate::wire::provider::Provider;

struct ClientCredentials;

impl Provider {
    /// Uses the `client_credentials` grant, which needs no sign-in.
    pub fn client_credentials(self) -> Self {
        self.grant(ClientCredentials)
    }
}

impl Grant for ClientCredentials {
    fn grant_type(&self) -> Option<&str> {
        Some("client_credentials")
    }

    fn identity(&self) -> Option<Identity<'_>> {
        Some(Identity { grant: "client_credentials", subject: "" })
    }
}
