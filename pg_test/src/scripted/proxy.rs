//! An HTTP proxy whose tunnels all lead to one server.

use std::io::{self, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Listener, Reply, Request, Server, loopback};
use crate::Port;

/// A running proxy; it stops when dropped.
pub struct Proxy {
    _listener: Listener,
    port: Port,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Proxy {
    /// Answers each `CONNECT` with a tunnel to `server`, whatever address it names.
    pub fn to(server: &Server) -> Self {
        Self::start(server, None)
    }

    /// Likewise, but answers 407 unless it is given this `user:password`.
    pub fn guarded(server: &Server, secret: &str) -> Self {
        Self::start(server, Some(format!("Basic {}", STANDARD.encode(secret))))
    }

    fn start(server: &Server, wanted: Option<String>) -> Self {
        let (port, upstream) = (Port::reserve(), server.address());
        let requests = Arc::<Mutex<Vec<Request>>>::default();
        let record = Arc::clone(&requests);
        let listener = Listener::start(&port, move |mut client| {
            if let Some(request) = Request::read(&mut client) {
                let is_allowed =
                    wanted.is_none() || request.header("proxy-authorization") == wanted.as_deref();
                record.lock().unwrap().push(request);
                let _ = match is_allowed {
                    true => TcpStream::connect(upstream).and_then(|server| tunnel(&client, &server)),
                    false => {
                        Reply::text("").status(407).header("Proxy-Authenticate", "Basic").write(&mut client)
                    }
                };
            }
        });
        Self { _listener: listener, port, requests }
    }

    /// The proxy's own URL.
    pub fn url(&self) -> String {
        format!("http://{}", loopback(&self.port))
    }

    /// The `CONNECT` requests so far.
    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}

fn tunnel(mut client: &TcpStream, server: &TcpStream) -> io::Result<()> {
    client.write_all(b"HTTP/1.1 200 Connected\r\n\r\n")?;
    let pass = |mut from: &TcpStream, mut to: &TcpStream| {
        let _ = io::copy(&mut from, &mut to);
        to.shutdown(Shutdown::Write)
    };
    thread::scope(|scope| {
        scope.spawn(|| pass(client, server));
        pass(server, client)
    })
}
