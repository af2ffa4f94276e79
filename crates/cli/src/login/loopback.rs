//! The port on this machine to which a provider sends the browser back (RFC 8252, section 7.3).

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use oauth2::RedirectUrl;
use url::{Host, Url, form_urlencoded};

use crate::failure::{Context, Failure, Result};

/// Time to find a password and a second factor.
const PATIENCE: Duration = Duration::from_secs(10 * 60);
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// A browser also sends the cookies of every other program on `localhost`.
const MAX_REQUEST_BYTES: u64 = 256 << 10;

/// The query of the redirect.
pub(super) type Fields = HashMap<String, String>;

pub(super) struct Loopback {
    listener: TcpListener,
    /// With the port that it listens on.
    pub(super) uri: RedirectUrl,
}

impl Loopback {
    pub(super) fn listen(given: &str) -> Result<Self> {
        let unfit = || {
            Failure::new(format!("--redirect-uri \"{given}\" is not an http address on loopback"))
                .hint("Write it like http://127.0.0.1/callback or http://localhost:8400/callback.")
        };
        let uri = RedirectUrl::new(given.to_owned()).map_err(|_| unfit())?;
        let mut url: Url = uri.url().clone();
        let address: IpAddr = match (url.scheme(), url.host()) {
            ("http", Some(Host::Domain("localhost"))) => Ipv4Addr::LOCALHOST.into(),
            ("http", Some(Host::Ipv4(address))) if address.is_loopback() => address.into(),
            ("http", Some(Host::Ipv6(address))) if address.is_loopback() => address.into(),
            _ => return Err(unfit()),
        };
        let (port, action) = (url.port().unwrap_or(0), format!("listen at {given}"));
        let listener = TcpListener::bind((address, port)).or_could_not(&action).map_err(|failure| {
            failure.hint(
                "Stop the program that has the port, or register another and give it in --redirect-uri.",
            )
        })?;
        listener.set_nonblocking(true).or_could_not(&action)?;
        url.set_port(Some(listener.local_addr().or_could_not(&action)?.port())).map_err(|()| unfit())?;
        // Providers compare the text, so a whole address stays as it was typed.
        Ok(Self { listener, uri: if port == 0 { RedirectUrl::from_url(url) } else { uri } })
    }

    /// Any page or program can send a request here. Only one that knows `state` ends the wait.
    pub(super) fn wait(self, state: &str) -> Result<Fields> {
        let ((sender, arrivals), began) = (mpsc::channel(), Instant::now());
        while began.elapsed() < PATIENCE {
            if let Ok((stream, _)) = self.listener.accept() {
                // Browsers open connections that they never use, so each has a thread.
                let (sender, state) = (sender.clone(), state.to_owned());
                let _ = thread::Builder::new()
                    .spawn(move || serve(&stream, &state).map(|fields| sender.send(fields)));
            }
            if let Ok(fields) = arrivals.recv_timeout(Duration::from_millis(20)) {
                return Ok(fields);
            }
        }
        Err(Failure::refusal("the browser did not come back within 10 minutes")
            .hint(format!("The client must have {} as a redirect URI at the provider.", self.uri.as_str())))
    }
}

fn serve(mut stream: &TcpStream, state: &str) -> Option<Fields> {
    stream.set_read_timeout(Some(READ_TIMEOUT)).ok()?;
    let mut lines =
        BufReader::new(stream.take(MAX_REQUEST_BYTES)).split(b'\n').map_while(std::io::Result::ok);
    let request = String::from_utf8(lines.next()?).ok()?;
    // Closing with headers unread would reset the connection, and the page could be lost.
    lines.find(|line| line.trim_ascii().is_empty())?;

    let query = request.split(' ').nth(1)?.split_once('?').map_or("", |(_, query)| query);
    let fields: Fields = form_urlencoded::parse(query.as_bytes()).into_owned().collect();
    let digest = |text: &str| openssl::sha::sha256(text.as_bytes());
    let is_ours = fields.get("state").is_some_and(|given| digest(given) == digest(state));
    let (status, text) = match (is_ours, fields.contains_key("error")) {
        (true, false) => ("200 OK", "You can close this page, and go back to the terminal."),
        (true, true) => ("200 OK", "The sign-in failed. To see why, go back to the terminal."),
        (false, _) => (
            "400 Bad Request",
            "This is not the sign-in that pg_bearer is waiting for. Use the address in the terminal.",
        ),
    };
    // Nothing from the request goes into the page.
    let page = format!(
        "<!doctype html><html lang=en><meta name=color-scheme content='light dark'><title>pg_bearer</title>\
         <body style='font: 1.2em system-ui; max-width: 32em; margin: 20vh auto'><h1>pg_bearer</h1><p>{text}"
    );
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/html; charset=utf-8\r\nContent-Length: {}\r\n\
         Cache-Control: no-store\r\nConnection: close\r\n\r\n{page}",
        page.len()
    );
    let _ = stream.write_all(response.as_bytes());
    is_ours.then_some(fields)
}
