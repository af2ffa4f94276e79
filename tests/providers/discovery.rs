//! Finding an issuer's keys: which addresses are asked, how, and which answers count.

use pg_test::oidc::{DISCOVERY, JWKS};
use pg_test::scripted::{Issuer, Reply, Server};
use pg_test::{ACCEPTED, Authority, Cluster, Key, Line, jwks, patched, preloaded_and_not};
use serde_json::json;

const RFC_8414: &str = "/.well-known/oauth-authorization-server";

preloaded_and_not!(
    the_document_is_found_from_the_lines_issuer,
    the_document_must_be_the_issuers_own,
    urls_in_settings_come_before_discovery,
    a_private_ca_needs_ca_file,
    plain_http_needs_allow_insecure_http,
    a_token_never_chooses_an_address,
);

/// Points the cluster's one line at `issuer`.
fn switch(cluster: &Cluster, issuer: &str) {
    cluster.lines([Line::new(issuer)]).reload();
}

fn document(issuer: &str, jwks_uri: &str) -> Reply {
    Reply::json(&json!({"issuer": issuer, "jwks_uri": jwks_uri}))
}

fn the_document_is_found_from_the_lines_issuer(preloaded: bool) {
    let issuer = Issuer::start();
    let (server, cluster) = (&issuer.server, issuer.cluster(preloaded, &[]).start());
    // The path of the line's issuer, of the document, and of "iss".
    let rows = [
        ("/a/b", "/a/b/.well-known/openid-configuration", "/a/b"),
        ("/slash/", "/slash/.well-known/openid-configuration", "/slash/"),
        ("/oauth", "/.well-known/oauth-authorization-server/oauth", "/oauth"),
        ("/c/.well-known/openid-configuration", "/c/.well-known/openid-configuration", "/c"),
        ("/.well-known/oauth-authorization-server/d", "/.well-known/oauth-authorization-server/d", "/d"),
    ];
    for (line, found_at, iss) in rows {
        let iss = server.url(iss);
        server.on(found_at, document(&iss, &server.url(JWKS)));
        switch(&cluster, &server.url(line));
        cluster.admits("alice", &issuer.token(json!({"iss": iss})));
        assert_eq!(server.count(found_at), 1, "{line}");

        let off_by_a_slash = iss.strip_suffix('/').map_or(format!("{iss}/"), str::to_owned);
        cluster.refuses("alice", &issuer.token(json!({"iss": off_by_a_slash})), "issuer_mismatch");
    }
    assert!(server.requests().iter().all(|request| !request.target.contains("//")));
    // Without this header a server may compress its answer (RFC 9110, section 12.5.3).
    assert!(server.requests().iter().all(|request| request.header("accept-encoding") == Some("identity")));
}

fn the_document_must_be_the_issuers_own(preloaded: bool) {
    let issuer = Issuer::start();
    let (server, cluster) = (&issuer.server, issuer.cluster(preloaded, &[]).start());
    let keys_url = server.url("/unwanted-keys");
    server.on("/unwanted-keys", Reply::json(&jwks([&issuer.key])));
    server.on("/moved", document(&server.url("/redirect"), &keys_url));
    server.on(&format!("{RFC_8414}/failing"), document(&server.url("/failing"), &keys_url));
    let rows = [
        ("/other", document(&server.url("/another"), &keys_url), "/another"),
        ("/slash", document(&server.url("/slash/"), &keys_url), "/slash/\""),
        ("/nameless", Reply::json(&json!({"jwks_uri": keys_url})), "not a discovery document"),
        ("/keyless", Reply::json(&json!({"issuer": server.url("/keyless")})), "jwks_uri"),
        ("/redirect", Reply::redirect(&server.url("/moved")), "307"),
        ("/failing", Reply::text("").status(500), "500"),
        ("/file", document(&server.url("/file"), "file:///nonexistent/keys.json"), "https"),
    ];
    for (path, reply, cause) in rows {
        server.on(&format!("{path}{DISCOVERY}"), reply);
        switch(&cluster, &server.url(path));
        let entry =
            cluster.refuses("alice", &issuer.token(json!({"iss": server.url(path)})), "keys_unavailable");
        assert!(entry.contains(cause), "{path}: {entry}");
    }
    assert_eq!(["/unwanted-keys", "/moved"].map(|path| server.count(path)), [0, 0]);
}

