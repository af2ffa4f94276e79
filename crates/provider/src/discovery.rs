//! Discovery documents: OpenID Connect Discovery 1.0 and RFC 8414.

use std::collections::BTreeSet;

use pg_bearer_core::Outage;
use pg_bearer_core::discovery::{bare_issuer, document_urls};
use pg_bearer_core::text::{quote, quote_all};
use serde_json::Value;

use crate::fault::Caller;
use crate::http::{Http, JSON, PLAIN_GET};
use crate::state::Document;

/// A discovery document. A member of the wrong type counts as absent.
#[derive(Debug)]
pub struct Discovery {
    pub issuer: String,
    members: Value,
}

impl Discovery {
    /// Fetches the document of an issuer as a person gives it: with or without a final slash, or as
    /// the document's address. May block.
    pub fn of_issuer(http: &Http, given: &str) -> Result<Self, Outage> {
        http.url(given)?;
        let issuer = bare_issuer(given).trim_end_matches('/').to_owned();
        Self::parse(&fetch(http, &document_urls(given), &[format!("{issuer}/"), issuer])?, http.caller)
    }

    pub(crate) fn parse(document: &Document, caller: Caller) -> Result<Self, Outage> {
        Self::from_json(&document.body).ok_or_else(|| {
            let cause = format!("the answer of {} is not a discovery document", quote(&document.url));
            Outage::new(cause, caller.check_address())
        })
    }

    /// `None` unless it is an object that names an issuer.
    pub fn from_json(body: &str) -> Option<Self> {
        let members: Value = serde_json::from_str(body).ok()?;
        Some(Self { issuer: members["issuer"].as_str()?.to_owned(), members })
    }

    /// Whether it has the two endpoints of the device flow (RFC 8628, section 4).
    pub fn has_device_flow(&self) -> bool {
        self.text("device_authorization_endpoint").and(self.text("token_endpoint")).is_some()
    }

    /// A member that is a string, such as `revocation_endpoint`.
    pub fn text(&self, member: &str) -> Option<&str> {
        self.members[member].as_str()
    }

    /// Whether an array, such as `scopes_supported`, holds `value`. `None` if there is no such array.
    pub fn lists(&self, member: &str, value: &str) -> Option<bool> {
        Some(self.members[member].as_array()?.iter().any(|element| element == value))
    }

    /// Whether `endpoint` takes a client's secret in the body, and not by HTTP Basic.
    pub fn wants_secret_in_body(&self, endpoint: &str) -> bool {
        let takes = |method| self.lists(&format!("{endpoint}_auth_methods_supported"), method) == Some(true);
        takes("client_secret_post") && !takes("client_secret_basic")
    }

    pub fn jwks_url(&self) -> Result<String, Outage> {
        self.required("jwks_uri", "Set jwks_url, or put the provider's keys on disk and set keys.")
    }

    pub fn online_url(&self) -> Result<String, Outage> {
        let hint = "Set online_url, or if the provider has no introspection, set validation to offline.";
        self.required("introspection_endpoint", hint)
    }

    fn required(&self, member: &str, hint: &str) -> Result<String, Outage> {
        let url = self.text(member).map(str::to_owned);
        url.ok_or_else(|| Outage::new(format!("the discovery document has no \"{member}\""), hint))
    }
}

/// Takes the first address that has a document. A host may answer for a path that it does not know
/// with a redirect or a page. One that is down or busy does not lead on, as all addresses are its own.
pub(crate) fn fetch(http: &Http, urls: &[String], issuers: &[String]) -> Result<Document, Outage> {
    let (mut causes, mut hint) = (Vec::new(), None);
    for url in urls {
        let response = http.send(url, JSON, &PLAIN_GET)?;
        let status = response.reply.status;
        let parse = |document| Ok((Discovery::parse(&document, http.caller)?.issuer, document));
        match http.document(url, response).and_then(parse) {
            Ok((issuer, document)) if issuers.contains(&issuer) => return Ok(document),
            Ok((issuer, _)) => return Err(other_issuer(url, &issuer, issuers, http.caller)),
            Err(outage) if matches!(status, 407 | 408 | 429 | 500..) => return Err(outage),
            Err(miss) => {
                causes.push(miss.cause);
                hint.get_or_insert(miss.hint);
            }
        }
    }
    Err(Outage::new(
        format!("no discovery document was found: {}", causes.join(", and ")),
        hint.unwrap_or_default(),
    ))
}

/// RFC 8414, section 3.3: a document that names another issuer must not be used.
fn other_issuer(url: &str, issuer: &str, expected: &[String], caller: Caller) -> Outage {
    let expected = quote_all(BTreeSet::from_iter(expected));
    Outage::new(
        format!("the discovery document at {} is for issuer {}, not {expected}", quote(url), quote(issuer)),
        caller.pick(
            "If that is the right provider, write its issuer on the line exactly as the document does. To reach it at another address, set discovery_url.",
            "If that is the right provider, give --issuer as the document does.",
        ),
    )
}
