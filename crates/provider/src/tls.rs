//! Whose certificates are believed. rustls does the checking; this chooses the roots.

use std::sync::Arc;

use pg_bearer_core::text;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use webpki::EndEntityCert;

use crate::system_roots;

/// Trusts the certificates in `ca_pem`, or without it the system's. An error says what is wrong with it.
pub(crate) fn config(ca_pem: Option<&str>) -> Result<ClientConfig, &'static str> {
    // rustls deprecates ring only for lacking post-quantum key exchange. The alternative would put a
    // second, much larger cryptographic library into every backend.
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    let verifier = Verifier {
        given: ca_pem.map(certificates).transpose()?,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .expect("ring has cipher suites for TLS 1.2 and 1.3");
    let mut config =
        builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    match CertificateDer::pem_slice_iter(text::tidy_pem(pem).as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err("it holds no certificate in PEM form"),
        Ok(all) if all.iter().all(|one| webpki::anchor_from_trusted_cert(one).is_ok()) => Ok(all),
        _ => Err("it holds a damaged certificate"),
    }
}

/// The faults of a certificate for which rustls has no name of its own.
pub(crate) fn webpki_error(error: &Error) -> Option<&webpki::Error> {
    match error {
        Error::InvalidCertificate(CertificateError::Other(other)) => other.0.downcast_ref(),
        _ => None,
    }
}

#[derive(Debug)]
struct Verifier {
    given: Option<Vec<CertificateDer<'static>>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(leaf)?;
        let leads_to = |roots: &[CertificateDer<'_>]| {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(roots.iter().map(|root| CertificateDer::from(&root[..])));
            verify_server_cert_signed_by_trust_anchor(&parsed, &store, chain, now, self.algorithms.all)
        };
        match &self.given {
            // `openssl req -x509` marks its certificates as authorities. webpki objects to that only
            // once it has found the dates good.
            Some(given) => leads_to(given).or_else(|error| match webpki_error(&error) {
                Some(webpki::Error::CaUsedAsEndEntity) if given.contains(leaf) => Ok(()),
                _ => Err(error),
            })?,
            None => {
                let sent: Vec<_> =
                    [leaf].into_iter().chain(chain).flat_map(EndEntityCert::try_from).collect();
                let issuers: Vec<_> = sent.iter().map(|certificate| certificate.issuer()).collect();
                leads_to(&system_roots::likely(&issuers)).or_else(|_| leads_to(&system_roots::all()))?;
            }
        }
        verify_server_name(&parsed, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
