//! `pg_bearer login` against a scripted provider: what it sends, and how it takes bad answers.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use pg_test::Authority;
use pg_test::command::{Home, Runs};
use pg_test::oidc::DISCOVERY;
use pg_test::scripted::{Reply, Server};
use serde_json::{Value, json};

/// A provider that approves at once.
fn provider() -> Server {
    let server = Server::http();
    server.issuer("");
    server.on("/device/auth", codes(&server, json!({})));
    server.on("/token", tokens(json!({})));
    server
}

fn codes(server: &Server, changes: Value) -> Reply {
    let usual = json!({
        "device_code": "d", "user_code": "ABCD", "verification_uri": server.url("/visit"), "expires_in": 60, "interval": 0,
    });
    Reply::json(&pg_test::patched(usual, changes))
}

fn tokens(changes: Value) -> Reply {
    let usual =
        json!({"access_token": "first", "token_type": "Bearer", "expires_in": 3600, "refresh_token": "r"});
    Reply::json(&pg_test::patched(usual, changes))
}

fn error(code: &str) -> Reply {
    Reply::json(&json!({"error": code})).status(400)
}

fn login(home: &Home, issuer: &str) -> Command {
    home.pg_bearer(&format!("login --allow-insecure-http --client-id c --issuer {issuer}"))
}

#[test]
fn it_sends_the_audience_scopes_and_secret() {
    let (home, server) = (Home::default(), provider());
    home.write("secret", "s&t\r\n");
    let options = ["--audience", "a&b=c", "--scope", "y x", "--client-secret-file", "secret"];
    assert_eq!(login(&home, &server.url("")).args(options).run().line(), "first");
    let request = &server.requests()[1];
    assert_eq!([request.field("audience").unwrap(), request.field("scope").unwrap()], ["a&b=c", "x y"]);
    assert_eq!(request.header("authorization"), Some("Basic YzpzJTI2dA==")); // c:s%26t
}

#[test]
fn discovery_follows_both_standards_and_checks_the_issuer() {
    let server = provider();
    let attempt = |issuer: &str| login(&Home::default(), &server.url(issuer)).run();
    let document = |issuer: &str| {
        let (token, device) = (server.url("/token"), server.url("/device/auth"));
        json!({"issuer": server.url(issuer), "token_endpoint": token, "device_authorization_endpoint": device})
    };
    server.on("/.well-known/oauth-authorization-server/tenant", Reply::json(&document("/tenant")));
    for issuer in ["/", DISCOVERY, "/tenant"] {
        assert_eq!(attempt(issuer).line(), "first");
    }
    attempt("/absent").fails(2, "no discovery document");

    let without_device_flow = pg_test::patched(document(""), json!({"device_authorization_endpoint": null}));
    for (reply, message) in [
        (Reply::json(&document("/other")), "is for issuer"),
        (Reply::json(&without_device_flow), "has no authorization_endpoint"),
        (Reply::redirect(&server.url("/moved")), "answered HTTP 307"),
        (Reply::text("<html>"), "is not a discovery document"),
        (Reply::endless(), "limit of 1 MiB"),
        (Reply::garbage(), "invalid HTTP"),
    ] {
        server.on(DISCOVERY, reply);
        attempt("").fails(2, message);
    }
    assert_eq!(server.count("/moved"), 0);
}

#[test]
fn nothing_is_sent_without_tls_unless_allowed() {
    let (home, plain, authority) = (Home::default(), provider(), Authority::new());
    home.write("ca.crt", authority.pem());
    let secure = Server::https(&authority);
    secure.on(
        DISCOVERY,
        Reply::json(&json!({"issuer": secure.url(""), "token_endpoint": plain.url("/token")})),
    );
    for issuer in [plain.url(""), secure.url("")] {
        let arguments = format!("login --client-id c --ca-file ca.crt --issuer {issuer}");
        home.pg_bearer(&arguments).run().fails(2, "does not use TLS");
    }
    assert!(plain.requests().is_empty());
}

#[test]
fn it_polls_until_the_code_is_approved_or_expires() {
    let server = provider();
    let asked = AtomicBool::new(false);
    server.on_request("/token", move |_| match asked.swap(true, Ordering::SeqCst) {
        false => error("authorization_pending"),
        true => tokens(json!({})),
    });
    assert_eq!(login(&Home::default(), &server.url("")).run().line(), "first");

    server.on("/device/auth", codes(&server, json!({"expires_in": 2})));
    server.on("/token", error("authorization_pending"));
    login(&Home::default(), &server.url("")).run().fails(1, "the code expired");
    assert!(server.count("/token") <= 5, "an interval of 0 became a busy loop");
}

#[test]
fn an_outage_loses_nothing() {
    let (home, server) = (Home::default(), provider());
    let run = |options: &[&str]| login(&home, &server.url("")).args(options).run();
    run(&[]).line();
    // 50 seconds are left of an hour: time to renew, but still good.
    let folder = std::fs::read_dir(home.path(".cache/pg_bearer/logins")).unwrap();
    let file =
        folder.map(|file| file.unwrap().path()).find(|path| path.extension().unwrap() == "json").unwrap();
    let (kept, now) = (serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap(), pg_test::now());
    let aged = pg_test::patched(kept, json!({"obtained_at": now - 3550, "expires_at": now + 50}));
    std::fs::write(&file, aged.to_string()).unwrap();

    server.on("/token", Reply::text("busy").status(503));
    let warned = run(&[]);
    assert!(warned.err.contains("warning: using a token that expires soon"), "{warned:?}");
    assert_eq!(warned.line(), "first");
    run(&["--min-ttl", "2min"]).fails(2, "could not renew the token");

    // A reply without a refresh token leaves the old one in force (RFC 6749, section 6).
    server.on("/token", tokens(json!({"access_token": "second", "refresh_token": null, "expires_in": null})));
    assert_eq!(run(&[]).line(), "second");
    assert_eq!(run(&["--min-ttl", "6min"]).line(), "second");
    assert_eq!(server.requests().last().unwrap().field("refresh_token").unwrap(), "r");
    assert_eq!(server.count("/device/auth"), 1);

    server.go_down();
    assert_eq!(run(&[]).line(), "second");
    run(&["--logout"]).fails(2, "The tokens are gone from this machine");
    assert!(!file.exists());
}

#[test]
fn text_from_the_provider_cannot_drive_the_terminal() {
    const TEXT: &str = "a\x1b[2J\u{9b}b";
    let server = provider();
    server.on(
        "/device/auth",
        codes(&server, json!({"user_code": TEXT, "verification_uri": server.url(&format!("/{TEXT}"))})),
    );
    for (reply, message) in [
        (tokens(json!({"access_token": TEXT})), "characters that no token may"),
        (
            Reply::json(&json!({"error": TEXT, "error_description": TEXT})).status(400),
            r"answered a\u001b[2J\u009bb",
        ),
    ] {
        server.on("/token", reply);
        let run = login(&Home::default(), &server.url("")).env("NO_COLOR", "1").on_terminal("").exits(2);
        assert!(
            run.out.contains(r"enter the code: a\u001b[2J\u009bb") && run.out.contains(message),
            "{run:?}"
        );
        assert!(!run.out.contains(['\x1b', '\u{9b}']), "{run:?}");
    }
}
