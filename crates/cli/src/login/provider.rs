//! One client of one provider, and what it can do with no person at hand: get its own token, renew
//! and revoke.

use std::cell::Cell;
use std::time::Duration;

use oauth2::basic::{BasicClient, BasicTokenResponse};
use oauth2::{
    AccessToken, AuthType, ClientId, ClientSecret, EndpointNotSet, EndpointSet, RefreshToken, RevocationUrl,
    StandardRevocableToken, SyncHttpClient, TokenResponse, TokenUrl,
};
use pg_bearer_provider::Discovery;
use url::Url;

use super::cache::Tokens;
use super::http::{Http, code_of, failure};
use super::options::Options;
use crate::failure::{Failure, Result};
use crate::input;

pub(super) type Client =
    BasicClient<EndpointNotSet, EndpointNotSet, EndpointNotSet, EndpointNotSet, EndpointSet>;

pub(super) struct Provider<'a> {
    pub(super) options: &'a Options,
    pub(super) http: Http,
    pub(super) discovery: Discovery,
    pub(super) client: Client,
}

impl<'a> Provider<'a> {
    pub(super) fn discover(options: &'a Options) -> Result<Self> {
        let http = Http::new(options)?;
        let discovery = Discovery::of_issuer(&http.0, &options.issuer)?;
        let mut client = BasicClient::new(ClientId::new(options.client_id.clone()))
            .set_token_uri(TokenUrl::from_url(endpoint(&http, &discovery, "token_endpoint")?));
        if let Some(path) = &options.client_secret_file {
            client = client.set_client_secret(ClientSecret::new(input::read_file(path)?.trim().to_owned()));
            if discovery.lists("token_endpoint_auth_methods_supported", "client_secret_basic") == Some(false)
            {
                client = client.set_auth_type(AuthType::RequestBody);
            }
        }
        Ok(Self { options, http, discovery, client })
    }

    pub(super) fn endpoint(&self, name: &str) -> Result<Url> {
        endpoint(&self.http, &self.discovery, name)
    }

    /// RFC 6749, section 4.4.
    pub(super) fn client_credentials(&self) -> Result<Tokens> {
        let mut request = self.client.exchange_client_credentials();
        for (name, value) in self.options.wanted() {
            request = request.add_extra_param(name, value);
        }
        tokens(&request.request(&self.http).map_err(|error| failure("get a token", &error))?, None)
    }

    /// `None` if the provider no longer honours the refresh token.
    pub(super) fn refresh(&self, refresh_token: &str) -> Result<Option<Tokens>> {
        let status = Cell::new(0);
        let http =
            |request| self.http.call(request).inspect(|response| status.set(response.status().as_u16()));
        match self.client.exchange_refresh_token(&RefreshToken::new(refresh_token.to_owned())).request(&http)
        {
            Ok(reply) => tokens(&reply, Some(refresh_token)).map(Some),
            // Providers have many words for a dead token, so these are the errors that do not mean one.
            Err(error) => match (code_of(&error), status.get()) {
                (None | Some("invalid_client" | "server_error" | "temporarily_unavailable"), _)
                | (_, 429 | 500..) => Err(failure("renew the token", &error)),
                _ => Ok(None),
            },
        }
    }

    /// False if the provider offers no way to (RFC 7009, which allows only https).
    pub(super) fn revoke(&self, tokens: &Tokens) -> Result<bool> {
        let url =
            self.discovery.text("revocation_endpoint").and_then(|url| RevocationUrl::new(url.into()).ok());
        let client = self.client.clone().set_revocation_url_option(url);
        // Revoking a refresh token should take its access tokens with it (section 2.1).
        let token = match tokens.refresh_token.clone() {
            Some(token) => StandardRevocableToken::RefreshToken(RefreshToken::new(token)),
            None => StandardRevocableToken::AccessToken(AccessToken::new(tokens.access_token.clone())),
        };
        let Ok(request) = client.revoke_token(token) else { return Ok(false) };
        match request.request(&self.http) {
            Ok(()) => Ok(true),
            Err(error) if code_of(&error) == Some("unsupported_token_type") => Ok(false),
            Err(error) => Err(failure("revoke the token", &error)),
        }
    }
}

fn endpoint(http: &Http, discovery: &Discovery, name: &str) -> Result<Url> {
    let missing = || {
        Failure::new(format!("the provider's discovery document has no {name}")).hint(
            "Kubernetes, GitHub Actions and Vault have no sign-in: use the token that they give a workload.",
        )
    };
    Ok(http.0.url(discovery.text(name).ok_or_else(missing)?)?)
}

pub(super) fn tokens(reply: &BasicTokenResponse, previous_refresh_token: Option<&str>) -> Result<Tokens> {
    // RFC 6749 only recommends `expires_in`; few tokens last less than this.
    const ASSUMED_LIFETIME: Duration = Duration::from_secs(5 * 60);
    let access_token = reply.access_token().secret();
    if access_token.is_empty() || !access_token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Failure::new(
            "the provider's access token is empty or holds characters that no token may",
        ));
    }
    let refresh_token = reply.refresh_token().map(|token| token.secret().as_str()).or(previous_refresh_token);
    let lifetime = reply.expires_in().unwrap_or(ASSUMED_LIFETIME);
    Ok(Tokens::new(access_token.clone(), refresh_token.map(str::to_owned), lifetime))
}
