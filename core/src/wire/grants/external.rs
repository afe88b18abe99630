//! No token call: a refresher of the user's gets the tokens.

use crate::wire::exchange::grant::Grant;
use crate::wire::provider::Provider;

struct External;

/// # Tokens from elsewhere
impl Provider {
    /// An API whose tokens come from a refresher of your own. Give the client that keeper.
    pub fn external() -> Self {
        Self::new("", "", External)
    }
}

impl Grant for External {
    fn has_endpoint(&self) -> bool {
        false
    }
}
