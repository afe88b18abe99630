//! The cryptography of DPoP.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair as _};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::json;

use super::{key::DpopKey, stored::KeyMaker};
use crate::error::{Cause, misconfigured};
use crate::wire::signing::{pair::KeyPair, pem::Pem};
use crate::{Error, ErrorKind};

pub(crate) struct P256;

impl KeyMaker for P256 {
    fn generate(&self) -> Result<String, Error> {
        let der =
            EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new());
        der.map(|der| URL_SAFE_NO_PAD.encode(der))
            .map_err(|_| Error::new(ErrorKind::Transient, "no DPoP key could be made"))
    }

    fn read(&self, text: &str) -> Result<DpopKey, Error> {
        from_der(&URL_SAFE_NO_PAD.decode(text).unwrap_or_default())
            .map_err(|_| Error::new(ErrorKind::NeedsReauth, "the sign-in's DPoP key is damaged"))
    }
}

impl DpopKey {
    /// A P-256 key, read as [`PrivateKey::from_pem`](crate::wire::PrivateKey::from_pem) does.
    ///
    /// # Errors
    ///
    /// If there is no such key.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self, Error> {
        from_der(&Pem::new(pem.as_ref()).private_key()?)
    }

    /// A key that only `sign` can use, as in a TPM. `algorithm` is a JWS name such as `ES256`, and
    /// `public_jwk` is JSON. `sign` returns a JWS signature: for ECDSA, `r` and `s` side by side.
    /// It runs on the caller's thread for every request, so it must be quick.
    ///
    /// # Errors
    ///
    /// If `public_jwk` is not an EC, OKP or RSA key.
    pub fn from_signer(
        algorithm: &str,
        public_jwk: &str,
        sign: impl Fn(&[u8]) -> Result<Vec<u8>, Error> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let jwk = serde_json::from_str(public_jwk).unwrap_or_default();
        // A signer's failure is no word on the grant.
        let sign = move |message: &[u8]| sign(message).map_err(|it| it.with_cause(Cause::NotSent));
        Self::assemble(algorithm, &jwk, Box::new(sign))
    }
}

fn from_der(der: &[u8]) -> Result<DpopKey, Error> {
    let pair = KeyPair::from_der(der)?;
    let KeyPair::P256(ecdsa) = &pair else {
        return Err(misconfigured("a DPoP key is P-256; for any other, use DpopKey::from_signer"));
    };
    // A point is a tag, and then its two coordinates.
    let mut point =
        ecdsa.public_key().as_ref()[1..].chunks(32).map(|it| URL_SAFE_NO_PAD.encode(it));
    let jwk = json!({ "kty": "EC", "crv": "P-256", "x": point.next(), "y": point.next() });
    DpopKey::assemble("ES256", &jwk, Box::new(move |message| pair.sign("ES256", message)))
}
