//! Algorithms, headers, and how a token's key is chosen.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use pg_test::{ACCEPTED, ALGORITHMS, Cluster, Key, Line, assert_mentions, assert_omits, base64url, claims};
use serde_json::{Value, json};

fn valid() -> Value {
    claims(json!({}))
}

fn with_signature(token: &str, change: impl FnOnce(&mut Vec<u8>)) -> String {
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let mut signature = URL_SAFE_NO_PAD.decode(signature).unwrap();
    change(&mut signature);
    format!("{signed}.{}", base64url(signature))
}

#[test]
fn each_algorithm_admits_only_an_intact_signature_by_the_trusted_key() {
    let (rsa, other_rsa) = (Key::new("rsa", "RS256"), Key::new("rsa", "RS256"));
    let make = |rsa: &Key, name: &str| {
        if name.starts_with('E') { Key::new(name, name) } else { rsa.with_algorithm(name) }
    };
    let keys = ALGORITHMS.map(|algorithm| make(&rsa, algorithm));
    let cluster = keys
        .iter()
        .fold(Cluster::trusting(&rsa), |builder, key| builder.key(key))
        .line(Line::default())
        .start();

    let mut table = cluster.table();
    for key in &keys {
        let token = key.sign(&valid());
        let parts: Vec<&str> = token.split('.').collect();
        let new_claims = base64url(claims(json!({"admin": true})).to_string());
        table.row(&key.algorithm, "alice", &token, ACCEPTED);
        for (what, forged) in [
            ("another key", make(&other_rsa, &key.algorithm).sign(&valid())),
            ("changed claims", [parts[0], &new_claims, parts[2]].join(".")),
            ("a flipped bit", with_signature(&token, |bytes| bytes[9] ^= 1)),
            ("a byte short", with_signature(&token, |bytes| _ = bytes.pop())),
            ("a byte long", with_signature(&token, |bytes| bytes.push(0))),
            ("zeros", with_signature(&token, |bytes| bytes.fill(0))),
        ] {
            table.row(format!("{}, {what}", key.algorithm), "alice", &forged, "signature_invalid");
        }
    }
}

#[test]
fn the_key_decides_the_algorithm() {
    let (rsa, p256, p384, ed) = (
        Key::new("rsa", "RS256"),
        Key::new("p256", "ES256"),
        Key::new("p384", "ES384"),
        Key::new("ed", "EdDSA"),
    );
    let cluster = Cluster::trusting(&rsa).key(&p256).key(&p384).key(&ed).line(Line::default()).start();
    let unsigned = |alg: &str| with_signature(&rsa.sign_with(json!({"alg": alg}), &valid()), Vec::clear);

    let mut table = cluster.table();
    for (what, token, expected) in [
        ("none", unsigned("none"), "algorithm_not_allowed"),
        ("NONE", unsigned("NONE"), "algorithm_not_allowed"),
        ("none, with a signature", rsa.sign_with(json!({"alg": "none"}), &valid()), "algorithm_not_allowed"),
        ("lower case", rsa.sign_with(json!({"alg": "rs256"}), &valid()), "algorithm_not_allowed"),
        (
            "HMAC keyed with the public key",
            Key::hmac("rsa", rsa.public_pem()).sign(&valid()),
            "algorithm_not_allowed",
        ),
        ("ES512", Key::new("p256", "ES512").sign(&valid()), "algorithm_not_allowed"),
        ("ES256 for an RSA key", p256.with_kid("rsa").sign(&valid()), "key_mismatch"),
        ("RS256 for an EC key", rsa.with_kid("p256").sign(&valid()), "key_mismatch"),
        ("ES384 by a P-256 key", p256.with_algorithm("ES384").sign(&valid()), "key_mismatch"),
        ("ES256 by a P-384 key", p384.with_algorithm("ES256").sign(&valid()), "key_mismatch"),
        ("EdDSA for an EC key", ed.with_kid("p256").sign(&valid()), "key_mismatch"),
        ("RS256 labelled PS256", rsa.sign_with(json!({"alg": "PS256"}), &valid()), "signature_invalid"),
        ("RS256 labelled RS512", rsa.sign_with(json!({"alg": "RS512"}), &valid()), "signature_invalid"),
    ] {
        table.row(what, "alice", &token, expected);
    }

    cluster.reload_with(&[("algorithms", "PS256, EdDSA")]);
    table.row("listed PS256", "alice", &rsa.with_algorithm("PS256").sign(&valid()), ACCEPTED);
    table.row("listed EdDSA", "alice", &ed.sign(&valid()), ACCEPTED);
    table.row("unlisted RS256", "alice", &rsa.sign(&valid()), "algorithm_not_allowed");
    table.row("unlisted ES256", "alice", &p256.sign(&valid()), "algorithm_not_allowed");
}

