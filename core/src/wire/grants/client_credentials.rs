//! RFC 6749, section 4.4, and the grants that are like it but for their name.

use crate::wire::exchange::grant::{Grant, Identity};
use crate::wire::provider::Provider;

struct ClientGrant {
    grant_type: String,
}

/// # OAuth's other grants
impl Provider {
    /// Uses the `client_credentials` grant, which needs no sign-in.
    pub fn client_credentials(self) -> Self {
        self.grant_type("client_credentials")
    }

    /// Uses any other grant that needs no sign-in. Add what it sends with [`param`](Self::param)
    /// and [`secret_param`](Self::secret_param).
    pub fn grant_type(self, grant_type: impl Into<String>) -> Self {
        self.grant(ClientGrant { grant_type: grant_type.into() })
    }
}

impl Grant for ClientGrant {
    fn grant_type(&self) -> Option<&str> {
        Some(&self.grant_type)
    }

    fn identity(&self) -> Option<Identity<'_>> {
        Some(Identity { grant: &self.grant_type, subject: "" })
    }
}
