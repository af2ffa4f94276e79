//! Discovery documents: OpenID Connect Discovery 1.0 and RFC 8414.

use pg_bearer_core::Outage;
use pg_bearer_core::config::Provider;
use pg_bearer_core::text::{quote, quote_all};
use serde::Deserialize;

use crate::cache::Document;
use crate::http;

/// The members of a discovery document that matter to the server, or to psql.
#[derive(Debug, Deserialize)]
pub struct Discovery {
    pub issuer: String,
    pub token_endpoint: Option<String>,
    pub device_authorization_endpoint: Option<String>,
    jwks_uri: Option<String>,
    introspection_endpoint: Option<String>,
}

impl Discovery {
    pub(crate) fn parse(document: &Document) -> Result<Self, Outage> {
        // serde would also take an array for a struct.
        let parsed =
            serde_json::from_str(&document.body).ok().filter(|_| document.body.trim_start().starts_with('{'));
        parsed.ok_or_else(|| {
            Outage::new(
                format!("the answer of {} is not a discovery document", quote(&document.url)),
                "Check that this server can reach the provider.",
            )
        })
    }

    pub fn jwks_url(&self) -> Result<String, Outage> {
        self.jwks_uri.clone().ok_or_else(|| lacks("jwks_uri", "jwks_url"))
    }

    pub fn online_url(&self) -> Result<String, Outage> {
        self.introspection_endpoint.clone().ok_or_else(|| lacks("introspection_endpoint", "online_url"))
    }
}

fn lacks(member: &str, setting: &str) -> Outage {
    Outage::new(
        format!("the discovery document has no \"{member}\", and {setting} is not set"),
        "Check that this server can reach the provider.",
    )
}

/// Takes the first address that has a document. One that is down does not lead on to the next, as
/// both are on one host.
pub(crate) fn fetch(provider: &Provider) -> Result<Document, Outage> {
    let mut misses = Vec::new();
    for url in &provider.discovery_urls {
        let response = http::send(&provider.transport, url, &http::PLAIN_GET)?;
        let is_absent = (400..500).contains(&response.reply.status);
        match response.into_document(url) {
            Err(Outage { cause: miss, .. }) if is_absent => misses.push(miss),
            document => return document.and_then(|document| of_expected_issuer(document, provider)),
        }
    }
    Err(Outage::new(misses.join(", and "), "Check that this server can reach the provider."))
}

/// RFC 8414, section 3.3: a document that names another issuer must not be used.
fn of_expected_issuer(document: Document, provider: &Provider) -> Result<Document, Outage> {
    let issuer = Discovery::parse(&document)?.issuer;
    if provider.document_issuers.contains(&issuer) {
        return Ok(document);
    }
    let mut expected = provider.document_issuers.clone();
    expected.sort();
    expected.dedup();
    let (url, issuer, expected) = (quote(&document.url), quote(&issuer), quote_all(expected));
    Err(Outage::new(
        format!("the discovery document at {url} is for issuer {issuer}, not {expected}"),
        "Check that this server can reach the provider.",
    ))
}