fn urls_in_settings_come_before_discovery(preloaded: bool) {
    let issuer = Issuer::start();
    let server = &issuer.server;
    let [on_disk, direct, discovered] = ["on-disk", "direct", "discovered"].map(|kid| Key::new(kid, "EdDSA"));
    server.on("/direct", Reply::json(&jwks([&direct])));
    server.on("/discovered", Reply::json(&jwks([&discovered])));
    server.on("/document", document(&issuer.url, &server.url("/discovered")));
    let (jwks_url, discovery_url) = (server.url("/direct"), server.url("/document"));
    let cluster = issuer
        .cluster(preloaded, &[("keys", "on-disk.pem")])
        .file("on-disk.pem", on_disk.public_pem())
        .start();
    let trusts_only = |trusted: &Key| {
        let mut table = cluster.table();
        for key in [&on_disk, &direct, &discovered, &issuer.key] {
            let expected = if key.kid == trusted.kid { ACCEPTED } else { "key_unknown" };
            table.row(&key.kid, "alice", &key.sign(&issuer.claims(json!({}))), expected);
        }
    };

    trusts_only(&on_disk);
    assert!(server.requests().is_empty());
    cluster.unset("pg_bearer.keys").set("pg_bearer.jwks_url", jwks_url).reload();
    trusts_only(&direct);
    cluster.unset("pg_bearer.jwks_url").set("pg_bearer.discovery_url", discovery_url).reload();
    trusts_only(&discovered);
    assert_eq!([DISCOVERY, JWKS].map(|path| server.count(path)), [0, 0]);
}

fn a_private_ca_needs_ca_file(preloaded: bool) {
    let ca = Authority::new();
    let issuer = Issuer::under(&ca);
    let cluster = issuer.cluster(preloaded, &[]).set("pg_bearer.ca_file", "").start();
    let names_a_tls_error = |token: &str| {
        let entry = cluster.refuses("alice", token, "keys_unavailable");
        assert!(entry.contains("certificate"), "{entry}");
    };
    let token = issuer.token(json!({}));
    names_a_tls_error(&token);

    cluster.write("other-ca.pem", Authority::new().pem());
    cluster.set("pg_bearer.ca_file", "other-ca.pem").reload();
    names_a_tls_error(&token);
    assert!(issuer.server.requests().is_empty());

    cluster.write("bundle.pem", Authority::new().pem() + &ca.pem());
    cluster.set("pg_bearer.ca_file", "bundle.pem").reload();
    cluster.admits("alice", &token);

    let misnamed = Server::presenting(&ca.issue(&["id.example"]));
    misnamed.publish("", &[issuer.key.jwk()]);
    switch(&cluster, &misnamed.issuer(""));
    names_a_tls_error(&issuer.token(json!({"iss": misnamed.url("")})));
}

fn plain_http_needs_allow_insecure_http(preloaded: bool) {
    let (secure, plain) = (Issuer::start(), Server::http());
    plain.publish("", &[secure.key.jwk()]);
    secure.server.on(DISCOVERY, document(&secure.url, &plain.url(JWKS)));
    let cluster = secure.cluster(preloaded, &[]).start();

    let issuers = [secure.url.clone(), plain.issuer("")];
    for issuer in &issuers {
        switch(&cluster, issuer);
        let entry = cluster.refuses("alice", &secure.token(json!({"iss": issuer})), "keys_unavailable");
        assert!(entry.contains("allow_insecure_http"), "{entry}");
    }
    assert!(plain.requests().is_empty());

    cluster.set("pg_bearer.allow_insecure_http", "on");
    for issuer in &issuers {
        switch(&cluster, issuer);
        cluster.admits("alice", &secure.token(json!({"iss": issuer})));
    }

    // Keys that came over plain http are not trusted once it is forbidden again.
    cluster.unset("pg_bearer.allow_insecure_http").reload();
    cluster.refuses("alice", &secure.token(json!({"iss": plain.url("")})), "keys_unavailable");
}

fn a_token_never_chooses_an_address(preloaded: bool) {
    let ca = Authority::new();
    let (issuer, other) = (Issuer::under(&ca), Issuer::under(&ca));
    let cluster = issuer.cluster(preloaded, &[("token_issuers", "unchecked")]).start();
    let (url, claims) = (other.server.url(JWKS), other.claims(json!({})));
    let mut table = cluster.table();
    for (header, expected) in [
        (json!({}), "signature_invalid"),
        (json!({"jku": url, "x5u": url, "jwk": other.key.jwk()}), "signature_invalid"),
        (json!({"jku": url, "kid": "unknown"}), "key_unknown"),
        (json!({"kid": url}), "key_unknown"),
        (json!({"kid": "../../other?x=y"}), "key_unknown"),
    ] {
        table.row(&header, "alice", &other.key.sign_with(header.clone(), &claims), expected);
    }
    table.row("the issuer's key", "alice", &issuer.key.sign_with(json!({"jku": url}), &claims), ACCEPTED);
    assert!(other.server.requests().is_empty());
    assert!(issuer.server.requests().iter().all(|request| [DISCOVERY, JWKS].contains(&&*request.target)));
}

