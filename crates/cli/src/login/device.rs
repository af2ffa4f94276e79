//! The device flow (RFC 8628): a code to enter in a browser on any machine.

use std::time::Duration;

use oauth2::{AuthType, DeviceAuthorizationUrl, PkceCodeChallenge, StandardDeviceAuthorizationResponse};

use super::cache::Tokens;
use super::http::{code_of, failure};
use super::provider::{Client, Provider, tokens};
use crate::failure::Result;
use crate::terminal::{self, NOTE, printable};

const TRY_BROWSER: &str = "Check --client-id and --client-secret-file. If the provider does not allow this client the device flow, try --browser.";

pub(super) fn sign_in(provider: &Provider<'_>) -> Result<Tokens> {
    // Keycloak can be set to demand PKCE here too.
    let offers_pkce = provider.discovery.lists("code_challenge_methods_supported", "S256") == Some(true);
    let (challenge, verifier) = offers_pkce.then(PkceCodeChallenge::new_random_sha256).unzip();
    let grant = start(provider, challenge)?;

    // psql's wording, which people and their scripts know already.
    let address = provider.http.0.url(grant.verification_uri())?;
    let code = printable(grant.user_code().secret());
    terminal::prompt(&format!("Visit {address} and enter the code: {NOTE}{code}{NOTE:#}"));

    let mut request = provider.client.exchange_device_access_token(&grant);
    if let Some(verifier) = verifier {
        request = request.add_extra_param("code_verifier", verifier.into_secret());
    }
    // An interval of zero must not become a busy loop.
    let sleep = |interval: Duration| std::thread::sleep(interval.max(Duration::from_secs(1)));
    let reply = request.request(&provider.http, sleep, None).map_err(|error| match code_of(&error) {
        // A policy against this flow, as Entra ID has by default, shows only now.
        Some("invalid_grant" | "expired_token") => {
            failure("sign in", &error).hint("If the provider blocks the device flow, try --browser.")
        }
        _ => failure("sign in", &error),
    })?;
    tokens(&reply, None)
}

fn start(
    provider: &Provider<'_>,
    challenge: Option<PkceCodeChallenge>,
) -> Result<StandardDeviceAuthorizationResponse> {
    let url = DeviceAuthorizationUrl::from_url(provider.endpoint("device_authorization_endpoint")?);
    let mut fields = provider.options.wanted();
    if let Some(challenge) = challenge {
        fields.extend([
            ("code_challenge", challenge.as_str().into()),
            ("code_challenge_method", "S256".into()),
        ]);
    }
    let ask = |client: Client, more: Option<(&'static str, String)>| {
        let client = client.set_device_authorization_url(url.clone());
        let fields = fields.iter().cloned().chain(more);
        let request = fields.fold(client.exchange_device_code(), |request, (name, value)| {
            request.add_extra_param(name, value)
        });
        request.request(&provider.http)
    };

    // Dex reads the client's id and secret only from the body, and does not complain if they are
    // missing. Others hold a client to HTTP Basic, and do complain.
    let client = provider.client.clone();
    let takes = |method| provider.discovery.lists("token_endpoint_auth_methods_supported", method);
    let uses_basic =
        provider.options.client_secret_file.is_some() && takes("client_secret_basic") != Some(false);
    let grant = match (uses_basic, takes("client_secret_post")) {
        (false, _) => ask(client, None),
        (true, Some(true)) => {
            ask(client.clone().set_auth_type(AuthType::RequestBody), None).or_else(|_| ask(client, None))
        }
        (true, _) => ask(client, Some(("client_id", provider.options.client_id.clone()))),
    };
    grant.map_err(|error| match code_of(&error) {
        None | Some("invalid_scope") => failure("start signing in", &error),
        Some(_) => failure("start signing in", &error).hint(TRY_BROWSER),
    })
}
