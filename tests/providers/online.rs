//! Asking the provider about a token (RFC 7662). `real_provider.rs` does so with a real one.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pg_test::oidc::{CLIENT_SECRET, DATABASE_CLIENT, DISCOVERY, INTROSPECTION, JWKS};
use pg_test::scripted::{Issuer, Reply, Server};
use pg_test::{ACCEPTED, AUDIENCE, Key, Line, Route, assert_mentions, now, patched, preloaded_and_not};
use serde_json::{Value, json};

preloaded_and_not!(
    an_answer_goes_through_the_same_checks_as_a_jwt,
    both_needs_the_token_and_the_answer_to_pass,
    the_question_is_encoded_as_the_rfcs_say,
);

fn an_answer_goes_through_the_same_checks_as_a_jwt(preloaded: bool) {
    let rows = [
        ("good", json!({}), ACCEPTED),
        ("inactive", json!({"active": false}), "token_inactive"),
        ("active-as-text", json!({"active": "true"}), "provider_unavailable"),
        ("active-absent", json!({"active": null}), "provider_unavailable"),
        ("expired", json!({"exp": now() - 60}), "token_expired"),
        ("exp-as-date", json!({"exp": "2099-01-01T00:00:00Z"}), "claim_invalid"),
        ("early", json!({"nbf": now() + 600}), "token_not_yet_valid"),
        ("long-lived", json!({"exp": now() + 3 * 3600}), "token_lifetime_too_long"),
        ("other-issuer", json!({"iss": "another"}), "issuer_mismatch"),
        ("no-issuer", json!({"iss": null}), ACCEPTED),
        ("audiences", json!({"aud": ["other-api", AUDIENCE]}), ACCEPTED),
        ("other-audience", json!({"aud": "other-api"}), "audience_mismatch"),
        ("scopes-in-scp", json!({"scope": null, "scp": ["db"]}), ACCEPTED),
        ("other-scope", json!({"scope": "dbx"}), "scope_missing"),
        ("other-team", json!({"team": "b"}), "claim_mismatch"),
        ("nobody", json!({"sub": null}), "identity_invalid"),
        ("somebody-else", json!({"sub": "bob"}), "identity_mismatch"),
        ("denied", json!({"jti": "stolen"}), "token_denied"),
        ("bound", json!({"cnf": {"jkt": "AAAA"}}), "token_type_refused"),
        ("refresh-by-token-type", json!({"token_type": "refresh_token"}), "token_type_refused"),
        ("refresh-by-token-use", json!({"token_use": "refresh_token"}), "token_type_refused"),
        ("refresh-by-typ", json!({"typ": "Refresh"}), "token_type_refused"),
        // Keeping the token out of the log must not erase a claim that reads the same.
        ("Refresh", json!({"typ": "Refresh"}), "token_type_refused"),
        ("untyped-for-us", json!({"token_type": null}), ACCEPTED),
        ("untyped-for-its-client", json!({"token_type": null, "client_id": AUDIENCE}), "token_type_refused"),
    ];
    let issuer = Issuer::start();
    let answer =
        |changes: &Value| patched(issuer.active(json!({"scope": "db", "team": "a"})), changes.clone());
    issuer.server.introspect("", rows.iter().map(|(token, changes, _)| (*token, answer(changes))));
    let settings =
        [("scopes", "db"), ("require_claims", "team=a"), ("max_token_lifetime", "2h"), ("deny_file", "deny")];
    let cluster =
        issuer.cluster(preloaded, &settings).introspecting("online").file("deny", "token stolen").start();

    let mut table = cluster.table();
    for (token, _, expected) in &rows {
        table.row(token, "alice", token, expected);
    }
    assert_eq!([DISCOVERY, JWKS].map(|path| issuer.server.count(path)), [1, 0]);
}

