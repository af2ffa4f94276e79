//! The certificate authorities that the operating system trusts.

use std::env;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

/// A certificate's issuer comes after its version, serial number and algorithm, so within this many bytes.
const MAX_ISSUER_OFFSET: usize = 64;
/// Lines of PEM that hold the start of the issuer, and enough of it to tell most roots apart.
const HEAD_LINES: usize = 3;
const COMPARED_BYTES: usize = HEAD_LINES * 48 - MAX_ISSUER_OFFSET;

/// Reads some 150 files and a bundle of them, which takes longer than a whole login.
pub(crate) fn all() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

/// A few of [`all`], among which is most likely any root with one of these names.
///
/// It reads only the bundle, and that one root at a time, since fresh memory costs a new process most.
pub(crate) fn likely(names: &[&[u8]]) -> Vec<CertificateDer<'static>> {
    let bundle = bundle().and_then(|path| File::open(path).ok());
    bundle.map(|bundle| named_in(BufReader::new(bundle), names)).unwrap_or_default()
}

fn named_in(mut bundle: impl BufRead, names: &[&[u8]]) -> Vec<CertificateDer<'static>> {
    let (mut found, mut pem) = (Vec::new(), Vec::new());
    while bundle.read_until(b'-', &mut pem).is_ok_and(|count| count > 0) {
        if pem.ends_with(b"\n-----END CERTIFICATE-----") && bundle.skip_until(b'\n').is_ok() {
            if is_named(&pem, names) {
                found.extend(CertificateDer::pem_slice_iter(&pem).flatten());
            }
            pem.clear();
        }
    }
    found
}

/// Decodes only the start of a root, which is its own issuer.
fn is_named(pem: &[u8], names: &[&[u8]]) -> bool {
    let lines = str::from_utf8(pem).unwrap_or_default().lines();
    let head: String = lines.skip_while(|line| !line.starts_with('-')).skip(1).take(HEAD_LINES).collect();
    let head = STANDARD.decode(head).unwrap_or_default();
    // A name is a list of DER sets.
    let mut tails = (0..MAX_ISSUER_OFFSET)
        .filter_map(|offset| head.get(offset..).filter(|tail| tail.starts_with(&[0x31])));
    tails.any(|tail| names.iter().any(|name| tail.starts_with(&name[..name.len().min(COMPARED_BYTES)])))
}

/// The bundle that [`all`] reads. Either variable replaces all of the usual places.
fn bundle() -> Option<PathBuf> {
    match (env::var_os("SSL_CERT_FILE"), env::var_os("SSL_CERT_DIR")) {
        (None, None) => openssl_probe::probe().cert_file,
        (file, _) => file.map(PathBuf::from),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_root_in_this_machines_bundle_is_found_by_its_name_among_few_others() {
        let bundle = bundle().expect("a bundle of roots; install ca-certificates");
        let (roots, trusted) =
            (CertificateDer::pem_file_iter(bundle).unwrap().flatten().collect::<Vec<_>>(), all());
        assert!(!roots.is_empty());
        for root in &roots {
            let name = webpki::anchor_from_trusted_cert(root).unwrap().subject;
            let found = likely(&[&name]);
            assert!(found.contains(root) && found.len() <= 10, "{} for {name:?}", found.len());
            assert!(found.iter().all(|one| trusted.contains(one)));
        }
    }

    #[test]
    fn a_root_that_begins_in_the_middle_of_a_line_is_not_found() {
        let root = &all()[0];
        let name = webpki::anchor_from_trusted_cert(root).unwrap().subject;
        let lines: Vec<_> = root.chunks(48).map(|line| STANDARD.encode(line)).collect();
        let pem = format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----", lines.join("\n"));
        for (between, count) in [("\n", 2), ("\r\n", 2), ("", 1)] {
            let bundle = [&pem, between, &pem].concat();
            assert_eq!(named_in(bundle.as_bytes(), &[&name]).len(), count);
        }
    }
}
