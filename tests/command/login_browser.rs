//! `pg_bearer login --browser`: in Chromium against a real provider, and by hand against a scripted one.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use pg_test::command::{Home, Run, Runs, examples};
use pg_test::oidc::{Canaille, DISCOVERY};
use pg_test::scripted::{Reply, Server};
use pg_test::{Authority, Cluster, Line, Port, assert_mentions, assert_omits, base64url, wait_until};
use serde_json::json;
use url::Url;

/// Runs the command, and calls `visit` with the address that it shows.
fn browse(command: &mut Command, mut visit: impl FnMut(&Url)) -> Run {
    struct Running(Child);
    impl Drop for Running {
        fn drop(&mut self) {
            let _ = self.0.kill();
        }
    }
    let Running(child) = &mut Running(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let (mut out, mut err) = (String::new(), String::new());
    for line in BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap) {
        if let Some(address) = line.strip_prefix("Sign in with a browser on this machine, at ") {
            visit(&address.parse().unwrap());
        }
        err += &format!("{line}\n");
    }
    child.stdout.take().unwrap().read_to_string(&mut out).unwrap();
    Run { status: child.wait().unwrap().code(), out, err }
}

#[test]
fn chromium_signs_in_at_canaille_and_the_token_opens_postgresql() {
    let (ca, home) = (Authority::new(), Home::default());
    let canaille = Canaille::start(&ca);
    home.write("ca.crt", ca.pem());
    home.write("secret", Canaille::SECRET);
    let login = |options: &str| {
        let mut command =
            home.pg_bearer(&format!("login --ca-file ca.crt --client-secret-file secret {options}"));
        command.env("PG_BEARER_ISSUER", &canaille.issuer).env("PG_BEARER_SCOPE", "openid");
        command.env("PG_BEARER_REDIRECT_URI", &canaille.redirect_uri);
        command
    };
    let sign_in = |options: &str, user: &str, answer: &str| {
        browse(&mut login(options), |address| {
            assert_mentions(&canaille.visit(address.as_str(), user, answer), &["go back to the terminal"]);
        })
    };
    let mut cluster =
        Cluster::builder().line(Line::new(&canaille.issuer).scope("openid")).roles(&["alice", "bob"]);
    for line in examples("tasks/login.md", "conf")[0].lines().filter(|line| line.starts_with("pg_bearer.")) {
        let (name, value) = line.split_once('=').unwrap();
        cluster = cluster.set(name.trim(), value.trim().trim_matches('\'').replace("/etc/postgresql/", ""));
    }
    let cluster = cluster.trusting(&ca.pem()).file("client-secret", Canaille::SECRET).start();

    sign_in("--client-id psql --browser", "alice", "deny").fails(1, "access_denied");
    let first = sign_in("--client-id psql --browser", "alice", "accept").line();
    assert_eq!(cluster.admits("alice", &first), "alice");
    cluster.refuses("bob", &first, "identity_mismatch");
    cluster.refuses("bob", &sign_in("--client-id wiki", "bob", "accept").line(), "token_inactive");

    // canaille's tokens last ten days, and differ only by the second in which they were made.
    let renew = || login("--client-id psql --no-prompt --min-ttl 30d").run().line();
    wait_until("the token is renewed", || renew() != first);
    let target = format!("{} user=alice dbname=postgres", cluster.verified());
    login("--client-id psql --no-prompt --pgpass -d").arg(&target).run().exits(0);
    let psql = || {
        let mut psql = cluster.command("psql");
        psql.env("PGPASSFILE", home.path(".pgpass")).args(["-wAtc", "SELECT system_user", &target]).run()
    };
    assert_eq!(psql().line(), "pam:alice");

    assert_eq!(login("--client-id psql --logout --json").run().exits(0).json()["revoked"], true);
    psql().fails(2, "authentication failed");
}

/// As Cognito: no device flow, and no word of PKCE.
fn provider() -> Server {
    let server = Server::http();
    let document = json!({
        "issuer": server.url(""), "token_endpoint": server.url("/token"),
        "authorization_endpoint": server.url("/authorize?tenant=a"),
    });
    server.on(DISCOVERY, Reply::json(&document));
    server.on("/token", Reply::json(&json!({"access_token": "granted", "token_type": "Bearer"})));
    server
}

fn login(home: &Home, server: &Server, options: &str) -> Command {
    home.pg_bearer(&format!(
        "login --allow-insecure-http --client-id c --issuer {} {options}",
        server.url("")
    ))
}

fn fields(address: &Url) -> HashMap<String, String> {
    address.query_pairs().into_owned().collect()
}

fn connect(address: &Url) -> TcpStream {
    let redirect: Url = fields(address)["redirect_uri"].parse().unwrap();
    TcpStream::connect(&*redirect.socket_addrs(|| None).unwrap()).unwrap()
}

