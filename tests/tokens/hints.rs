//! Refusals that share a reason code get the hint that fits their cause.

use pg_test::{Cluster, Key, Line, assert_mentions, assert_omits, base64url, claims, issuer};
use serde_json::json;

#[track_caller]
fn hint(cluster: &Cluster, token: &str, code: &str) -> String {
    let entry = cluster.refuses("alice", token, code);
    entry.split_once("HINT:").map_or("", |(_, hint)| hint).to_owned()
}

#[test]
fn keycloaks_lightweight_tokens() {
    let key = Key::new("k", "ES256");
    let cluster = Cluster::trusting(&key).start();
    let realm = format!("{}/realms/acme", issuer());
    for (profile, issuer, is_keycloak) in
        [("keycloak", issuer(), true), ("", &realm, true), ("", issuer(), false)]
    {
        cluster.lines([Line::new(issuer)]).reload_with(&[("profile", profile)]);
        for (changes, code) in [
            (json!({"iss": issuer, "aud": null, "sub": null}), "audience_mismatch"),
            (json!({"iss": issuer, "sub": null}), "identity_invalid"),
        ] {
            let hint = hint(&cluster, &key.sign(&claims(changes)), code);
            assert_eq!(hint.contains("lightweight") && hint.contains("online"), is_keycloak, "{hint}");
            assert_omits(&hint, &["unchecked"]);
        }
    }
    let for_account = key.sign(&claims(json!({"aud": "account"})));
    assert_mentions(&hint(&cluster, &for_account, "audience_mismatch"), &["Audience mapper"]);
}

#[test]
fn tokens_for_microsoft_graph() {
    let key = Key::new("k", "RS256");
    let cluster = Cluster::trusting(&key).line(Line::default()).start();
    let token = key.sign(&claims(json!({})));
    let with_header = |member: &str| {
        let header = json!({"alg": "RS256", "kid": "k", member: "n"});
        format!("{}.{}", base64url(header.to_string()), token.split_once('.').unwrap().1)
    };
    assert_mentions(&hint(&cluster, &with_header("nonce"), "signature_invalid"), &["Graph", "scope"]);
    assert_omits(&hint(&cluster, &with_header("other"), "signature_invalid"), &["Graph"]);
    cluster.admits("alice", &key.sign_with(json!({"nonce": "n"}), &claims(json!({}))));
}

#[test]
fn a_token_that_was_cut_short_anywhere() {
    let keys = ["RS256", "ES256", "EdDSA"].map(|algorithm| Key::new(algorithm, algorithm));
    let cluster = Cluster::trusting(&keys[0]).key(&keys[1]).key(&keys[2]).line(Line::default()).start();
    for key in &keys {
        let token = key.sign(&claims(json!({})));
        let (first_dot, last_dot) = (token.find('.').unwrap(), token.rfind('.').unwrap());
        let in_signature = (token.len() - 4..token.len()).chain([last_dot + 1]);
        for length in [10, first_dot + 20, last_dot].into_iter().chain(in_signature) {
            let code = cluster.outcome("alice", &token[..length]);
            assert!(["token_malformed", "signature_invalid"].contains(&&*code), "{code}");
            assert_mentions(&hint(&cluster, &token[..length], &code), &["cut the token short", "4 KB"]);
        }
        let forged = Key::new(&key.kid, &key.algorithm).sign(&claims(json!({})));
        assert_omits(&hint(&cluster, &forged, "signature_invalid"), &["short"]);
    }
    assert_mentions(&hint(&cluster, "an-opaque-token", "token_malformed"), &["opaque"]);
    let encrypted = format!("{}.a.b.c.d", base64url(r#"{"alg":"RSA-OAEP","enc":"A256GCM"}"#));
    assert_mentions(&hint(&cluster, &encrypted, "token_malformed"), &["encrypting"]);
}

#[test]
fn an_identity_too_long_for_a_roles_name() {
    let key = Key::new("k", "ES256");
    let cluster = Cluster::trusting(&key).line(Line::default()).start();
    for (identity, is_too_long) in [("x".repeat(63), false), ("x".repeat(64), true), ("é".repeat(32), true)]
    {
        let hint = hint(&cluster, &key.sign(&claims(json!({"sub": identity}))), "identity_mismatch");
        assert_eq!(hint.contains("at most 63 bytes"), is_too_long, "{hint}");
    }
}
