//! A real OpenID provider on loopback: npm's `oidc-provider`, run by `node/provider.js`.

mod browser;
mod canaille;
mod process;

use std::path::Path;
use std::sync::Mutex;

use reqwest::blocking::{Client, RequestBuilder};
use reqwest::header::CONTENT_TYPE;
use reqwest::redirect::Policy;
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use url::form_urlencoded;

pub use self::canaille::Canaille;
use self::process::Process;
use crate::{AUDIENCE, Authority, programs};

/// The scope that the provider knows, besides `openid` and `offline_access`.
pub const SCOPE: &str = "db";
/// The client that has no secret and may use the device flow and refresh tokens.
pub const PUBLIC_CLIENT: &str = "psql";
/// The client that may use client credentials; also the `sub` of its JWTs.
pub const SERVICE_CLIENT: &str = "reporting";
/// The client that may introspect tokens.
pub const DATABASE_CLIENT: &str = "database";
/// The secret of the last two. It reaches the provider intact only if it is form-encoded
/// (RFC 6749, section 2.3.1).
pub const CLIENT_SECRET: &str = "a+b %41:c&d=/e";

/// The path of the discovery document.
pub const DISCOVERY: &str = "/.well-known/openid-configuration";
/// The path of the key set.
pub const JWKS: &str = "/jwks";
/// The path of the introspection endpoint, which answers only about opaque tokens.
pub const INTROSPECTION: &str = "/token/introspection";

/// The shape of access tokens. Their `aud` is always [`AUDIENCE`].
#[derive(Clone, Copy)]
pub enum Format {
    /// JWTs with `iss`, `aud`, `sub`, `scope`, `client_id` and `jti`.
    Rfc9068,
    /// JWTs with `clientId` (the user's name by default) and `resource_access`; no `iss` or scopes.
    Talos,
    /// Random strings, to be introspected.
    Opaque,
}

/// A provider that is not running yet.
pub struct Builder<'a> {
    options: Value,
    ca: Option<&'a Authority>,
}

impl<'a> Builder<'a> {
    /// Serves https, with a certificate from `ca`.
    pub fn tls(mut self, ca: &'a Authority) -> Self {
        self.ca = Some(ca);
        self
    }

    /// Adds claims to the access tokens of a user, or of [`SERVICE_CLIENT`].
    pub fn claims(mut self, subject: &str, claims: Value) -> Self {
        self.options["claims"][subject] = claims;
        self
    }

    /// Starts the provider, and waits until it listens.
    pub fn start(mut self) -> Provider {
        #[expect(deprecated, reason = "loopback needs no post-quantum key exchange")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let (mut roots, mut ca_file) = (Vec::new(), None);
        if let Some(ca) = self.ca {
            let certificate = ca.issue_for_loopback();
            self.options["tls"] = json!({"cert": certificate.pem(), "key": certificate.key_pem()});
            roots.push(reqwest::Certificate::from_pem(ca.pem().as_bytes()).unwrap());
            std::fs::write(ca_file.insert(NamedTempFile::new().unwrap()), ca.pem()).unwrap();
        }
        let http = Client::builder().no_proxy().redirect(Policy::none()).tls_certs_only(roots);

        let mut process = Process::spawn(programs::node("provider.js"));
        let started = process.ask(&self.options);
        Provider {
            issuer: text(&started["issuer"]),
            first_key: PublicKey::from_answer(&started),
            ca_file,
            http: http.build().unwrap(),
            process: Mutex::new(process),
        }
    }
}

/// The public half of a signing key.
pub struct PublicKey {
    /// Its name in tokens and in the key set.
    pub kid: String,
    /// The key, as SPKI.
    pub pem: String,
}

impl PublicKey {
    fn from_answer(answer: &Value) -> Self {
        Self { kid: text(&answer["kid"]), pem: text(&answer["pem"]) }
    }
}

/// What the token endpoint gives a user.
pub struct Tokens {
    /// The access token.
    pub access: String,
    /// The refresh token, which is always opaque.
    pub refresh: String,
    /// The ID token, if `openid` was asked for.
    pub id: Option<String>,
}

/// A running provider; it stops when dropped.
pub struct Provider {
    issuer: String,
    first_key: PublicKey,
    ca_file: Option<NamedTempFile>,
    http: Client,
    process: Mutex<Process>,
}

impl Provider {
    /// Describes a provider that serves plain http.
    pub fn builder<'a>(format: Format) -> Builder<'a> {
        let format = match format {
            Format::Rfc9068 => "rfc9068",
            Format::Talos => "talos",
            Format::Opaque => "opaque",
        };
        let options = json!({
            "format": format, "audience": AUDIENCE, "scopes": [SCOPE], "claims": {}, "tls": null,
            "clients": {
                "public": PUBLIC_CLIENT, "service": SERVICE_CLIENT, "database": DATABASE_CLIENT,
                "secret": CLIENT_SECRET,
            },
        });
        Builder { options, ca: None }
    }

