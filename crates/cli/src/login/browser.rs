//! The authorization code flow with PKCE, for a browser on this machine (RFC 8252).

use std::env;
use std::process::{Command, Stdio};

use oauth2::{AuthUrl, AuthorizationCode, CsrfToken, PkceCodeChallenge};
use url::Url;

use super::cache::Tokens;
use super::http::{failure, rejection};
use super::loopback::{Fields, Loopback};
use super::provider::{Provider, tokens};
use crate::failure::{Failure, Result};
use crate::terminal;

const DEFAULT_REDIRECT: &str = "http://127.0.0.1/callback";

pub(super) fn sign_in(provider: &Provider<'_>) -> Result<Tokens> {
    let options = provider.options;
    let endpoint = AuthUrl::from_url(provider.endpoint("authorization_endpoint")?);
    let loopback = Loopback::listen(options.redirect_uri.as_deref().unwrap_or(DEFAULT_REDIRECT))?;
    let client = provider.client.clone().set_auth_uri(endpoint).set_redirect_uri(loopback.uri.clone());

    // Entra ID and Cognito take S256 without saying so in discovery.
    let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
    let mut request = client.authorize_url(CsrfToken::new_random).set_pkce_challenge(challenge);
    // Some providers demand a nonce. It only goes into the ID token, which is not used.
    let nonce = options.scopes().contains("openid").then(|| ("nonce", CsrfToken::new_random().into_secret()));
    for (name, value) in options.wanted().into_iter().chain(nonce) {
        request = request.add_extra_param(name, value);
    }
    let (address, state) = request.url();
    terminal::prompt(&format!("Sign in with a browser on this machine, at {address}"));
    open(&address);

    let code = code(provider, loopback.wait(state.secret())?)?;
    let reply = client.exchange_code(code).set_pkce_verifier(verifier).request(&provider.http);
    tokens(&reply.map_err(|error| failure("finish signing in", &error))?, None)
}

/// The address is on the terminal, so it is no failure if no browser starts.
fn open(address: &Url) {
    let set = |name| env::var_os(name).filter(|value| !value.is_empty());
    // Without a display, xdg-open would start a text browser that nobody can see.
    let program =
        set("BROWSER").or_else(|| set("DISPLAY").or(set("WAYLAND_DISPLAY")).map(|_| "xdg-open".into()));
    if let Some(program) = program {
        // A browser that held standard output would keep `$(pg_bearer login)` waiting.
        let mut browser = Command::new(program);
        browser.arg(address.as_str()).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let _ = browser.spawn();
    }
}

fn code(provider: &Provider<'_>, mut fields: Fields) -> Result<AuthorizationCode> {
    if let Some(error) = fields.get("error") {
        let description = fields.get("error_description").map(|text| format!(": {text}")).unwrap_or_default();
        return Err(rejection("sign in", error, format!("{error}{description}")));
    }
    // RFC 9207: another provider's code must not be sent to this one.
    let issuer = &provider.discovery.issuer;
    if let Some(other) = fields.get("iss").filter(|named| *named != issuer) {
        return Err(Failure::new(format!("the browser came back from issuer \"{other}\", not \"{issuer}\"")));
    }
    let code = fields.remove("code").ok_or_else(|| Failure::new("the browser came back without a code"))?;
    Ok(AuthorizationCode::new(code))
}
