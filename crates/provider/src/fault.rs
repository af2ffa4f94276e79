//! Why a request failed, in plain words, and what to do about that cause.

use std::error::Error;
use std::io::{self, ErrorKind};

use pg_bearer_core::text::{quote, quote_all};
use pg_bearer_core::{Outage, Time};
use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, InvalidMessage};

use crate::tls::webpki_error;

/// Who makes the request. A hint names the server's settings, or the command's options.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Caller {
    Server,
    Command,
}

impl Caller {
    pub(crate) fn pick(self, server: &'static str, command: &'static str) -> &'static str {
        if self == Self::Server { server } else { command }
    }

    /// The hint for an address that answers, but not with what was asked for.
    pub(crate) fn check_address(self) -> &'static str {
        self.pick(
            "Check the line's issuer, and discovery_url, jwks_url and online_url. A proxy or a sign-in page may be answering in the provider's place.",
            "Check --issuer.",
        )
    }

    pub(crate) fn status(self, asked: &str, status: u16) -> Outage {
        let outage = Outage::of_status(asked, status);
        let hint = match status {
            _ if self == Self::Server => return outage,
            407 => "Give HTTPS_PROXY as http://user:password@proxy.example:3128.",
            429 | 500.. => "Try again later.",
            _ => self.check_address(),
        };
        Outage::new(outage.cause, hint)
    }

    /// A request that got no whole answer.
    pub(crate) fn failure(self, url: &str, error: &(dyn Error + 'static)) -> Outage {
        let Outage { cause, hint } = match find(error) {
            Some(error) => self.tls(error),
            None => self.network(error),
        };
        Outage::new(format!("the request to {} failed: {cause}", quote(url)), hint)
    }

    fn network(self, error: &(dyn Error + 'static)) -> Outage {
        // hyper keeps its types for a tunnel's errors private.
        let says = |words: &str| causes(error).any(|cause| cause.to_string().contains(words));
        let is = |kind| causes(error).filter_map(|e| e.downcast_ref()).any(|e: &io::Error| e.kind() == kind);
        let request = find::<reqwest::Error>(error);
        let last = causes(error).last().map(ToString::to_string).unwrap_or_default();
        let last: String = last.chars().filter(|c| !c.is_control()).take(200).collect();
        let proxy = self.pick("proxy", "HTTPS_PROXY");
        let route = format!("If this machine reaches the provider only through a proxy, set {proxy}.");

        if says("proxy authorization required") {
            self.status("the proxy", 407)
        } else if says("tunnel error") {
            let hint =
                format!("Check {proxy}, and that the proxy allows CONNECT to the provider's host and port.");
            Outage::new(format!("the proxy gave no tunnel ({last})"), hint)
        } else if request.is_some_and(reqwest::Error::is_timeout) {
            let slow = self.pick(" If the provider is only slow, raise http_timeout.", "");
            Outage::new("it timed out", format!("Check that no firewall drops the connection. {route}{slow}"))
        } else if request.is_some_and(reqwest::Error::is_dns) {
            let hint = format!("Check the name's spelling, and this machine's DNS. {route}");
            Outage::new(format!("the host name could not be resolved ({last})"), hint)
        } else if is(ErrorKind::ConnectionRefused) {
            Outage::new("the connection was refused", "Check the port, and that the provider is running.")
        } else if is(ErrorKind::NetworkUnreachable) || is(ErrorKind::HostUnreachable) {
            Outage::new("there is no route to the host", format!("Check this machine's network. {route}"))
        } else if says("invalid HTTP") {
            Outage::new(
                "the answer is invalid HTTP",
                "Check the port, and whether the URL should begin with https.",
            )
        } else {
            let hint = "The connection broke. Look in the log of the provider, and of any proxy before it.";
            let was_answered = request.is_some_and(|error| error.is_body() || error.is_decode());
            Outage::new(
                if was_answered { format!("the answer's body broke off ({last})") } else { last },
                hint,
            )
        }
    }

    fn tls(self, error: &rustls::Error) -> Outage {
        use AlertDescription::{
            BadCertificate, CertificateRequired, HandshakeFailure, InsufficientSecurity, ProtocolVersion,
            UnrecognisedName,
        };
        use rustls::Error::{AlertReceived, InvalidCertificate, PeerIncompatible};
        let (cause, hint) = match error {
            InvalidCertificate(fault) => {
                let Outage { cause, hint } = self.certificate(fault, webpki_error(error));
                return Outage::new(format!("the provider's certificate {cause}"), hint);
            }
            rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType) => {
                ("the answer is not TLS", "Check the port: it may serve plain http.")
            }
            AlertReceived(CertificateRequired | BadCertificate) => (
                "the provider wants a client certificate",
                "pg_bearer has none. Use an address of the provider's that does not ask for one.",
            ),
            AlertReceived(UnrecognisedName) => {
                ("the provider has no certificate for this host name", "Check the host name in the URL.")
            }
            PeerIncompatible(_)
            | AlertReceived(HandshakeFailure | InsufficientSecurity | ProtocolVersion) => (
                "the provider and pg_bearer could not agree on a TLS version, cipher and key type",
                "The provider needs TLS 1.3, or 1.2 with ECDHE and AES-GCM or ChaCha20, and an RSA, P-256, P-384 or Ed25519 key. It must not ask for a client certificate.",
            ),
            _ => (
                "the TLS exchange broke down",
                "Try the address with \"openssl s_client\", and look in the provider's log.",
            ),
        };
        Outage::new(cause, hint)
    }

    /// The cause goes on from "the provider's certificate".
    fn certificate(self, fault: &CertificateError, other: Option<&webpki::Error>) -> Outage {
        use CertificateError as E;
        const DATES: &str = "Renew the provider's certificates, or correct this machine's clock.";
        const REISSUE: &str = "Give the provider an X.509 version 3 certificate for TLS servers, with its host name as a subjectAltName.";
        let ca_file = self.pick("ca_file", "--ca-file");
        let time = |time: &UnixTime| Time::from_seconds(time.as_secs() as f64);
        match (fault, other) {
            (E::UnknownIssuer, _) => Outage::new(
                "is not from a trusted authority",
                format!(
                    "If the provider uses a private CA, name its certificate with {ca_file}. The provider must send any intermediate certificates."
                ),
            ),
            (_, Some(webpki::Error::CaUsedAsEndEntity)) => Outage::new(
                "is self-signed or an authority's own, and is not trusted",
                format!("To trust that very certificate, name it with {ca_file}."),
            ),
            (E::BadSignature, _) => Outage::new(
                "has a signature that does not verify",
                format!(
                    "Check that {ca_file} holds the CA's current certificate, and that no RSA key in the chain has under 2048 bits."
                ),
            ),
            (E::ExpiredContext { not_after, .. }, _) => {
                Outage::new(format!("expired at {}", time(not_after)), DATES)
            }
            (E::NotValidYetContext { not_before, .. }, _) => {
                Outage::new(format!("is not valid until {}", time(not_before)), DATES)
            }
            (E::NotValidForNameContext { presented, .. }, _) if presented.is_empty() => Outage::new(
                "has no subjectAltName",
                "The common name is not read. Make the certificate again, with -addext subjectAltName=DNS:<host> if by \"openssl req\".",
            ),
            (E::NotValidForNameContext { expected, presented }, _) => {
                // webpki writes them as `DnsName("a.example")` and `IpAddress(::1)`.
                let names = presented.iter().filter_map(|name| name.split_once('('));
                let names = quote_all(names.map(|(_, name)| name.trim_matches(['"', ')'])));
                Outage::new(
                    format!("is for {names}, not {}", quote(&expected.to_str())),
                    "Use one of its names in the URL, or add this one to its subjectAltName.",
                )
            }
            (
                E::UnsupportedSignatureAlgorithmContext { .. }
                | E::UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
                _,
            ) => Outage::new(
                "is signed with a type of key or digest that is not supported, such as P-521 or SHA-1",
                "Use a CA whose key is RSA, P-256, P-384 or Ed25519, and that signs with SHA-256 or SHA-384.",
            ),
            (E::InvalidPurposeContext { .. }, _) => Outage::new("is not meant for a TLS server", REISSUE),
            (_, Some(webpki::Error::UnsupportedCertVersion)) => {
                Outage::new("is of X.509 version 1, and so has no subjectAltName", REISSUE)
            }
            _ => Outage::new(
                "or its chain is malformed, or breaks a constraint of its CA",
                "\"openssl s_client -x509_strict\" shows the fault.",
            ),
        }
    }
}

/// An error and those under it. `io::Error::source` would skip the one that it wraps.
fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| match error.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as _),
        None => error.source(),
    })
}

fn find<'a, T: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a T> {
    causes(error).find_map(|error| error.downcast_ref())
}
