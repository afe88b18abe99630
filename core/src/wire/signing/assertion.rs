//! Signed assertions (RFC 7523): as a grant, and as a client's authentication.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use url::Url;

use super::key::PrivateKey;
use crate::{Error, Moment};

/// Short enough for every provider's cap, and long enough to absorb some clock skew.
const LIFETIME_SECONDS: u64 = 150;

/// Signs the assertions of one token call.
pub(crate) struct Signer<'a> {
    pub endpoint: &'a Url,
    pub client_id: &'a str,
    /// The user's own.
    pub claims: &'a BTreeMap<String, String>,
    pub now: Moment,
    pub nonce: u128,
}

impl Signer<'_> {
    pub(crate) fn for_grant(
        &self,
        key: &PrivateKey,
        subject: &str,
        audience: Option<&str>,
    ) -> Result<String, Error> {
        sign(key, &self.claims(subject, audience, self.nonce, true))
    }

    pub(crate) fn for_client(&self, key: &PrivateKey, takes_claims: bool) -> Result<String, Error> {
        sign(key, &self.claims(self.client_id, None, !self.nonce, takes_claims))
    }

    fn claims(&self, subject: &str, audience: Option<&str>, id: u128, takes_claims: bool) -> Value {
        let issued = self.now.wall().as_secs();
        let mut claims = json!({
            "iss": self.client_id,
            "sub": subject,
            "aud": audience.unwrap_or(self.endpoint.as_str()),
            "iat": issued,
            "exp": issued.saturating_add(LIFETIME_SECONDS),
            "jti": format!("{id:032x}"),
        });
        for (name, value) in self.claims.iter().filter(|_| takes_claims) {
            claims[name] = value.as_str().into();
        }
        claims
    }
}

fn sign(key: &PrivateKey, claims: &Value) -> Result<String, Error> {
    let signed =
        [&key.header(), claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let signature = URL_SAFE_NO_PAD.encode(key.sign(signed.as_bytes())?);
    Ok(format!("{signed}.{signature}"))
}
