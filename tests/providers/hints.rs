//! The hint for a provider that cannot be heard follows the cause, also when the failure is cached.

use pg_test::oidc::{DISCOVERY, INTROSPECTION};
use pg_test::scripted::{Issuer, Reply, Server};
use pg_test::{Cluster, Line, Route, assert_mentions};
use serde_json::json;

/// Both routes and `explain_login()` must give the cause and the hint. Where keys are wanted, all but
/// the first have them from the cache.
#[track_caller]
fn expect(cluster: &Cluster, token: &str, code: &str, cause: &str, hint: &str) {
    for route in Route::BOTH {
        let refusal = cluster.login(route, "alice", token).unwrap_err();
        let entry = refusal.entry();
        let (detail, given) = entry.split_once("HINT:").unwrap_or_else(|| panic!("no hint in {entry}"));
        assert_eq!(refusal.code, code);
        assert_mentions(detail, &[cause]);
        assert_mentions(given, &[hint]);
    }
    assert_mentions(&cluster.explain("alice", token).0.last().unwrap().detail, &[code, cause, hint]);
}

#[test]
fn when_keys_cannot_be_had() {
    let (issuer, plain, down) = (Issuer::start(), Server::http(), Server::http());
    down.go_down();
    let answering = |path: &str, reply: Reply| {
        issuer.server.on(path, reply);
        issuer.server.url(path)
    };
    let status = |status: u16| answering(&format!("/{status}"), Reply::text("").status(status));
    // No label may be this long, so the resolver fails without asking anyone.
    let nameless = format!("http://{}.invalid/keys", "a".repeat(64));
    let rows = [
        (status(302), "HTTP 302", "Redirects are not followed"),
        (status(401), "HTTP 401", "anonymous"),
        (status(404), "HTTP 404", "jwks_url"),
        (status(406), "HTTP 406", "does not serve JSON"),
        (status(407), "HTTP 407", "proxy_secret_file"),
        (status(429), "HTTP 429", "limits this server's requests"),
        (status(502), "HTTP 502", "Look in its log"),
        (answering("/page", Reply::text("<html>")), "is not a key set", "sign-in page"),
        (answering("/half", Reply::text("{}{}").cut_short()), "body", "connection broke"),
        (answering("/ssh", Reply::garbage()), "invalid HTTP", "Check the port"),
        (down.url("/keys"), "connection was refused", "provider is running"),
        (nameless, "could not be resolved", "DNS"),
    ];
    let cluster = issuer.cluster(false, &[("allow_insecure_http", "on")]).start();
    let token = issuer.token(json!({}));
    for (url, cause, hint) in rows {
        cluster.set("pg_bearer.jwks_url", url).reload();
        expect(&cluster, &token, "keys_unavailable", cause, hint);
    }

    cluster.set("pg_bearer.jwks_url", plain.url("/keys").replace("http:", "https:")).reload();
    expect(&cluster, &token, "keys_unavailable", "is not TLS", "plain http");
    for proxy in [&plain, &down] {
        cluster.set("pg_bearer.proxy", proxy.url("")).reload();
        expect(&cluster, &token, "keys_unavailable", "the proxy gave no tunnel", "CONNECT");
    }
    cluster.unset("pg_bearer.proxy").set("pg_bearer.http_timeout", "1s");
    for (path, reply) in [("/hang", Reply::hang()), ("/drip", Reply::text([b' '; 999]).dripping())] {
        cluster.set("pg_bearer.jwks_url", answering(path, reply)).reload();
        expect(&cluster, &token, "keys_unavailable", "timed out", "http_timeout");
    }
}

#[test]
fn when_discovery_fails() {
    let issuer = Issuer::start();
    let (server, cluster) = (&issuer.server, issuer.cluster(true, &[]).start());
    for (path, reply, cause, hint) in [
        (
            "/other",
            Reply::json(&json!({"issuer": server.url("/another")})),
            "is for issuer",
            "exactly as the document",
        ),
        ("/keyless", Reply::json(&json!({"issuer": server.url("/keyless")})), "jwks_uri", "Set jwks_url"),
        ("/guarded", Reply::text("").status(401), "HTTP 401", "anonymous"),
        ("/absent", Reply::text("").status(404), "no discovery document", "the line's issuer"),
    ] {
        server.on(&format!("{path}{DISCOVERY}"), reply);
        cluster.lines([Line::new(server.url(path))]).reload();
        expect(&cluster, &issuer.token(json!({})), "keys_unavailable", cause, hint);
        cluster.assert_finds("error", &[cause, hint]);
    }
}

#[test]
fn when_introspection_fails() {
    let issuer = Issuer::start();
    let cluster = issuer.cluster(true, &[]).introspecting("online").start();
    let error = |code: &str| Reply::json(&json!({"error": code}));
    for (reply, cause, hint) in [
        (error("invalid_client").status(401), "HTTP 401", "client_secret_file"),
        (error("invalid_client").status(400), "HTTP 400", "client_secret_file"),
        (error("invalid_request").status(400), "HTTP 400", "provider's log"),
        (error("slow_down").status(429), "HTTP 429", "online_cache_ttl"),
        (Reply::text("<html>"), "not a JSON object", "online_url"),
    ] {
        issuer.server.on(INTROSPECTION, reply);
        expect(&cluster, "opaque", "provider_unavailable", cause, hint);
    }
}
