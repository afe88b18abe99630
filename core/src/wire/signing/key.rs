use std::{fmt, sync::Arc};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::Serialize;
use serde_json::{Map, Value};

use super::{pair::KeyPair, pem::Pem};
use crate::Error;
use crate::error::misconfigured;
use crate::wire::secret::Secret;

/// A key that signs JWTs: RSA for RS256, or P-256 for ES256.
#[derive(Clone)]
pub struct PrivateKey {
    source: Source,
    certificate: Option<Secret>,
    header: Map<String, Value>,
}

#[derive(Clone)]
enum Source {
    Read(Arc<KeyPair>),
    Pem(Secret),
}

impl PrivateKey {
    /// Reads the first private key in a PEM file: PKCS#8, PKCS#1 or SEC1.
    ///
    /// Certificates around it, any line endings, a byte-order mark, UTF-16, and the literal
    /// `\n` of an environment variable are all fine.
    ///
    /// # Errors
    ///
    /// If there is no usable key. The message says what was found instead.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self, Error> {
        Ok(Self::new(Source::Read(read(pem.as_ref())?)))
    }

    /// A key whose PEM is fetched for each exchange, so that it can be replaced while we run.
    pub fn from_secret(pem: Secret) -> Self {
        Self::new(Source::Pem(pem))
    }

    /// Sets the `kid` by which the server finds the public key.
    #[must_use]
    pub fn key_id(self, id: impl Into<String>) -> Self {
        self.header("kid", id.into())
    }

    /// Names the key by its certificate, given as PEM: with `x5t` and `x5t#S256`.
    #[must_use]
    pub fn certificate(mut self, pem: impl Into<Secret>) -> Self {
        self.certificate = Some(pem.into());
        self
    }

    /// Sets a parameter of each JWT's header, such as `typ` or `x5c`. An RSA key's `alg` may be
    /// set to `PS256`.
    #[must_use]
    pub fn header(mut self, name: impl Into<String>, value: impl Serialize) -> Self {
        self.header.insert(name.into(), serde_json::to_value(value).unwrap_or_default());
        self
    }

    fn new(source: Source) -> Self {
        Self { source, certificate: None, header: Map::new() }.header("typ", "JWT")
    }

    /// What has to be revealed before it can sign.
    pub(crate) fn secrets(&self) -> Vec<&Secret> {
        let key = if let Source::Pem(pem) = &self.source { Some(pem) } else { None };
        key.into_iter().chain(&self.certificate).collect()
    }

    /// The key and a JWT's header, given the values of its [`secrets`](Self::secrets).
    pub(crate) fn open(
        &self,
        pems: &[String],
    ) -> Result<(Arc<KeyPair>, Map<String, Value>), Error> {
        let mut pems = pems.iter().map(String::as_bytes);
        let mut header = self.header.clone();
        let pair = match &self.source {
            Source::Read(pair) => Arc::clone(pair),
            Source::Pem(_) => read(pems.next().unwrap_or_default())?,
        };
        let algorithm = header.entry("alg").or_insert(pair.algorithm().into());
        if !algorithm.as_str().is_some_and(|name| pair.supports(name)) {
            return Err(misconfigured(format!("this private key cannot sign with {algorithm}")));
        }
        if let Some(der) = pems.next().map(|pem| Pem::new(pem).certificate()).transpose()? {
            for (name, hash) in [("x5t", &SHA1_FOR_LEGACY_USE_ONLY), ("x5t#S256", &SHA256)] {
                header.entry(name).or_insert(URL_SAFE_NO_PAD.encode(digest(hash, &der)).into());
            }
        }
        Ok((pair, header))
    }
}

fn read(pem: &[u8]) -> Result<Arc<KeyPair>, Error> {
    KeyPair::from_der(&Pem::new(pem).private_key()?).map(Arc::new)
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("PrivateKey");
        if let Source::Read(pair) = &self.source {
            out.field("algorithm", &pair.algorithm());
        }
        out.finish_non_exhaustive()
    }
}