fn both_needs_the_token_and_the_answer_to_pass(preloaded: bool) {
    let issuer = Issuer::start();
    let jwt = |id: &str| issuer.token(json!({"jti": id, "scope": "db"}));
    let active = json!({"active": true});
    let asked = [
        ("a bare yes", jwt("1"), active.clone(), ACCEPTED),
        ("revoked", jwt("2"), json!({"active": false}), "token_inactive"),
        ("scope withdrawn", jwt("3"), json!({"active": true, "scope": "other"}), "scope_missing"),
        ("opaque", "opaque".into(), issuer.active(json!({"scope": "db"})), ACCEPTED),
        ("opaque, and a bare yes", "bare".into(), active, "audience_mismatch"),
    ];
    let full_yes = || issuer.active(json!({"scope": "db"}));
    let never_asked = [
        ("forged", Key::new("k1", "ES256").sign(&issuer.claims(json!({}))), full_yes(), "signature_invalid"),
        ("expired", issuer.token(json!({"exp": now() - 60})), full_yes(), "token_expired"),
        ("for another API", issuer.token(json!({"aud": "other-api"})), full_yes(), "audience_mismatch"),
    ];
    let rows = || asked.iter().chain(&never_asked);
    issuer.server.introspect("", rows().map(|(_, token, answer, _)| (token.as_str(), answer.clone())));
    let cluster = issuer.cluster(preloaded, &[("scopes", "db")]).introspecting("both").start();

    let mut table = cluster.table();
    for (name, token, _, expected) in rows() {
        table.row(name, "alice", token, expected);
    }
    let sent: Vec<String> =
        issuer.server.requests().iter().filter_map(|request| request.field("token")).collect();
    assert!(never_asked.iter().all(|(_, token, ..)| !sent.contains(token)));

    issuer.server.go_down();
    table.row("an outage", "alice", &asked[0].1, "provider_unavailable");
}

fn the_question_is_encoded_as_the_rfcs_say(preloaded: bool) {
    let issuer = Issuer::start();
    issuer.server.on("/ask", Reply::json(&issuer.active(json!({}))));
    let cluster = issuer
        .cluster(preloaded, &[("online_url", &issuer.server.url("/ask"))])
        .introspecting("online")
        .set("pg_bearer.client_id", "urn:db 1")
        .file("client-secret", "\u{feff}p+q:r%é\r\n")
        .start();

    let token = "a+b/c&token=d=";
    cluster.login(Route::Password, "alice", token).unwrap();
    let [request] = &issuer.server.requests()[..] else { panic!("{:#?}", issuer.server.requests()) };
    assert_eq!((&*request.method, &*request.target), ("POST", "/ask"));
    assert_eq!(request.header("content-type"), Some("application/x-www-form-urlencoded"));
    assert_eq!(request.body, "token=a%2Bb%2Fc%26token%3Dd%3D&token_type_hint=access_token");
    let credentials = STANDARD.encode("urn%3Adb+1:p%2Bq%3Ar%25%C3%A9");
    assert_eq!(request.header("authorization"), Some(&*format!("Basic {credentials}")));
}

#[test]
fn the_secret_goes_in_the_body_only_if_discovery_offers_no_basic() {
    let issuer = Issuer::start();
    issuer.server.introspect("", [("opaque", issuer.active(json!({"iss": null})))]);
    let cluster = issuer.cluster(true, &[]).introspecting("online").start();
    for (path, methods, in_body) in [
        ("/post", json!(["private_key_jwt", "client_secret_post"]), true),
        ("/either", json!(["client_secret_post", "client_secret_basic"]), false),
        ("/neither", json!(["private_key_jwt"]), false),
    ] {
        let document = json!({
            "issuer": issuer.server.url(path), "introspection_endpoint": issuer.server.url(INTROSPECTION),
            "introspection_endpoint_auth_methods_supported": methods,
        });
        issuer.server.on(&format!("{path}{DISCOVERY}"), Reply::json(&document));
        cluster.lines([Line::new(issuer.server.url(path))]).reload();
        cluster.admits("alice", "opaque");
        let request = issuer.server.requests().into_iter().rfind(|request| request.method == "POST").unwrap();
        assert_eq!(request.header("authorization").is_none(), in_body, "{path}");
        assert_eq!(request.field("client_secret").as_deref(), in_body.then_some(CLIENT_SECRET), "{path}");
        assert_eq!(request.field("client_id").as_deref(), in_body.then_some(DATABASE_CLIENT), "{path}");
    }
}

