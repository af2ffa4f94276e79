//! `pg_bearer login` against a scripted provider: what it sends, and how it takes bad answers.

use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use pg_test::Authority;
use pg_test::command::{Home, Runs};
use pg_test::oidc::DISCOVERY;
use pg_test::scripted::{Proxy, Reply, Server};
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

/// Adds members to the provider's discovery document.
fn advertise(server: &Server, members: Value) {
    let (token, device) = (server.url("/token"), server.url("/device/auth"));
    let usual =
        json!({"issuer": server.url(""), "token_endpoint": token, "device_authorization_endpoint": device});
    server.on(DISCOVERY, Reply::json(&pg_test::patched(usual, members)));
}

#[test]
fn a_dead_refresh_token_leads_to_a_new_sign_in_whatever_the_provider_calls_it() {
    let (home, server) = (Home::default(), provider());
    let run = |options: &[&str]| login(&home, &server.url("")).args(["--min-ttl", "2h"]).args(options).run();
    run(&[]).line();
    for (code, status, is_dead) in [
        ("invalid_grant", 403, true),
        ("invalid_request", 400, true),
        ("interaction_required", 400, true),
        ("token_inactive", 401, true),
        ("invalid_client", 401, false),
        ("temporarily_unavailable", 400, false),
        ("too_many_requests", 429, false),
        ("unknown_error", 500, false),
    ] {
        server.on_request("/token", move |request| match request.field("refresh_token") {
            Some(_) => error(code).status(status),
            None => tokens(json!({"access_token": code})),
        });
        if is_dead {
            run(&["--no-prompt"]).fails(1, "not signed in");
            assert_eq!(run(&[]).line(), code);
        } else {
            run(&[]).fails(2, "could not renew the token");
        }
    }
}

#[test]
fn the_device_flow_has_pkce_when_discovery_offers_it() {
    let server = provider();
    for (methods, is_sent) in
        [(json!(["plain", "S256"]), true), (json!(["plain"]), false), (json!(null), false)]
    {
        advertise(&server, json!({"code_challenge_methods_supported": methods}));
        login(&Home::default(), &server.url("")).run().line();
        let [.., start, poll] = &server.requests()[..] else { panic!("too few requests") };
        let digest = |verifier: String| pg_test::base64url(openssl::sha::sha256(verifier.as_bytes()));
        assert_eq!(start.field("code_challenge_method").as_deref(), is_sent.then_some("S256"));
        assert_eq!(start.field("code_challenge").is_some(), is_sent);
        assert_eq!(start.field("code_challenge"), poll.field("code_verifier").map(digest));
    }
}

#[test]
fn each_providers_words_for_no_and_not_yet_are_understood() {
    let server = provider();
    for (code, status, exit, message) in [
        ("authorization_declined", 400, 1, "authorization_declined"),
        ("access_denied", 403, 1, "access_denied"),
        ("expired_token", 403, 1, "the code expired"),
        ("code_expired", 400, 1, "the code expired"),
        ("bad_verification_code", 400, 2, "bad_verification_code"),
        ("invalid_grant", 400, 2, "try --browser"),
    ] {
        server.on("/token", error(code).status(status));
        login(&Home::default(), &server.url("")).run().fails(exit, message);
    }

    // Auth0's statuses, then Google's; Google's name for the address; and Entra ID's v1 numbers.
    let changes = json!({"verification_uri": null, "verification_url": server.url("/visit"), "expires_in": "600", "interval": "0"});
    server.on("/device/auth", codes(&server, changes));
    let waits = Mutex::new(
        [("authorization_pending", 403), ("authorization_pending", 428), ("slow_down", 429)].into_iter(),
    );
    server.on_request("/token", move |_| match waits.lock().unwrap().next() {
        Some((code, status)) => error(code).status(status),
        None => tokens(json!({"expires_in": "3599"})),
    });
    assert_eq!(login(&Home::default(), &server.url("")).run().line(), "first");

    server.on("/device/auth", error("unauthorized_client"));
    login(&Home::default(), &server.url("")).run().fails(2, "try --browser");
}