#[test]
fn a_fetched_key_set_is_read_key_by_key() {
    let (issuer, rsa) = (Issuer::start(), Key::new("rsa", "RS256"));
    let rows = [
        ("no-alg", json!({"alg": null, "use": null}), ACCEPTED),
        ("same-alg", json!({"x5t": "AAAA", "x5c": ["AAAA"]}), ACCEPTED),
        ("no-operations", json!({"key_ops": [], "use": "", "alg": ""}), ACCEPTED),
        ("signing-only", json!({"key_ops": ["sign"]}), "key_unknown"),
        ("other-alg", json!({"alg": "RS384"}), "key_mismatch"),
        ("for-encryption", json!({"use": "enc", "alg": "RSA-OAEP"}), "key_unknown"),
        ("broken", json!({"n": "?"}), "key_unknown"),
        ("future", json!({"kty": "AKP"}), "key_unknown"),
    ];
    let keys = rows.iter().map(|(kid, changes, _)| patched(rsa.with_kid(kid).jwk(), changes.clone()));
    issuer.server.publish("", &[json!(7)].into_iter().chain(keys.rev()).collect::<Vec<_>>());
    let cluster = issuer.cluster(true, &[]).start();
    let mut table = cluster.table();
    for (kid, _, expected) in rows {
        table.row(kid, "alice", &rsa.with_kid(kid).sign(&issuer.claims(json!({}))), expected);
    }
}

#[test]
fn a_null_member_is_an_absent_one() {
    let issuer = Issuer::start();
    let mut jwk = issuer.key.jwk();
    for member in ["key_ops", "use", "alg", "d", "n", "x5c"] {
        jwk[member] = json!(null);
    }
    issuer.server.on(JWKS, Reply::json(&json!({"keys": [jwk], "jwks": null})));
    let document = json!({
        "issuer": issuer.url, "jwks_uri": issuer.server.url(JWKS), "token_endpoint": null,
        "introspection_endpoint": false, "introspection_endpoint_auth_methods_supported": "none",
    });
    issuer.server.on(DISCOVERY, Reply::json(&document));
    issuer.cluster(true, &[]).start().admits("alice", &issuer.token(json!({})));
}

/// As `pkg/routes/openidmetadata.go` and go-restful do: one type for each path, matched exactly.
#[test]
fn kubernetes_serves_each_document_as_one_media_type() {
    let issuer = Issuer::start();
    let documents = [
        (DISCOVERY, "application/json", json!({"issuer": issuer.url, "jwks_uri": issuer.server.url(JWKS)})),
        (JWKS, "application/jwk-set+json", jwks([&issuer.key])),
    ];
    for (path, produced, body) in documents {
        issuer.server.on_request(path, move |request| {
            let mut accepted = request.header("accept").unwrap().split(',').map(str::trim);
            match accepted.any(|kind| kind == produced) {
                true => Reply::text(body.to_string()).header("Content-Type", produced),
                false => Reply::text("406: Not Acceptable").status(406),
            }
        });
    }
    issuer.cluster(true, &[]).start().admits("alice", &issuer.token(json!({})));
}

#[test]
fn rfc_8414s_address_is_tried_unless_the_host_is_failing() {
    let issuer = Issuer::start();
    let (server, cluster) = (&issuer.server, issuer.cluster(false, &[]).start());
    for (path, reply, expected) in [
        ("/page", Reply::text("<html>"), ACCEPTED),
        ("/redirect", Reply::redirect(&server.url("/sign-in")), ACCEPTED),
        ("/guarded", Reply::text("").status(401), ACCEPTED),
        ("/busy", Reply::text("").status(429), "keys_unavailable"),
        ("/foreign", document(&server.url("/another"), &server.url(JWKS)), "keys_unavailable"),
    ] {
        server.on(&format!("{path}{DISCOVERY}"), reply);
        server.on(&format!("{RFC_8414}{path}"), document(&server.url(path), &server.url(JWKS)));
        switch(&cluster, &server.url(path));
        assert_eq!(
            cluster.outcome("alice", &issuer.token(json!({"iss": server.url(path)}))),
            expected,
            "{path}"
        );
    }
    assert_eq!(server.count("/sign-in"), 0);
}

#[test]
fn a_minimal_document_is_enough_to_validate_but_not_for_psql() {
    let issuer = Issuer::start();
    let cluster = issuer.cluster(true, &[]).start();
    let psql_warnings = || {
        cluster
            .sql("SELECT count(*) FROM bearer.check_config() WHERE severity = 'warning' AND message ~ 'psql'")
    };
    assert_eq!(psql_warnings(), "0");

    let minimal = issuer.server.url("/minimal");
    issuer.server.on(&format!("/minimal{DISCOVERY}"), document(&minimal, &issuer.server.url(JWKS)));
    switch(&cluster, &minimal);
    cluster.admits("alice", &issuer.token(json!({"iss": minimal})));
    assert_ne!(psql_warnings(), "0");
}