#[test]
fn a_header_can_bring_no_key_and_no_extension() {
    let (key, stranger) = (Key::new("k", "ES256"), Key::new("k", "ES256"));
    let cluster = Cluster::trusting(&key).line(Line::default()).start();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("http://{}/keys", listener.local_addr().unwrap());
    cluster.reload_with(&[("allow_insecure_http", "on")]);
    let certificate: String =
        stranger.certificate_pem().lines().filter(|line| !line.starts_with('-')).collect();

    let mut table = cluster.table();
    for header in [
        json!({"jwk": stranger.jwk()}),
        json!({"x5c": [certificate]}),
        json!({"jku": url}),
        json!({"x5u": url}),
    ] {
        table.row(&header, "alice", &stranger.sign_with(header.clone(), &valid()), "signature_invalid");
        table.row(&header, "alice", &key.sign_with(header.clone(), &valid()), ACCEPTED);
    }
    assert!(listener.accept().is_err(), "the server followed an address in a token");

    for (header, expected) in [
        (json!({"x5t": "abc", "nonce": 7, "other": {"a": [1]}, "jwk": 1, "x5c": "text"}), ACCEPTED),
        (json!({"crit": ["b64"], "b64": true}), "header_unsupported"),
        (json!({"crit": []}), "header_unsupported"),
        (json!({"alg": null}), "token_malformed"),
        (json!({"alg": ["ES256"]}), "token_malformed"),
        (json!({"kid": 7}), "token_malformed"),
    ] {
        table.row(&header, "alice", &key.sign_with(header.clone(), &valid()), expected);
    }
    for header in [r#"{"alg":"none","alg":"ES256"}"#, r#"{"alg":"ES256","kid":"other","kid":"k"}"#] {
        table.row(header, "alice", &key.sign_raw(header, valid().to_string()), "token_malformed");
    }
}

#[test]
fn a_kid_is_a_name_and_never_a_path() {
    let (first, second, outside) =
        (Key::new("first", "ES256"), Key::new("2026.01", "ES256"), Key::new("outside", "ES256"));
    let builder = Cluster::trusting(&first).key(&second).file("outside.pem", outside.public_pem());
    // Without preloading, a login looks for its key on disk.
    let cluster = builder.line(Line::default()).preloaded(false).start();

    let mut table = cluster.table();
    table.row("first", "alice", &first.sign(&valid()), ACCEPTED);
    table.row("a stem with a dot", "alice", &second.sign(&valid()), ACCEPTED);
    table.row(
        "another trusted key's id",
        "alice",
        &first.with_kid("2026.01").sign(&valid()),
        "signature_invalid",
    );
    for kid in ["FIRST", "first.pem", "./first", "first\0", "first "] {
        table.row(kid, "alice", &first.with_kid(kid).sign(&valid()), "key_unknown");
    }
    for kid in ["../outside", "../outside.pem", cluster.data().join("outside").to_str().unwrap()] {
        table.row(kid, "alice", &outside.with_kid(kid).sign(&valid()), "key_unknown");
    }

    let entry = cluster.refuses("alice", &first.with_kid("made-up").sign(&valid()), "key_unknown");
    assert_mentions(&entry, &["first", "2026.01"]);
    assert_omits(&entry, &["made-up"]);
}