#[test]
fn the_device_request_carries_the_client_where_the_provider_reads_it() {
    let server = provider();
    let both = json!(["client_secret_basic", "client_secret_post"]);
    // Whether the request has HTTP Basic, `client_id` and `client_secret`.
    for (methods, wanted) in [
        // Dex reads only the body.
        (both.clone(), [false, true, true]),
        // A provider that holds the client to the method that it registered.
        (both, [true, false, false]),
        (json!(["client_secret_post"]), [false, true, true]),
        (json!(null), [true, true, false]),
    ] {
        advertise(&server, json!({"token_endpoint_auth_methods_supported": methods}));
        let codes = codes(&server, json!({}));
        server.on_request("/device/auth", move |request| {
            let has = |name, value: &str| request.field(name).is_some_and(|found| found == value);
            let sent =
                [request.header("authorization").is_some(), has("client_id", "c"), has("client_secret", "s")];
            if sent == wanted { codes.clone() } else { error("invalid_client").status(401) }
        });
        let home = Home::default();
        home.write("secret", "s");
        assert_eq!(
            login(&home, &server.url("")).args(["--client-secret-file", "secret"]).run().line(),
            "first"
        );
    }
}

#[test]
fn the_environment_chooses_the_proxy() {
    let (home, authority) = (Home::default(), Authority::new());
    let server = Server::https(&authority);
    let (issuer, proxy) = (server.issuer(""), Proxy::guarded(&server, "ada:pass"));
    server.on("/token", tokens(json!({})));
    home.write("ca.crt", authority.pem());
    home.write("secret", "s");
    let through = |url: &str, exempt: &str| {
        let options = "--client-credentials --client-secret-file secret --ca-file ca.crt --min-ttl 2h";
        login(&home, &issuer).args(options.split(' ')).env("HTTPS_PROXY", url).env("NO_PROXY", exempt).run()
    };
    through(&proxy.url(), "127.0.0.1").line();
    assert!(proxy.requests().is_empty());
    through(&proxy.url(), "").fails(2, "Give HTTPS_PROXY as");
    through(&proxy.url().replace("//", "//ada:pass@"), "").line();
    assert_eq!(proxy.requests().len(), 3);
}

#[test]
fn pgpass_takes_the_providers_token_without_a_server() {
    let (home, server) = (Home::default(), provider());
    server.on("/token", tokens(json!({"access_token": r"a:b\c"})));
    home.write("services", "[billing]\nhost=svc.example\nport=6\nuser=sam\n");
    let pgpass = |options: &[&str], environment: &[(&str, &str)]| {
        let mut command = login(&home, &server.url(""));
        command.env("PGPORT", "5").env("PGSERVICEFILE", "services").envs(environment.iter().copied());
        command.arg("--pgpass").args(options).run()
    };
    let written = || std::fs::read_to_string(home.path(".pgpass")).unwrap();
    let rows: [(&[&str], &[_], &str); 5] = [
        (&["-h", "db.example", "-U", "ada"], &[], "db.example:5:*:ada"),
        (&["-d", "*"], &[("PGUSER", "eve")], r"localhost:5:\*:eve"),
        (&["-U", "ada", "-p", "1", "-d", "postgres://bob@[::1]/app"], &[], r"\:\:1:1:app:bob"),
        (&["-d", "hostaddr=127.0.0.9 user=ada"], &[("PGDATABASE", "app")], "127.0.0.9:5:app:ada"),
        (&[], &[("PGSERVICE", "billing")], "svc.example:6:*:sam"),
    ];
    for (options, environment, key) in rows {
        home.write(".pgpass", format!("# mine\n{key}:older\n"));
        let run = pgpass(options, environment).exits(0);
        assert!(run.out.is_empty() && !run.err.contains("a:b"), "{run:?}");
        assert_eq!(written(), format!("{key}:a\\:b\\\\c\n# mine\n"));
    }
    let json = pgpass(&["-U", "ada", "--json"], &[]).exits(0).json();
    assert!(json["token"].is_null() && json["pgpass"].as_str().unwrap().ends_with(".pgpass"), "{json}");

    let before = written();
    pgpass(&["-U", "a\nb"], &[]).fails(2, "line break");
    pgpass(&["-U", "ada", "-h", "a,b"], &[]).fails(2, "list of hosts");
    pgpass(&["-U", "ada", "-d", "service=billing"], &[]).fails(2, "PGSERVICE");
    assert_eq!(written(), before);
}
