//! The tokens of further audiences, as a record keeps them beside the main one.

use serde::{Deserialize, Serialize};

use super::{access_token::AccessToken, fields::Fields};

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AudienceToken {
    pub access_token: AccessToken,
    #[serde(default, skip_serializing_if = "Fields::is_empty")]
    pub fields: Fields,
    /// The record's, when this token came.
    pub revision: u64,
    pub issued_at_ms: u64,
    pub refresh_at_ms: Option<u64>,
    pub expires_at_ms: Option<u64>,
}

/// Says that the main token is older than the record. The first release keeps this as it is when it
/// refreshes, so it counts only `at` the revision that it was written for.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MainRevision {
    pub at: u64,
    pub revision: u64,
    /// The record's own field says that the token has expired. A reader that knows no audiences
    /// would otherwise take the token that it has just seen rejected for a sibling's new one.
    pub expires_at_ms: Option<u64>,
}
