//! Sockets: accepting, TLS, the limits on a connection, and shutting down.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use pg_bearer_core::text::{self, quote_path};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{interval, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::api::ROOT;
use crate::error::log;
use crate::http::{CLIENT_TIMEOUT, Service};

/// Well inside the usual limit of 1,024 open files.
const MAX_CONNECTIONS: usize = 256;
const MAX_PEM_BYTES: u64 = 1024 * 1024;
const MAX_HEAD_BYTES: usize = 32 * 1024;
/// When a connection is asked to finish. This is what ends a client that never reads its answer.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(60);
/// How long a connection that was asked to finish may take.
const GRACE: Duration = Duration::from_secs(30);
/// How long the rest of a refused body is thrown away, so that no reset overtakes the refusal.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) fn tls_acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor, String> {
    let read = |path: &Path| {
        text::read(path, MAX_PEM_BYTES)
            .map(|pem| text::tidy_pem(&pem))
            .map_err(|error| format!("could not read {}: {error}", quote_path(path)))
    };
    let chain = CertificateDer::pem_slice_iter(read(certificate)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| format!("{} holds no PEM certificate", quote_path(certificate)))?;
    let private = PrivateKeyDer::from_pem_slice(read(key)?.as_bytes())
        .map_err(|_| format!("{} holds no unencrypted PEM private key", quote_path(key)))?;
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but the project builds it already")]
    let provider = rustls::crypto::ring::default_provider();
    rustls::ServerConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private))
        .map(|config| TlsAcceptor::from(Arc::new(config)))
        .map_err(|error| format!("cannot use {} with {}: {error}", quote_path(certificate), quote_path(key)))
}

/// Serves until a signal comes, then lets the requests in progress finish.
pub(crate) async fn serve(
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    service: Service,
) -> Result<(), String> {
    let failed = |error| format!("could not listen on {address}: {error}");
    let mut terminate = signal(SignalKind::terminate()).map_err(failed)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(failed)?;
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let scheme = if tls.is_some() { "https" } else { "http" };
    log(&format!("listening on {scheme}://{}{ROOT}", listener.local_addr().map_err(failed)?));

    let service = Arc::new(service);
    // Each connection holds a receiver, so this also counts them.
    let stop = watch::Sender::new(());
    let mut housekeeping = interval(Duration::from_secs(5));
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((stream, peer)) if stop.receiver_count() < MAX_CONNECTIONS => {
                    let client = Client { peer, service: service.clone(), stop: stop.subscribe() };
                    tokio::spawn(client.serve(stream, tls.clone()));
                }
                Ok(_closed_at_once) => {}
                Err(error) => {
                    log(&format!("could not accept a connection: {error}"));
                    sleep(Duration::from_millis(100)).await;
                }
            },
            _ = housekeeping.tick() => service.sessions.close_old(),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    drop(listener);
    stop.send_replace(());
    stop.closed().await;
    log("stopped");
    Ok(())
}

struct Client {
    peer: SocketAddr,
    service: Arc<Service>,
    stop: watch::Receiver<()>,
}

impl Client {
    async fn serve(self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        let _ = stream.set_nodelay(true);
        let Some(tls) = tls else { return self.speak_http(stream).await };
        match timeout(CLIENT_TIMEOUT, tls.accept(stream)).await {
            Ok(Ok(stream)) => self.speak_http(stream).await,
            Ok(Err(error)) => log(&format!("TLS with {} failed: {error}", self.peer.ip())),
            Err(_too_slow) => {}
        }
    }

    async fn speak_http(self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let Self { peer, service, mut stop } = self;
        let answer = service_fn(|request| {
            let service = service.clone();
            async move { Ok::<_, Infallible>(service.answer(request, peer.ip()).await) }
        });
        {
            let mut connection = pin!(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(CLIENT_TIMEOUT)
                    .max_buf_size(MAX_HEAD_BYTES)
                    .max_header_size(MAX_HEAD_BYTES)
                    // A client that hangs up does not cancel its request, which keeps its turn until it is done.
                    .half_close(true)
                    .serve_connection(TokioIo::new(&mut stream), answer)
            );
            tokio::select! {
                _ = connection.as_mut() => {}
                _ = timeout(MAX_CONNECTION_AGE, stop.changed()) => {
                    connection.as_mut().graceful_shutdown();
                    let _ = timeout(GRACE, connection).await;
                }
            }
        }
        let _ = timeout(LINGER, async {
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        })
        .await;
    }
}
