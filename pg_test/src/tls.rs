//! A private certificate authority, for clusters and providers on loopback.

use std::ops::Range;
use std::process::Command;

use openssl::asn1::Asn1Time;
use openssl::bn::{BigNum, MsbOption};
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey, Private};
use openssl::ssl::{SslAcceptor, SslAcceptorBuilder, SslMethod};
use openssl::x509::extension::{BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAlternativeName};
use openssl::x509::{X509, X509Name};

use crate::command::Runs;
use crate::keys::curve_key;
use crate::now;

/// A fresh root that nothing trusts until told to.
pub struct Authority(pub Certificate);

/// A certificate and its private key.
pub struct Certificate {
    certificate: X509,
    key: PKey<Private>,
}

/// What a certificate is to say. The default is a good one for a server on loopback.
#[derive(Clone)]
pub struct Draft<'a> {
    /// Host names and addresses; with none, there is no subjectAltName.
    pub names: &'a [&'a str],
    /// When it is valid, in days from now.
    pub days: Range<i64>,
    pub curve: Nid,
    pub is_ca: bool,
    pub for_clients_only: bool,
}

impl Default for Draft<'_> {
    fn default() -> Self {
        let (names, curve) = (&["localhost", "127.0.0.1", "::1"], Nid::X9_62_PRIME256V1);
        Self { names, days: -1..30, curve, is_ca: false, for_clients_only: false }
    }
}

impl Draft<'_> {
    /// An authority's.
    pub fn root() -> Self {
        Self { names: &[], is_ca: true, ..Self::default() }
    }

    /// Signed by `issuer`, or else by itself.
    pub fn sign(&self, issuer: Option<&Authority>) -> Certificate {
        let key = curve_key(self.curve);
        let certificate = certify(self, &key, issuer.map(|issuer| &issuer.0)).expect("make a certificate");
        Certificate { certificate, key }
    }
}

impl Authority {
    pub fn new() -> Self {
        Self(Draft::root().sign(None))
    }

    /// The root certificate, for `ca_file` or `sslrootcert`.
    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A server's certificate for `localhost`, 127.0.0.1 and ::1.
    pub fn issue_for_loopback(&self) -> Certificate {
        Draft::default().sign(Some(self))
    }

    /// A server's certificate for these host names and addresses.
    pub fn issue(&self, names: &[&str]) -> Certificate {
        Draft { names, ..Draft::default() }.sign(Some(self))
    }
}

impl Default for Authority {
    fn default() -> Self {
        Self::new()
    }
}

impl Certificate {
    /// What `openssl req -x509` makes with these further options.
    pub fn by_openssl(options: &str) -> Self {
        let arguments = format!("req -x509 -newkey rsa:2048 -nodes -keyout - -subj /CN=127.0.0.1 {options}");
        let pem = Command::new("openssl").args(arguments.split_whitespace()).run().exits(0).out;
        let key = PKey::private_key_from_pem(pem.as_bytes()).expect("a private key");
        Self { certificate: X509::from_pem(pem.as_bytes()).expect("a certificate"), key }
    }

    pub fn pem(&self) -> String {
        text(self.certificate.to_pem())
    }

    pub fn key_pem(&self) -> String {
        text(self.key.private_key_to_pem_pkcs8())
    }

    /// The server's side of TLS with this certificate.
    pub fn acceptor(&self) -> SslAcceptor {
        self.acceptor_with(|_| {})
    }

    /// Likewise, with other versions, ciphers or demands.
    pub fn acceptor_with(&self, change: impl FnOnce(&mut SslAcceptorBuilder)) -> SslAcceptor {
        let mut acceptor =
            SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server()).expect("a TLS server");
        acceptor.set_certificate(&self.certificate).expect("use a certificate");
        acceptor.set_private_key(&self.key).expect("use a private key");
        change(&mut acceptor);
        acceptor.build()
    }
}

pub(crate) fn self_signed(key: &PKey<Private>) -> X509 {
    certify(&Draft::root(), key, None).expect("make a certificate")
}

fn certify(draft: &Draft<'_>, key: &PKey<Private>, issuer: Option<&Certificate>) -> Result<X509, ErrorStack> {
    let mut serial = BigNum::new()?;
    serial.rand(63, MsbOption::ONE, false)?;
    let mut subject = X509Name::builder()?;
    subject.append_entry_by_nid(Nid::COMMONNAME, &format!("pg_test {serial}"))?;
    let subject = subject.build();

    let mut builder = X509::builder()?;
    builder.set_version(2)?;
    builder.set_serial_number(&*serial.to_asn1_integer()?)?;
    builder.set_subject_name(&subject)?;
    builder.set_pubkey(key)?;
    builder.set_not_before(&*Asn1Time::from_unix(now() + draft.days.start * 86_400)?)?;
    builder.set_not_after(&*Asn1Time::from_unix(now() + draft.days.end * 86_400)?)?;
    builder.set_issuer_name(issuer.map_or(&subject, |issuer| issuer.certificate.subject_name()))?;
    if !draft.names.is_empty() {
        let mut alternatives = SubjectAlternativeName::new();
        for name in draft.names {
            match name.parse::<std::net::IpAddr>() {
                Ok(_) => alternatives.ip(name),
                Err(_) => alternatives.dns(name),
            };
        }
        builder.append_extension(alternatives.build(&builder.x509v3_context(None, None))?)?;
    }
    if draft.is_ca {
        builder.append_extension(BasicConstraints::new().critical().ca().build()?)?;
        builder.append_extension(KeyUsage::new().critical().key_cert_sign().digital_signature().build()?)?;
    } else if draft.for_clients_only {
        builder.append_extension(ExtendedKeyUsage::new().client_auth().build()?)?;
    } else {
        builder.append_extension(ExtendedKeyUsage::new().server_auth().build()?)?;
    }
    let signer = issuer.map_or(key, |issuer| &issuer.key);
    builder.sign(
        signer,
        if signer.id() == Id::ED25519 { MessageDigest::null() } else { MessageDigest::sha256() },
    )?;
    Ok(builder.build())
}

pub(crate) fn text(pem: Result<Vec<u8>, ErrorStack>) -> String {
    String::from_utf8(pem.expect("write PEM")).expect("PEM is ASCII")
}
