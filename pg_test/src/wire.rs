//! The framing of PostgreSQL's protocol, over a Unix socket, TCP or TLS.

use std::fmt;
use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use openssl::ssl::{Ssl, SslContext, SslMethod};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::PATIENCE;

const SSL_REQUEST: u32 = 1234 << 16 | 5679;

/// Checks no certificate: this client only ever talks to a server that the same test started.
static TLS: LazyLock<SslContext> =
    LazyLock::new(|| SslContext::builder(SslMethod::tls_client()).expect("a TLS context").build());

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// A read with a timeout can be cut short by a child's exit, which OpenSSL takes for a failure.
#[derive(Debug)]
struct Uninterrupted(Socket);

impl Read for Uninterrupted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }
}

impl Write for Uninterrupted {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Wire {
    stream: BufReader<Box<dyn Stream>>,
    /// The same connection, beneath any TLS.
    socket: Socket,
}

impl Wire {
    pub(crate) fn unix(path: &Path) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.connect(&SockAddr::unix(path)?)?;
        Self::over(socket, false)
    }

    pub(crate) fn tcp(from: SocketAddr, to: SocketAddr, tls: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
        socket.set_tcp_nodelay(true)?;
        // Binding searches for an unused port, which gets slow after many connections.
        if from.ip() != to.ip() {
            socket.bind(&from.into())?;
        }
        socket.connect(&to.into())?;
        Self::over(socket, tls)
    }

    fn over(mut socket: Socket, tls: bool) -> io::Result<Self> {
        socket.set_read_timeout(Some(PATIENCE))?;
        let stream: Box<dyn Stream> = if tls {
            socket.write_all(&sized(&SSL_REQUEST.to_be_bytes()))?;
            let mut answer = [0];
            socket.read_exact(&mut answer)?;
            if answer != *b"S" {
                return Err(io::Error::other("the server does not offer TLS"));
            }
            Box::new(Ssl::new(&TLS)?.connect(Uninterrupted(socket.try_clone()?)).map_err(io::Error::other)?)
        } else {
            Box::new(socket.try_clone()?)
        };
        Ok(Self { stream: BufReader::new(stream), socket })
    }

    /// The client's own TCP port, or 0 on a Unix socket.
    pub(crate) fn client_port(&self) -> u16 {
        self.socket
            .local_addr()
            .ok()
            .and_then(|address| address.as_socket())
            .map_or(0, |address| address.port())
    }

    pub(crate) fn set_timeout(&self, timeout: Duration) {
        self.socket.set_read_timeout(Some(timeout.max(Duration::from_millis(1)))).expect("set a timeout");
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    /// The next message's type and body.
    pub(crate) fn read(&mut self) -> io::Result<(u8, Vec<u8>)> {
        let mut head = [0; 5];
        self.stream.read_exact(&mut head)?;
        let mut body = vec![0; (Fields(&head[1..]).int(4) as usize).saturating_sub(4)];
        self.stream.read_exact(&mut body)?;
        Ok((head[0], body))
    }

    pub(crate) fn hang_up(&self) {
        _ = self.socket.shutdown(Shutdown::Write);
    }

    /// Waits for the backend to exit. It never closes its socket; the kernel does, once it has
    /// released the process's memory.
    pub(crate) fn wait_for_exit(&mut self) {
        while self.socket.read(&mut [0; 256]).is_ok_and(|count| count > 0) {}
    }
}

pub(crate) fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind], &sized(body)[..]].concat()
}

/// `body` after a length that counts itself.
pub(crate) fn sized(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

/// `body` after a length that does not count itself.
pub(crate) fn counted(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_be_bytes(), body].concat()
}

/// The unread part of a message.
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl Fields<'_> {
    pub(crate) fn int(&mut self, bytes: usize) -> u32 {
        let taken = self.0.split_off(..bytes).expect("a whole message");
        taken.iter().fold(0, |value, &byte| value << 8 | u32::from(byte))
    }

    pub(crate) fn text(&mut self, bytes: usize) -> String {
        String::from_utf8_lossy(self.0.split_off(..bytes).expect("a whole message")).into_owned()
    }

    fn terminated(&mut self) -> String {
        let text = self.text(self.0.iter().position(|&byte| byte == 0).expect("a terminated string"));
        self.int(1);
        text
    }
}

/// An error or notice from the server. A lost connection is one with SQLSTATE 08006.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ServerError {
    pub severity: String,
    pub sqlstate: String,
    pub message: String,
    pub detail: String,
    pub hint: String,
}

impl ServerError {
    pub(crate) fn parse(body: &[u8]) -> Self {
        let (mut error, mut fields) = (Self::default(), Fields(body));
        while let kind @ 1.. = fields.int(1) as u8 {
            let text = fields.terminated();
            match kind {
                b'V' => error.severity = text,
                b'C' => error.sqlstate = text,
                b'M' => error.message = text,
                b'D' => error.detail = text,
                b'H' => error.hint = text,
                _ => {}
            }
        }
        error
    }
}

impl From<io::Error> for ServerError {
    fn from(error: io::Error) -> Self {
        let message = format!("connection lost: {error}");
        Self { severity: "FATAL".into(), sqlstate: "08006".into(), message, ..Self::default() }
    }
}

impl fmt::Display for ServerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:  {}", self.severity, self.message)?;
        let parts = [("DETAIL", &self.detail), ("HINT", &self.hint)];
        parts
            .iter()
            .filter(|part| !part.1.is_empty())
            .try_for_each(|(label, text)| write!(f, "\n{label}:  {text}"))
    }
}

impl std::error::Error for ServerError {}