/// Comes back with `query`, in which `STATE` stands for the right state. Returns the response.
fn come_back(address: &Url, query: &str) -> String {
    let (mut stream, mut response) = (connect(address), String::new());
    let query = query.replace("STATE", &fields(address)["state"]);
    write!(stream, "GET /callback?{query} HTTP/1.1\r\nCookie: {}\r\n\r\n", "a".repeat(20_000)).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn it_is_the_default_without_a_device_flow_and_heeds_only_its_own_state() {
    let (home, server, mut asked) = (Home::default(), provider(), HashMap::new());
    let run = browse(&mut login(&home, &server, "--scope db --scope a&b --audience api"), |address| {
        asked = fields(address);
        let (_idle, mut garbage) = (connect(address), connect(address));
        garbage.write_all(b"\x16\x03\xff\n\n").unwrap();
        for query in ["", "code=x", "code=x&state=", "code=x&state=STATEx", "error=access_denied&state=<b>"] {
            let response = come_back(address, query);
            assert!(response.starts_with("HTTP/1.1 400") && !response.contains("<b>"), "{response}");
        }
        // Linux gives all of 127/8 to loopback, so a listener on every address would answer here.
        let port = connect(address).peer_addr().unwrap().port();
        TcpListener::bind(("127.0.0.2", port)).expect("it listens on 127.0.0.1 alone");
        assert_eq!(server.count("/token"), 0);
        assert_mentions(
            &come_back(address, "code=a%2Bb&state=STATE"),
            &["200 OK", "go back to the terminal"],
        );
    });
    assert_eq!(run.line(), "granted");

    let names = ["tenant", "response_type", "client_id", "scope", "audience", "code_challenge_method"];
    assert_eq!(names.map(|name| &*asked[name]), ["a", "code", "c", "a&b db", "api", "S256"]);
    let request = server.requests().pop().unwrap();
    let sent = |name| request.field(name).unwrap();
    assert_eq!([sent("code"), sent("redirect_uri")], ["a+b", &asked["redirect_uri"]]);
    assert_eq!(base64url(openssl::sha::sha256(sent("code_verifier").as_bytes())), asked["code_challenge"]);
    assert_eq!(
        login(&home, &server, "--scope db --scope a&b --audience api --no-prompt").run().line(),
        "granted"
    );
}

#[test]
fn an_error_or_another_issuers_code_ends_the_sign_in() {
    let server = provider();
    for (query, status, message) in [
        ("error=access_denied", 1, "access_denied"),
        ("error=invalid_scope&error_description=%3Cb%3E%1B[2J", 2, r"invalid_scope: <b>\u001b[2J"),
        ("code=x&iss=https://other.example", 2, "came back from issuer"),
        ("", 2, "without a code"),
    ] {
        let visit =
            |address: &Url| assert_omits(&come_back(address, &format!("state=STATE&{query}")), &["<b>"]);
        browse(&mut login(&Home::default(), &server, ""), visit).fails(status, message);
    }
    assert_eq!(server.count("/token"), 0);
}

#[test]
fn the_redirect_uri_is_sent_as_registered_and_must_be_on_loopback() {
    let (server, port) = (provider(), Port::reserve());
    let attempt = |uri: &str| {
        let mut sent = String::new();
        let run = browse(login(&Home::default(), &server, "--redirect-uri").arg(uri), |address| {
            sent = fields(address).remove("redirect_uri").unwrap();
            come_back(address, "code=x&state=STATE");
        });
        (run, sent)
    };
    for whole in ["http://localhost:PORT", "http://127.0.0.1:PORT/a/b", "http://[::1]:PORT/"] {
        let whole = whole.replace("PORT", &port.number().to_string());
        let (run, sent) = attempt(&whole);
        assert_eq!((run.line(), sent), ("granted".into(), whole));
    }
    let sent: Url = attempt("http://localhost/cb").1.parse().unwrap();
    assert!(sent.port().is_some() && sent.host_str() == Some("localhost") && sent.path() == "/cb", "{sent}");

    for unfit in [
        "http://0.0.0.0/",
        "http://[::]/",
        "http://localhost.example/",
        "https://localhost/",
        "localhost:80",
        "cb",
    ] {
        attempt(unfit).0.fails(2, "not an http address on loopback");
    }
    attempt(&server.url("/taken")).0.fails(2, "could not listen");
}

#[test]
fn it_opens_the_browser_that_the_environment_names() {
    let (home, server) = (Home::default(), provider());
    let script = home.write("browser.sh", "echo noise; echo \"$1\" > opening && mv opening opened");
    // The script's own file is not run, as another test's child may still hold it open for writing.
    let made =
        Command::new("sh").args(["-c", r#"(echo '#!/bin/sh'; cat "$0") > "$0.run""#]).arg(&script).run();
    made.exits(0);
    let program = home.path("browser.sh.run");
    std::fs::set_permissions(&program, PermissionsExt::from_mode(0o700)).unwrap();
    let run = browse(login(&home, &server, "").env("BROWSER", program), |address| {
        wait_until("the browser is opened", || home.path("opened").exists());
        assert_eq!(std::fs::read_to_string(home.path("opened")).unwrap().trim(), address.as_str());
        come_back(address, "code=x&state=STATE");
    });
    assert_eq!(run.line(), "granted");
}
