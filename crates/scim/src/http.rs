//! One HTTP request: its limits, its token, and the headers of its answer.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Bytes, Incoming};
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{Request, Response, StatusCode};
use pg_bearer_pq::Target;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::api::{self, ROOT, Reply};
use crate::error::{Error, Result, log};
use crate::session::{MAX_REQUESTS, Sessions};

/// How long a client has for each of the TLS handshake, a request's head and its body.
pub(crate) const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_BODY_BYTES: usize = 1024 * 1024;

pub(crate) struct Service {
    pub(crate) sessions: Sessions,
    turns: Semaphore,
    /// How clients reach the server, for the URLs in answers.
    scheme: &'static str,
}

impl Service {
    pub(crate) fn new(target: Target, https: bool) -> Self {
        let scheme = if https { "https" } else { "http" };
        Self { sessions: Sessions::new(target), turns: Semaphore::new(MAX_REQUESTS), scheme }
    }

    pub(crate) async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: IpAddr,
    ) -> Response<Full<Bytes>> {
        let method = request.method().clone();
        let mut body_is_unread = !request.body().is_end_stream();
        let reply = self.process(request, peer, &mut body_is_unread).await.unwrap_or_else(|error| {
            // Not the URL: a misconfigured client may have put its token there.
            log(&format!(
                "answered {method} from {peer} with {}: {:?}",
                error.status.as_str(),
                error.reason()
            ));
            Reply::json(error.status, &error.body())
        });
        let mut response = respond(reply);
        if body_is_unread {
            // The connection cannot be used again, and a client that is not told would try to.
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    async fn process(
        self: &Arc<Self>,
        request: Request<Incoming>,
        peer: IpAddr,
        body_is_unread: &mut bool,
    ) -> Result<Reply> {
        let (head, body) = request.into_parts();
        if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
            return Err(too_large());
        }
        let token = bearer_token(&head.headers)?;
        let base = self.base_url(&head.headers)?;
        let _turn = self.turns.try_acquire().map_err(|_| {
            Error::new(StatusCode::TOO_MANY_REQUESTS, format!("{MAX_REQUESTS} requests are in progress"))
        })?;

        // The login comes first, so that no stranger's body is held in memory.
        let service = self.clone();
        let session =
            spawn_blocking(move || service.sessions.open(&token)).await.map_err(Error::internal)??;
        let body = read_body(body).await?;
        *body_is_unread = false;
        let service = self.clone();
        spawn_blocking(move || {
            let request =
                api::Request { method: &head.method, uri: &head.uri, body: &body, base: &base, peer };
            let reply = api::handle(&session, &request);
            service.sessions.keep(session);
            reply
        })
        .await
        .map_err(Error::internal)?
    }

    fn base_url(&self, headers: &HeaderMap) -> Result<String> {
        let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        // It is repeated for each member of a group. A name has at most 253 bytes, and a port six.
        let host = host.filter(|host| host.as_str().len() <= 259);
        let host = host.ok_or_else(|| Error::invalid_syntax("the request has no valid Host header"))?;
        Ok(format!("{}://{host}{ROOT}", self.scheme))
    }
}

fn bearer_token(headers: &HeaderMap) -> Result<String> {
    headers
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| token.trim().to_owned())
        .ok_or_else(|| Error::unauthorized("the request has no bearer token"))
}

async fn read_body(body: Incoming) -> Result<Bytes> {
    match timeout(CLIENT_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Error::invalid_syntax(error)),
        Err(_) => Err(Error::new(
            StatusCode::REQUEST_TIMEOUT,
            format!("the body did not arrive within {CLIENT_TIMEOUT:?}"),
        )),
    }
}

fn too_large() -> Error {
    Error::new(StatusCode::PAYLOAD_TOO_LARGE, format!("a body can have at most {MAX_BODY_BYTES} bytes"))
}

fn respond(reply: Reply) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(reply.body));
    *response.status_mut() = reply.status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/scim+json"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.extend(reply.header);
    if reply.status == StatusCode::UNAUTHORIZED {
        headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"pg_bearer\""));
    }
    if matches!(reply.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
        headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}
