use std::{fmt, sync::Arc};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac_sha256::Hash as Sha256;
use http::{HeaderName, HeaderValue, Method};
use serde::Serialize;
use serde_json::{Map, Value, json};
use url::{Position, Url};

use crate::error::misconfigured;
use crate::{Error, Moment};

const DPOP: HeaderName = HeaderName::from_static("dpop");

type Sign = dyn Fn(&[u8]) -> Result<Vec<u8>, Error> + Send + Sync;

/// A key of your own for DPoP proofs.
#[derive(Clone)]
pub struct DpopKey(Arc<Inner>);

struct Inner {
    /// Every proof's header, encoded, and the dot after it.
    header: String,
    thumbprint: String,
    sign: Box<Sign>,
}

/// What one proof is about.
pub(crate) struct Proof<'a> {
    pub method: &'a Method,
    pub url: &'a Url,
    /// The access token's SHA-256.
    pub ath: Option<[u8; 32]>,
    pub nonce: Option<&'a str>,
    pub now: Moment,
    pub id: u128,
}

#[derive(Serialize)]
struct Claims<'a> {
    jti: String,
    htm: &'a str,
    htu: &'a str,
    iat: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    ath: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nonce: Option<&'a str>,
}

impl DpopKey {
    /// The key's thumbprint (RFC 7638), which a server calls `jkt`.
    pub fn thumbprint(&self) -> &str {
        &self.0.thumbprint
    }

    pub(super) fn assemble(algorithm: &str, jwk: &Value, sign: Box<Sign>) -> Result<Self, Error> {
        // Only these are sent, so a private member cannot slip out. The order is the thumbprint's.
        let names: &[&str] = match jwk["kty"].as_str() {
            Some("EC") => &["crv", "kty", "x", "y"],
            Some("OKP") => &["crv", "kty", "x"],
            _ => &["e", "kty", "n"],
        };
        let member = |name: &&str| Some((name.to_string(), jwk[*name].as_str()?.into()));
        let public: Option<Map<String, Value>> = names.iter().map(member).collect();
        let public = Value::from(
            public
                .ok_or_else(|| misconfigured("the DPoP key is not a public EC, OKP or RSA JWK"))?,
        );
        let header = json!({ "typ": "dpop+jwt", "alg": algorithm, "jwk": public });
        Ok(Self(Arc::new(Inner {
            header: URL_SAFE_NO_PAD.encode(header.to_string()) + ".",
            thumbprint: URL_SAFE_NO_PAD.encode(Sha256::hash(public.to_string().as_bytes())),
            sign,
        })))
    }

    pub(crate) fn prove(&self, proof: &Proof<'_>) -> Result<(HeaderName, HeaderValue), Error> {
        let Inner { header, sign, .. } = &*self.0;
        let claims = Claims {
            jti: URL_SAFE_NO_PAD.encode(proof.id.to_be_bytes()),
            htm: proof.method.as_str(),
            htu: &proof.url[..Position::AfterPath],
            iat: proof.now.wall().as_secs(),
            ath: proof.ath.map(|hash| URL_SAFE_NO_PAD.encode(hash)),
            nonce: proof.nonce,
        };
        let mut json = Vec::with_capacity(512);
        // Strings and a number cannot fail.
        let _ = serde_json::to_writer(&mut json, &claims);
        let mut jwt = Vec::with_capacity(1024);
        jwt.extend(header.as_bytes());
        append_base64(&mut jwt, &json);
        let signature = sign(&jwt)?;
        jwt.push(b'.');
        append_base64(&mut jwt, &signature);
        let value = HeaderValue::try_from(jwt).ok();
        let mut value = value.ok_or_else(|| misconfigured("the DPoP proof cannot be sent"))?;
        value.set_sensitive(true);
        Ok((DPOP, value))
    }
}

fn append_base64(text: &mut Vec<u8>, bytes: &[u8]) {
    let start = text.len();
    text.resize(start + bytes.len().div_ceil(3) * 4, 0);
    let written = URL_SAFE_NO_PAD.encode_slice(bytes, &mut text[start..]).unwrap_or_default();
    text.truncate(start + written);
}

// `Attempt` and `Tokens` hold one, and are released as unwind safe. We keep no state beside its signer.
impl std::panic::UnwindSafe for DpopKey {}
impl std::panic::RefUnwindSafe for DpopKey {}

impl fmt::Debug for DpopKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DpopKey").field("thumbprint", &self.thumbprint()).finish_non_exhaustive()
    }
}
