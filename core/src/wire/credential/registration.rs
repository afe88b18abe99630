//! A client at one issuer, as it is stored. docs/record.md describes the fields.
#![cfg_attr(not(feature = "sign-in"), allow(dead_code, unreachable_pub))]

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Error;

/// What was learned for a sign-in: which issuer to go to, and which client to be there.
///
/// Tokens keep the one that they came from. The record keeps the one for the next sign-in beside them,
/// where it outlives a sign-out. `Debug` shows no secret.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    pub(crate) issuer: String,
    /// The resource's name, as its metadata has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) resource: Option<String>,
    /// The resource had no metadata.
    #[serde(default)]
    pub(crate) own_issuer: bool,
    pub(crate) client_id: String,
    /// `None` for a client that the user gave.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) dynamic: Option<Dynamic>,
}

/// What a server has registered (RFC 7591, section 3.2.1).
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Dynamic {
    pub client_secret: Option<String>,
    pub auth_method: AuthMethod,
    /// In seconds since the Unix epoch.
    pub expires_at: Option<u64>,
    /// `None` if it is for the device flow.
    pub redirect_uri: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub listener: Option<Listener>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum AuthMethod {
    #[serde(rename = "none")]
    None,
    #[serde(rename = "client_secret_basic")]
    Basic,
    #[serde(rename = "client_secret_post")]
    Post,
}

/// Says that a sign-in may still be waiting on the redirect URI's port.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listener {
    /// The record's, when it began. A new one shows that it has ended.
    pub sign_in: u64,
    /// In seconds since the Unix epoch.
    pub until: u64,
}

impl Registration {
    /// Whether `error`, from a call that was made as this client, says that the server has forgotten it.
    pub fn is_refused_by(&self, error: &Error) -> bool {
        // Servers on MCP's Python SDK say the second of an id that they do not know.
        let is_refusal =
            matches!(error.field("error"), Some("invalid_client" | "unauthorized_client"));
        self.dynamic.is_some() && is_refusal
    }
}

impl fmt::Debug for Registration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registration").field("issuer", &self.issuer).finish_non_exhaustive()
    }
}