    /// `http[s]://127.0.0.1:<port>`.
    pub fn issuer(&self) -> &str {
        &self.issuer
    }

    /// The key that signs until [`Self::rotate`] is called.
    pub fn first_key(&self) -> &PublicKey {
        &self.first_key
    }

    /// The certificate that a client must trust, if the provider serves https. The server cannot read it.
    pub fn ca_file(&self) -> Option<&Path> {
        self.ca_file.as_ref().map(NamedTempFile::path)
    }

    /// Publishes a new key beside the others, and signs with it. Forgets opaque and refresh tokens.
    pub fn rotate(&self) -> PublicKey {
        PublicKey::from_answer(&self.ask(json!({"do": "rotate"})))
    }

    /// Stops publishing a key. Forgets opaque and refresh tokens.
    pub fn withdraw(&self, kid: &str) {
        self.ask(json!({"do": "withdraw", "kid": kid}));
    }

    /// How many requests for `path` have arrived.
    pub fn count(&self, path: &str) -> u64 {
        self.ask(json!({"do": "count", "path": path})).as_u64().unwrap()
    }

    /// Does what a person does in a browser: enters the code, signs in as `user`, and consents.
    pub fn approve(&self, user_code: &str, user: &str) {
        let page = self.browse(&[("user_code", user_code), ("login", user), ("password", "any")]);
        assert!(page.contains("Sign-in Success"), "the provider did not approve {user_code}: {page}");
    }

    /// Enters the code and aborts, so that the client is told `access_denied`.
    pub fn deny(&self, user_code: &str) {
        self.browse(&[("user_code", user_code), ("abort", "yes")]);
    }

    /// Runs the whole device flow as [`PUBLIC_CLIENT`], approved by `user`.
    pub fn user_tokens(&self, user: &str, scope: &str) -> Tokens {
        let codes = self.public_post("/device/auth", &[("scope", scope)]);
        self.approve(&text(&codes["user_code"]), user);
        self.grant(&[
            ("grant_type", "urn:ietf:params:oauth:grant-type:device_code"),
            ("device_code", &text(&codes["device_code"])),
        ])
    }

    /// Trades a refresh token for new tokens.
    pub fn refresh(&self, refresh_token: &str) -> Tokens {
        self.grant(&[("grant_type", "refresh_token"), ("refresh_token", refresh_token)])
    }

    /// An access token for [`SERVICE_CLIENT`], by client credentials.
    pub fn service_token(&self, scope: &str) -> String {
        let request = self.post("/token", &[("grant_type", "client_credentials"), ("scope", scope)]);
        text(&answer(authenticated(request, SERVICE_CLIENT))["access_token"])
    }

    /// What the provider tells [`DATABASE_CLIENT`] about an opaque token.
    pub fn introspect(&self, token: &str) -> Value {
        answer(authenticated(self.post(INTROSPECTION, &[("token", token)]), DATABASE_CLIENT))
    }

    /// Revokes a user's opaque or refresh token (RFC 7009).
    pub fn revoke(&self, token: &str) {
        self.public_post("/token/revocation", &[("token", token)]);
    }

    fn grant(&self, fields: &[(&str, &str)]) -> Tokens {
        let tokens = self.public_post("/token", fields);
        Tokens {
            access: text(&tokens["access_token"]),
            refresh: text(&tokens["refresh_token"]),
            id: tokens["id_token"].as_str().map(str::to_owned),
        }
    }

    fn browse(&self, entries: &[(&str, &str)]) -> String {
        browser::fill_in_forms(&self.http, &format!("{}/device", self.issuer), entries)
    }

    fn public_post(&self, path: &str, fields: &[(&str, &str)]) -> Value {
        answer(self.post(path, &[fields, &[("client_id", PUBLIC_CLIENT)]].concat()))
    }

    fn post(&self, path: &str, fields: &[(&str, &str)]) -> RequestBuilder {
        with_form(self.http.post(format!("{}{path}", self.issuer)), fields)
    }

    fn ask(&self, command: Value) -> Value {
        self.process.lock().unwrap().ask(&command)
    }
}

fn with_form(request: RequestBuilder, fields: &[(&str, &str)]) -> RequestBuilder {
    request
        .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
        .body(form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish())
}

fn authenticated(request: RequestBuilder, client: &str) -> RequestBuilder {
    let secret: String = form_urlencoded::byte_serialize(CLIENT_SECRET.as_bytes()).collect();
    request.basic_auth(client, Some(secret))
}

/// The JSON of a successful response; null if it has no body.
fn answer(request: RequestBuilder) -> Value {
    let response = request.send().unwrap();
    let status = response.status();
    let body = response.text().unwrap();
    assert!(status.is_success(), "the provider answered {status}: {body}");
    serde_json::from_str(&body).unwrap_or_default()
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("expected a string from the provider, got {value}")).to_owned()
}
