//! Lets the OAuth library use the server's HTTP client, and words what goes wrong between them.

use std::fmt::{self, Display};
use std::time::Duration;

use oauth2::http::StatusCode;
use oauth2::{
    ErrorResponseType, HttpRequest, HttpResponse, RequestTokenError, StandardErrorResponse, SyncHttpClient,
};
use pg_bearer_core::config::Transport;
use pg_bearer_core::{Outage, Question, Secret};
use serde_json::{Map, Value};

use super::options::Options;
use crate::failure::{Failure, Result};
use crate::input;

pub(super) const TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct Http(pub(super) pg_bearer_provider::Http);

impl Http {
    pub(super) fn new(options: &Options) -> Result<Self> {
        let transport = Transport {
            ca_file: options.ca_file.clone(),
            proxy: None,
            proxy_secret: None,
            timeout: TIMEOUT,
            allow_insecure_http: options.allow_insecure_http,
        };
        let ca_pem = options.ca_file.as_deref().map(input::read_file).transpose()?;
        Ok(Self(pg_bearer_provider::Http::for_command(&transport, ca_pem)?))
    }
}

impl SyncHttpClient for Http {
    type Error = Unheard;

    /// Each of the library's requests posts a form.
    fn call(&self, request: HttpRequest) -> std::result::Result<HttpResponse, Unheard> {
        let text = |bytes: &[u8]| Secret::new(String::from_utf8_lossy(bytes));
        let header = |name| Some((name, text(request.headers().get(name)?.as_bytes())));
        let question = Question {
            headers: ["authorization", "content-type"].into_iter().filter_map(header).collect(),
            body: Some(text(request.body())),
            body_with_secret: None,
        };
        let reply = self.0.ask(&request.uri().to_string(), &question).map_err(Unheard)?;
        let mut response = HttpResponse::new(with_numbers(&reply.body).unwrap_or(reply.body));
        *response.status_mut() = StatusCode::from_u16(reply.status).unwrap_or(StatusCode::BAD_GATEWAY);
        Ok(response)
    }
}

/// Entra ID's v1 endpoints write numbers as strings.
fn with_numbers(body: &[u8]) -> Option<Vec<u8>> {
    let mut members: Map<String, Value> = serde_json::from_slice(body).ok()?;
    for name in ["expires_in", "interval"] {
        if let Some(seconds) = members.get(name).and_then(|value| value.as_str()?.parse::<u64>().ok()) {
            members[name] = seconds.into();
        }
    }
    serde_json::to_vec(&members).ok()
}

/// An outage, as the error type that the library wants.
#[derive(Debug)]
pub(super) struct Unheard(Outage);

impl Display for Unheard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.cause)
    }
}

impl std::error::Error for Unheard {}

impl From<Outage> for Failure {
    fn from(outage: Outage) -> Self {
        Self::new(outage.cause).hint(outage.hint)
    }
}

pub(super) type RequestError<Code> = RequestTokenError<Unheard, StandardErrorResponse<Code>>;

/// The `error` that the provider answered with, if it did.
pub(super) fn code_of<Code: ErrorResponseType + Display + AsRef<str> + 'static>(
    error: &RequestError<Code>,
) -> Option<&str> {
    match error {
        RequestTokenError::ServerResponse(response) => Some(response.error().as_ref()),
        _ => None,
    }
}

pub(super) fn failure<Code: ErrorResponseType + Display + AsRef<str> + 'static>(
    action: &str,
    error: &RequestError<Code>,
) -> Failure {
    let because = |cause: &str| Failure::new(format!("could not {action}: {cause}"));
    match error {
        RequestTokenError::ServerResponse(response) => rejection(action, response.error().as_ref(), response),
        RequestTokenError::Request(Unheard(outage)) => because(&outage.cause).hint(&outage.hint),
        // The parser's own message may quote a token.
        RequestTokenError::Parse(error, _) => {
            because(&format!("the provider's reply is not OAuth's JSON (at \"{}\")", error.path()))
        }
        RequestTokenError::Other(text) => because(text),
    }
}

/// An OAuth error, by its code. `answer` is the code with the provider's description.
pub(super) fn rejection(action: &str, code: &str, answer: impl Display) -> Failure {
    let message = format!("could not {action}: the provider answered {answer}");
    match code {
        // The last two are Entra ID's.
        "access_denied" | "authorization_declined" | "consent_required" => Failure::refusal(message),
        "expired_token" | "code_expired" => {
            Failure::refusal("the code expired before the sign-in was approved")
        }
        "invalid_client" => Failure::new(message).hint("Check --client-id and --client-secret-file."),
        "invalid_scope" => {
            Failure::new(message).hint("Check --scope. Google and Cognito know no offline_access.")
        }
        "unauthorized_client" | "unsupported_grant_type" | "unsupported_response_type" => {
            Failure::new(message).hint("Allow this flow for the client, at the provider.")
        }
        _ => Failure::new(message),
    }
}
