//! One HTTP request, within the limits that protect a backend from its provider.

use std::error::Error;
use std::io::Read;
use std::path::Path;
use std::thread;
use std::time::Duration;

use pg_bearer_core::Outage;
use pg_bearer_core::config::Transport;
use pg_bearer_core::text::{self, quote, quote_path};
use pg_bearer_core::verify::{Question, Reply};
use reqwest::blocking::Client;
use reqwest::header::{ACCEPT, CACHE_CONTROL, HeaderMap, HeaderValue};
use reqwest::{Certificate, Proxy, redirect};

use crate::cache::Document;

/// Room for 1,000 RSA keys of 4096 bits.
const MAX_BODY_BYTES: u64 = 1 << 20;
/// Several times the size of a system's whole bundle.
const MAX_CA_FILE_BYTES: u64 = 4 << 20;

pub(crate) const PLAIN_GET: Question = Question { headers: Vec::new(), body: None, body_with_secret: None };

pub(crate) struct Response {
    pub(crate) reply: Reply,
    max_age: Option<Duration>,
}

impl Response {
    pub(crate) fn into_document(self, url: &str) -> Result<Document, Outage> {
        let status = self.reply.status;
        if status != 200 {
            let remark = if (300..400).contains(&status) { ", and redirects are not followed" } else { "" };
            return Err(Outage::new(
                format!("{} answered HTTP {status}{remark}", quote(url)),
                "Check that this server can reach the provider.",
            ));
        }
        let body = text::decode(&self.reply.body).map_err(|_| {
            Outage::new(
                format!("the answer of {} is not text", quote(url)),
                "Check that this server can reach the provider.",
            )
        })?;
        Ok(Document { url: url.to_owned(), body, fetched_at: crate::now(), max_age: self.max_age })
    }
}

pub(crate) fn get(transport: &Transport, url: &str) -> Result<Document, Outage> {
    send(transport, url, &PLAIN_GET)?.into_document(url)
}

pub(crate) fn send(transport: &Transport, url: &str, question: &Question) -> Result<Response, Outage> {
    let target = transport.url(url).map_err(|cause| Outage::new(cause, "Give an https URL."))?;
    let failed = |error: &dyn Error| {
        Outage::new(
            format!("the request to {} failed: {}", quote(url), causes(error)),
            "Check that this server can reach the provider.",
        )
    };
    let client = client(transport, target.scheme() == "https")?;
    let mut request = match &question.body {
        Some(body) => client.post(target).body(body.expose().to_owned()),
        None => client.get(target),
    };
    for (name, value) in &question.headers {
        let mut value = HeaderValue::from_str(value.expose()).map_err(|error| failed(&error))?;
        value.set_sensitive(true);
        request = request.header(*name, value);
    }
    // Set here, the limit covers the whole exchange; set on the client, only each read.
    let request = request.header(ACCEPT, "application/json").timeout(transport.timeout);
    let response = request.send().map_err(|error| {
        // Dropping the client waits for a name lookup, which no time-out can interrupt.
        let _ = thread::Builder::new().spawn(move || drop(client));
        failed(&error.without_url())
    })?;

    let status = response.status().as_u16();
    let (max_age, no_store) = cache_control(response.headers());
    let mut body = Vec::new();
    if response.take(MAX_BODY_BYTES + 1).read_to_end(&mut body).map_err(|error| failed(&error))? as u64
        > MAX_BODY_BYTES
    {
        return Err(Outage::new(
            format!("the answer of {} is larger than the limit of 1 MiB", quote(url)),
            "Check that this server can reach the provider.",
        ));
    }
    Ok(Response { reply: Reply { status, body, no_store }, max_age })
}

fn client(transport: &Transport, uses_tls: bool) -> Result<Client, Outage> {
    // rustls deprecates ring only for lacking post-quantum key exchange. The alternative would put a
    // second, much larger cryptographic library into every backend. An error means it is installed.
    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();

    let failed = |error: reqwest::Error| {
        Outage::new(
            format!("could not set up the HTTP client: {}", causes(&error)),
            "Check that this server can reach the provider.",
        )
    };
    let mut builder = Client::builder()
        .user_agent(concat!("pg_bearer/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .timeout(transport.timeout)
        .no_proxy();
    if let Some(proxy) = &transport.proxy {
        builder = builder.proxy(Proxy::all(proxy).map_err(failed)?);
    }
    match &transport.ca_file {
        Some(path) => builder = builder.tls_certs_only(certificates(path)?),
        // Loading the system's roots takes milliseconds.
        None if !uses_tls && transport.proxy.is_none() => builder = builder.tls_certs_only([]),
        None => {}
    }
    builder.build().map_err(failed)
}

fn certificates(path: &Path) -> Result<Vec<Certificate>, Outage> {
    let unusable = |why: &str| {
        Outage::new(
            format!("could not read ca_file {}: {why}", quote_path(path)),
            "Check that this server can reach the provider.",
        )
    };
    let text = text::read(path, MAX_CA_FILE_BYTES).map_err(|error| unusable(&error.to_string()))?;
    let certificates =
        Certificate::from_pem_bundle(text::tidy_pem(&text).as_bytes()).ok().filter(|all| !all.is_empty());
    certificates.ok_or_else(|| unusable("it holds no PEM certificate"))
}

/// How long the answer may be kept, and whether it may be kept at all (RFC 9111, section 5.2.2).
fn cache_control(headers: &HeaderMap) -> (Option<Duration>, bool) {
    let values = headers.get_all(CACHE_CONTROL).into_iter().filter_map(|value| value.to_str().ok());
    let directives: Vec<_> =
        values.flat_map(|value| value.split(',')).map(|d| d.trim().to_ascii_lowercase()).collect();
    let age = |directive: &String| match directive.as_str() {
        "no-cache" | "no-store" => Some(0),
        other => other.strip_prefix("max-age=")?.trim_matches('"').parse().ok(),
    };
    (
        directives.iter().filter_map(age).min().map(Duration::from_secs),
        directives.iter().any(|d| d == "no-store"),
    )
}

/// An error and those under it; the useful one, such as a certificate's fault, comes last.
fn causes(error: &dyn Error) -> String {
    let mut messages: Vec<_> =
        std::iter::successors(Some(error), |error| (*error).source()).map(|e| e.to_string()).collect();
    messages.dedup();
    messages.join(": ").chars().filter(|c| !c.is_control()).take(500).collect()
}
