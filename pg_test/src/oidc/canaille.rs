//! A second real provider, with the code flow and no device flow: PyPI's `canaille`.

use std::io::Write;

use serde_json::json;
use tempfile::NamedTempFile;

use super::process::Process;
use crate::{Authority, Port, programs};

const PASSWORD: &str = "everyone's password";

/// It knows `alice`, `bob` and three clients. The tokens of `psql` are for `postgres` too, and those of
/// `wiki` are not. It stops when dropped.
pub struct Canaille {
    /// `https://127.0.0.1:<port>`.
    pub issuer: String,
    /// The one that its clients have. It compares them exactly.
    pub redirect_uri: String,
    _process: Process,
    _ports: [Port; 2],
}

impl Canaille {
    /// The secret of each client.
    pub const SECRET: &str = "canaille-client-secret";

    /// Starts it with a certificate from `ca`, and waits until it listens.
    pub fn start(ca: &Authority) -> Self {
        let (ports, certificate) = ([Port::reserve(), Port::reserve()], ca.issue_for_loopback());
        let mut pem = NamedTempFile::new().unwrap();
        write!(pem, "{}{}", certificate.pem(), certificate.key_pem()).unwrap();
        let redirect_uri = format!("http://localhost:{}/callback", ports[1].number());
        let mut process = Process::spawn(programs::python("canaille_server.py"));
        let issuer = process.ask(&json!({
            "port": ports[0].number(), "pem": pem.path(), "redirect_uri": redirect_uri,
            "password": PASSWORD, "secret": Self::SECRET,
        }));
        Self { issuer: issuer.as_str().unwrap().to_owned(), redirect_uri, _process: process, _ports: ports }
    }

    /// Opens `address` in Chromium, signs in as `user`, and gives the `answer` "accept" or "deny".
    /// A user who has accepted is not asked again. Returns the text of the last page.
    pub fn visit(&self, address: &str, user: &str, answer: &str) -> String {
        let input = json!({"address": address, "user": user, "password": PASSWORD, "answer": answer});
        programs::exchange_json(programs::node("chromium.js"), &input).as_str().unwrap().to_owned()
    }
}
