//! libpq's TLS options, on rustls.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

/// Paths of PEM files.
#[derive(Default)]
pub(crate) struct TlsOptions {
    pub roots: Option<String>,
    pub certificate: Option<String>,
    pub key: Option<String>,
}

/// Takes any certificate whose key the server holds, as libpq does short of `verify-ca`.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl TlsOptions {
    /// The error says which option is at fault.
    pub(crate) fn config(&self, verifies: bool) -> Result<ClientConfig, String> {
        let provider = CryptoProvider::get_default().cloned();
        let provider = provider.unwrap_or_else(|| Arc::new(crypto::aws_lc_rs::default_provider()));
        let any = Arc::new(AnyCertificate(provider.signature_verification_algorithms));
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(|cause| format!("TLS cannot be set up: {cause}"))?;
        let builder = match verifies {
            true => builder.with_root_certificates(self.root_store()?),
            false => builder.dangerous().with_custom_certificate_verifier(any),
        };
        match (&self.certificate, &self.key) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (Some(chain), Some(key)) => {
                let key = PrivateKeyDer::from_pem_file(key)
                    .map_err(|_| "sslkey must name a readable PEM file with a private key")?;
                let config = builder.with_client_auth_cert(certificates("sslcert", chain)?, key);
                config.map_err(|cause| format!("sslcert and sslkey cannot be used: {cause}"))
            }
            _ => Err("sslcert and sslkey must be given together".into()),
        }
    }

    fn root_store(&self) -> Result<RootCertStore, String> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(match self.roots.as_deref() {
            None | Some("system") => rustls_native_certs::load_native_certs().certs,
            Some(path) => certificates("sslrootcert", path)?,
        });
        Ok(store)
    }
}

fn certificates(option: &str, path: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    found
        .ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| format!("{option} must name a readable PEM file with a certificate"))
}

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
