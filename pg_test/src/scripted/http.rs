//! One HTTP/1.1 request, and a reply that may be as faulty as a test needs.

use std::io::{self, Read, Write};
use std::thread;
use std::time::Duration;

use serde_json::Value;
use url::form_urlencoded;

/// A request as it arrived.
#[derive(Clone, Debug)]
pub struct Request {
    /// Such as `GET`.
    pub method: String,
    /// The path with its query, or what a proxy is asked to reach.
    pub target: String,
    /// Names in lower case, with their values.
    pub headers: Vec<(String, String)>,
    /// Empty if there was none.
    pub body: String,
}

impl Request {
    /// None if the client leaves early or does not speak HTTP.
    pub(super) fn read(stream: &mut (impl Read + Write)) -> Option<Self> {
        // Byte by byte, so that a proxy takes nothing from the tunnel that follows.
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let mut byte = [0];
            stream.read_exact(&mut byte).ok()?;
            head.extend(byte);
            // A TLS handshake gets what real servers give it.
            if head == [0x16] {
                let _ = Reply::text("").status(400).write(stream);
                let _ = io::copy(stream, &mut io::sink());
                return None;
            }
        }
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut parsed = httparse::Request::new(&mut headers);
        parsed.parse(&head).ok()?;
        let mut request = Self {
            method: parsed.method?.to_owned(),
            target: parsed.path?.to_owned(),
            headers: (parsed.headers.iter())
                .map(|header| {
                    (header.name.to_lowercase(), String::from_utf8_lossy(header.value).into_owned())
                })
                .collect(),
            body: String::new(),
        };
        let length = request.header("content-length").unwrap_or("0").parse().ok()?;
        stream.take(length).read_to_string(&mut request.body).ok()?;
        Some(request)
    }

    /// The target without its query.
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    /// The value of a header, named in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    /// A field of a form-encoded body.
    pub fn field(&self, name: &str) -> Option<String> {
        form_urlencoded::parse(self.body.as_bytes())
            .find(|(found, _)| found == name)
            .map(|(_, value)| value.into())
    }

    /// The body as JSON; null if it is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_default()
    }
}

/// What the server does about a request.
#[derive(Clone)]
pub struct Reply {
    status: u16,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    delay: Duration,
    delivery: Delivery,
}

#[derive(Clone, Copy)]
enum Delivery {
    Whole,
    Drip,
    Half,
    Endless,
    Never,
    NotHttp,
}

impl Reply {
    /// 200, with this text.
    pub fn text(body: impl Into<Vec<u8>>) -> Self {
        Self {
            status: 200,
            headers: Vec::new(),
            body: body.into(),
            delay: Duration::ZERO,
            delivery: Delivery::Whole,
        }
    }

    /// 200, with this JSON.
    pub fn json(body: &Value) -> Self {
        Self::text(body.to_string()).header("Content-Type", "application/json")
    }

    /// 307, to `url`.
    pub fn redirect(url: &str) -> Self {
        Self::text("").status(307).header("Location", url)
    }

    /// No answer, for as long as the client waits.
    pub fn hang() -> Self {
        Self { delivery: Delivery::Never, ..Self::text("") }
    }

    /// Bytes that are not HTTP.
    pub fn garbage() -> Self {
        Self { delivery: Delivery::NotHttp, ..Self::text(*b"\0\xff\xfeSSH-2.0\r\n\r\n") }
    }

    /// 200, with no stated length, and spaces for as long as the client reads.
    pub fn endless() -> Self {
        Self { delivery: Delivery::Endless, ..Self::text([b' '; 1 << 16]) }
    }

    /// Sets the status.
    pub fn status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    /// Adds a header.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Waits before answering.
    pub fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// Sends the body at ten bytes a second, so that no single read times out.
    pub fn dripping(self) -> Self {
        Self { delivery: Delivery::Drip, ..self }
    }

    /// Closes the connection half way through the body.
    pub fn cut_short(self) -> Self {
        Self { delivery: Delivery::Half, ..self }
    }

    pub(super) fn write(&self, stream: &mut (impl Read + Write)) -> io::Result<()> {
        thread::sleep(self.delay);
        let head = self.head();
        match self.delivery {
            Delivery::Whole => stream.write_all(&[head.as_bytes(), &self.body].concat()),
            Delivery::Half => {
                stream.write_all(&[head.as_bytes(), &self.body[..self.body.len() / 2]].concat())
            }
            Delivery::Drip => {
                stream.write_all(head.as_bytes())?;
                self.body.chunks(1).try_for_each(|byte| {
                    thread::sleep(Duration::from_millis(100));
                    stream.write_all(byte)
                })
            }
            Delivery::Endless => {
                stream.write_all(head.as_bytes())?;
                loop {
                    stream.write_all(&self.body)?;
                }
            }
            Delivery::Never => io::copy(stream, &mut io::sink()).map(drop),
            Delivery::NotHttp => stream.write_all(&self.body),
        }
    }

    fn head(&self) -> String {
        let mut head = format!("HTTP/1.1 {} Scripted\r\nConnection: close\r\n", self.status);
        if !matches!(self.delivery, Delivery::Endless) {
            head += &format!("Content-Length: {}\r\n", self.body.len());
        }
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        head + "\r\n"
    }
}
