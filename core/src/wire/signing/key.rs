use std::{fmt, sync::Arc};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RSA_PKCS1_SHA256, RsaKeyPair,
};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use crate::Error;
use crate::error::misconfigured;
use crate::wire::text::encoding;

/// A key that signs assertions: RSA for RS256, or P-256 for ES256.
#[derive(Clone)]
pub struct PrivateKey {
    pair: Arc<Pair>,
    id: Option<String>,
}

enum Pair {
    Rsa(RsaKeyPair),
    P256(EcdsaKeyPair),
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
        let pem = encoding::decode(pem.as_ref())
            .unwrap_or_else(|| String::from_utf8_lossy(pem.as_ref()))
            .replace("\\r", "\n")
            .replace("\\n", "\n");
        let der = private_key_der(&pem)?;
        let rsa = RsaKeyPair::from_pkcs8(&der).or_else(|_| RsaKeyPair::from_der(&der));
        let p256 = || EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, &der);
        let pair = rsa.map(Pair::Rsa).or_else(|_| p256().map(Pair::P256)).map_err(|_| {
            misconfigured("the private key is damaged, or is not RSA of 2048 to 8192 bits or P-256")
        })?;
        Ok(Self { pair: Arc::new(pair), id: None })
    }

    /// Sets the `kid` by which the server finds the public key.
    #[must_use]
    pub fn key_id(mut self, id: impl Into<String>) -> Self {
        self.id = Some(id.into());
        self
    }

    pub(crate) fn header(&self) -> Value {
        let mut header = json!({ "alg": self.algorithm(), "typ": "JWT" });
        if let Some(id) = &self.id {
            header["kid"] = id.as_str().into();
        }
        header
    }

    /// aws-lc draws its own randomness for nonces and blinding; no decision depends on it.
    pub(crate) fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let random = SystemRandom::new();
        let signature = match &*self.pair {
            Pair::P256(pair) => pair.sign(&random, message).map(|bytes| bytes.as_ref().to_vec()),
            Pair::Rsa(pair) => {
                let mut bytes = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &random, message, &mut bytes).map(|()| bytes)
            }
        };
        signature.map_err(|_| misconfigured("the private key could not sign"))
    }

    fn algorithm(&self) -> &'static str {
        match *self.pair {
            Pair::Rsa(_) => "RS256",
            Pair::P256(_) => "ES256",
        }
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PrivateKey").field("algorithm", &self.algorithm()).finish_non_exhaustive()
    }
}

/// PEM crates need real line breaks, which keys from environment variables have often lost.
fn private_key_der(pem: &str) -> Result<Vec<u8>, Error> {
    let blocks = pem.split("-----BEGIN ").skip(1).filter_map(|block| block.split_once("-----"));
    let blocks: Vec<(&str, &str)> = blocks.collect();
    let find = |end: &str| blocks.iter().find(|(label, _)| label.ends_with(end));
    let fault = match find("PRIVATE KEY") {
        Some((label, rest)) if label.contains("ENCRYPTED") || rest.contains(",ENCRYPTED") => {
            "the private key is encrypted; decrypt it with `openssl pkey -in key.pem -out plain.pem`"
        }
        Some((label, _)) if label.contains("OPENSSH") => {
            "this is an OpenSSH key; convert it with `ssh-keygen -p -m PKCS8 -f key`"
        }
        Some((_, rest)) => {
            let body = rest.split_once("-----END").map(|(body, _)| body.split_whitespace());
            match body.and_then(|lines| STANDARD.decode(lines.collect::<String>()).ok()) {
                Some(der) => return Ok(der),
                None => "the private key is cut short or damaged; copy it again, with its END line",
            }
        }
        None if find("CERTIFICATE").is_some() => {
            "this is a certificate alone; give the private key that it was made with"
        }
        None if find("PUBLIC KEY").is_some() => "this is a public key; give the private key",
        None => {
            "there is no -----BEGIN PRIVATE KEY----- line; pass a PEM file's contents, not its path"
        }
    };
    Err(misconfigured(fault))
}
