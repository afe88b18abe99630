//! libpq's TLS options, on rustls.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{VerifierBuilderError, WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::pki_types::{ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};

use crate::url::Options;

const VERSIONS: [&str; 4] = ["tlsv1", "tlsv1.1", "tlsv1.2", "tlsv1.3"];
const VERSION_1: &str = "is an X.509 version 1 certificate, which rustls does not take; issue it \
                         again with an extension, such as subjectAltName";

#[derive(Clone, PartialEq)]
pub(crate) struct TlsOptions {
    check: Check,
    /// These four are the paths of PEM files.
    roots: Option<String>,
    revocations: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
    /// As indices of `VERSIONS`.
    versions: std::ops::RangeInclusive<usize>,
    sends_name: bool,
    is_direct: bool,
}

/// What is checked of the server's certificate, beside that the server holds its key.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Check {
    Nothing,
    Authority,
    AuthorityAndName,
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    /// `None` if there is no root.
    chains: Option<Arc<WebPkiServerVerifier>>,
    roots: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl TlsOptions {
    /// Leaves an `sslmode` that tokio-postgres knows. Each error says which option is at fault.
    pub(crate) fn take(options: &mut Options) -> Result<Self, String> {
        let is_required = [("ssl", "true"), ("requiressl", "1")]
            .map(|(name, yes)| options.remove(name).is_some_and(|value| value == yes));
        let mode =
            options.remove("sslmode").or(is_required.contains(&true).then(|| "require".into()));
        let roots = options.remove("sslrootcert");
        // Anyone can get a certificate from a public authority, so there the name counts too.
        let has_private_roots = roots.as_ref().is_some_and(|path| path != "system");
        let (mode, check) = match mode.as_deref() {
            Some("disable") => ("disable", Check::Nothing),
            Some("allow" | "prefer") => ("prefer", Check::Nothing),
            None if roots.is_none() => ("prefer", Check::Nothing),
            Some("require") if roots.is_none() => ("require", Check::Nothing),
            Some("require" | "verify-ca") if has_private_roots => ("require", Check::Authority),
            None | Some("require" | "verify-ca" | "verify-full") => {
                ("require", Check::AuthorityAndName)
            }
            Some(_) => {
                return Err(
                    "sslmode must be disable, prefer, require, verify-ca or verify-full".into()
                );
            }
        };
        options.insert("sslmode".into(), mode.into());
        let mut version = |name: &str, default: usize| match options.remove(name) {
            Some(value) => VERSIONS
                .iter()
                .position(|known| value.eq_ignore_ascii_case(known))
                .ok_or_else(|| format!("{name} must be TLSv1.2 or TLSv1.3")),
            None => Ok(default),
        };
        Ok(Self {
            check,
            roots,
            versions: version("ssl_min_protocol_version", 0)?
                ..=version("ssl_max_protocol_version", 3)?,
            revocations: options.remove("sslcrl"),
            certificate: options.remove("sslcert"),
            key: options.remove("sslkey"),
            sends_name: options.remove("sslsni").is_none_or(|value| value.starts_with('1')),
            is_direct: options.get("sslnegotiation").is_some_and(|value| value == "direct"),
        })
    }

    /// It reads the files anew, since certificates are replaced while a program runs.
    pub(crate) fn config(&self) -> Result<ClientConfig, String> {
        let provider = CryptoProvider::get_default().cloned();
        let provider = provider.unwrap_or_else(|| Arc::new(crypto::aws_lc_rs::default_provider()));
        let verifier = Arc::new(self.verifier(&provider)?);
        let versions = [(2, &rustls::version::TLS12), (3, &rustls::version::TLS13)].into_iter();
        let versions =
            Vec::from_iter(versions.filter(|it| self.versions.contains(&it.0)).map(|it| it.1));
        let builder =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions);
        let builder =
            builder.map_err(|_| "ssl_max_protocol_version leaves neither TLSv1.2 nor TLSv1.3")?;
        let builder = builder.dangerous().with_custom_certificate_verifier(verifier);
        let mut config = match (&self.certificate, &self.key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(chain), Some(key)) => {
                let chain = certificates("sslcert", chain)?;
                if chain.first().is_some_and(is_version_1) {
                    return Err(format!("sslcert {VERSION_1}"));
                }
                let key = PrivateKeyDer::from_pem_file(key)
                    .map_err(|_| "sslkey must name a readable PEM file with a private key")?;
                let config = builder.with_client_auth_cert(chain, key);
                config.map_err(|cause| format!("sslcert and sslkey cannot be used: {cause}"))?
            }
            _ => return Err("sslcert and sslkey must be given together".into()),
        };
        config.enable_sni = self.sends_name;
        config.alpn_protocols.extend(self.is_direct.then(|| b"postgresql".to_vec()));
        Ok(config)
    }

    fn verifier(&self, provider: &Arc<CryptoProvider>) -> Result<Verifier, String> {
        let algorithms = provider.signature_verification_algorithms;
        let roots = match self.roots.as_deref() {
            _ if self.check == Check::Nothing => Vec::new(),
            None | Some("system") => rustls_native_certs::load_native_certs().certs,
            Some(path) => certificates("sslrootcert", path)?,
        };
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.iter().cloned());
        let mut builder =
            WebPkiServerVerifier::builder_with_provider(store.into(), Arc::clone(provider));
        if let Some(path) = &self.revocations {
            let lists =
                CertificateRevocationListDer::pem_file_iter(path).and_then(Iterator::collect);
            let lists: Vec<_> = lists.map_err(|_| "sslcrl must name a readable PEM file")?;
            builder = builder.with_crls(lists);
        }
        let chains = match builder.build() {
            Err(VerifierBuilderError::NoRootAnchors) => None,
            chains => Some(chains.map_err(|cause| format!("sslcrl cannot be used: {cause}"))?),
        };
        Ok(Verifier { check: self.check, chains, roots, algorithms })
    }
}

/// A later version is named at the start of the signed part, which is a sequence in a sequence.
fn is_version_1(certificate: &CertificateDer<'_>) -> bool {
    fn inside(der: &[u8]) -> Option<&[u8]> {
        let [_, length, rest @ ..] = der else { return None };
        rest.get(usize::from(length.saturating_sub(0x80))..)
    }
    inside(certificate).and_then(inside).and_then(<[u8]>::first).is_some_and(|tag| *tag != 0xa0)
}

fn certificates(option: &str, path: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    found
        .ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| format!("{option} must name a readable PEM file with a certificate"))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext, Other, UnknownIssuer};
        use rustls::Error::InvalidCertificate;

        if is_version_1(certificate) {
            return Err(rustls::Error::General(format!("the server's certificate {VERSION_1}")));
        }
        if self.check == Check::Nothing {
            return Ok(ServerCertVerified::assertion());
        }
        let chains = self.chains.as_ref().ok_or(InvalidCertificate(UnknownIssuer))?;
        match chains.verify_server_cert(certificate, chain, name, ocsp, now) {
            // The name is checked last, and again below.
            Ok(_) | Err(InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {}
            // rustls takes no authority's certificate for a server's, and `openssl req -x509` makes one.
            Err(InvalidCertificate(Other(_))) if self.roots.contains(certificate) => {}
            Err(cause) => return Err(cause),
        }
        if self.check == Check::AuthorityAndName {
            verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