#[test]
fn an_answer_needs_no_expiry_unless_a_setting_does() {
    let issuer = Issuer::start();
    let mut with_nulls = issuer.active(json!({}));
    for member in ["exp", "nbf", "iat", "iss", "jti", "cnf"] {
        with_nulls[member] = json!(null);
    }
    issuer.server.introspect("", [("absent", issuer.active(json!({"exp": null}))), ("null", with_nulls)]);
    let cluster = issuer.cluster(true, &[("online_cache_ttl", "1h")]).introspecting("online").start();
    for token in ["absent", "null"] {
        cluster.admits("alice", token);
    }
    assert_eq!(issuer.server.count(INTROSPECTION), 6, "such an answer could outlive its token in the cache");

    for (setting, value) in [("max_token_lifetime", "2h"), ("end_session_at_expiry", "on")] {
        cluster.set(&format!("pg_bearer.{setting}"), value).reload();
        for token in ["absent", "null"] {
            assert_mentions(&cluster.refuses("alice", token, "claim_missing"), &[setting]);
        }
        cluster.unset(&format!("pg_bearer.{setting}"));
    }
    cluster.set("pg_bearer.validation", "both").reload();
    cluster.refuses("alice", &issuer.token(json!({"exp": null})), "claim_missing");
}

#[test]
fn an_answer_without_an_audience_needs_audience_unchecked() {
    let issuer = Issuer::start();
    issuer.server.introspect("", [("opaque", issuer.active(json!({"aud": null})))]);
    let cluster = issuer.cluster(true, &[]).introspecting("online").start();
    let entry = cluster.refuses("alice", "opaque", "audience_mismatch");
    assert!(entry.split_once("HINT:").is_some_and(|(_, hint)| hint.contains("add an audience")), "{entry}");
    cluster.set("pg_bearer.audience", "unchecked").reload();
    cluster.admits("alice", "opaque");
}

#[test]
fn a_token_is_sent_only_over_https_to_an_endpoint_that_is_named() {
    let (issuer, plain) = (Issuer::start(), Server::http());
    plain.introspect("", [("opaque", issuer.active(json!({"iss": null})))]);
    let cluster = issuer.cluster(true, &[]).introspecting("online").start();
    for (path, endpoint, cause) in [
        ("/plain", json!(plain.url(INTROSPECTION)), "allow_insecure_http"),
        ("/none", json!(null), "introspection_endpoint"),
    ] {
        let url = issuer.server.url(path);
        let document = json!({"issuer": url, "introspection_endpoint": endpoint});
        issuer.server.on(&format!("{path}{DISCOVERY}"), Reply::json(&document));
        cluster.lines([Line::new(url)]).reload();
        let entry = cluster.refuses("alice", "opaque", "provider_unavailable");
        assert!(entry.contains(cause), "{entry}");
    }
    assert!(plain.requests().is_empty());
}

#[test]
fn neither_token_nor_secret_is_logged_when_the_provider_repeats_them() {
    let issuer = Issuer::start();
    let cluster = issuer.cluster(true, &[]).introspecting("online").set("log_min_messages", "debug5").start();
    let token = "Zq8mXw3vTn5kLp7rJd2hBf6sYc4gNa9e";
    let answer = issuer.active(json!({"jti": token, "aud": token}));
    for (reply, expected) in [
        (Reply::json(&answer), "claim_invalid"),
        (Reply::json(&json!({"error_description": token})).status(400), "provider_unavailable"),
        (Reply::text(format!("bad token {token}")), "provider_unavailable"),
    ] {
        issuer.server.on(INTROSPECTION, reply);
        for route in Route::BOTH {
            assert_eq!(cluster.login(route, "alice", token).unwrap_err().code, expected);
        }
    }
    let request = issuer.server.requests().pop().unwrap();
    let credentials = request.header("authorization").unwrap().strip_prefix("Basic ").unwrap();
    for secret in [&token[..8], &token[24..], credentials, CLIENT_SECRET] {
        assert!(!cluster.log().contains(secret), "the log holds {secret}");
    }
}
