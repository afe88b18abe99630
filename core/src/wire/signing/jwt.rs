//! JSON Web Tokens (RFC 7519) that we sign.

use std::{fmt, time::Duration};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::Serialize;
use serde_json::{Map, Value};

use super::key::PrivateKey;
use crate::wire::secret::Secret;

/// A JWT that is signed anew for each exchange. It goes wherever a [`Secret`] does.
///
/// ```
/// # use std::time::Duration;
/// # use tokenkeeper_core::wire::{Jwt, PrivateKey, Provider};
/// # fn example(key: PrivateKey) {
/// let jwt = Jwt::new(key, Duration::from_secs(3600)).claim("iss", "my-service");
/// let as_the_token = Provider::token_source(jwt.clone());
/// let to_buy_a_token = Provider::login("https://api.example.com/session").bearer_auth(jwt);
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Jwt {
    key: PrivateKey,
    claims: Map<String, Value>,
    lifetime: Duration,
    backdate: Duration,
}

impl Jwt {
    /// One whose `iat` is the time of signing, and whose `exp` is `lifetime` after that.
    pub fn new(key: PrivateKey, lifetime: Duration) -> Self {
        Self { key, claims: Map::new(), lifetime, backdate: Duration::ZERO }
    }

    /// Sets a claim. A value that cannot be written as JSON becomes `null`.
    pub fn claim(mut self, name: impl Into<String>, value: impl Serialize) -> Self {
        self.claims.insert(name.into(), serde_json::to_value(value).unwrap_or_default());
        self
    }

    /// Moves `iat` this far into the past, for a server whose clock may be behind ours.
    pub fn backdate(self, backdate: Duration) -> Self {
        Self { backdate, ..self }
    }
}

impl From<Jwt> for Secret {
    fn from(jwt: Jwt) -> Self {
        // The claims come first among its inputs, since they say whom it is for.
        let mut inputs = vec![Self::from(Value::from(jwt.claims.clone()).to_string())];
        inputs.extend(jwt.key.secrets().into_iter().cloned());
        Self::derived(inputs, move |inputs, now| {
            let mut claims = jwt.claims.clone();
            let wall = now.wall();
            claims.entry("iat").or_insert(wall.saturating_sub(jwt.backdate).as_secs().into());
            claims.entry("exp").or_insert(wall.saturating_add(jwt.lifetime).as_secs().into());
            let (pair, header) = jwt.key.open(&inputs[1..])?;
            let algorithm = header["alg"].as_str().unwrap_or_default().to_owned();
            let parts =
                [header, claims].map(|it| URL_SAFE_NO_PAD.encode(Value::from(it).to_string()));
            let signed = parts.join(".");
            let signature = pair.sign(&algorithm, signed.as_bytes())?;
            Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
        })
    }
}

impl fmt::Debug for Jwt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jwt").field("lifetime", &self.lifetime).finish_non_exhaustive()
    }
}
