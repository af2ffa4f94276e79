//! Tokens and keys made by npm's `jose`, which shares no code with the server or the test rig.

use pg_test::programs::{exchange_json, node};
use pg_test::{ACCEPTED, ALGORITHMS, AUDIENCE, Cluster, Line, base64url, claims};
use serde_json::{Value, json};

#[test]
fn every_algorithm_verifies_with_a_pem_and_with_a_jwk() {
    let signed =
        exchange_json(node("sign.js"), &json!({"algorithms": ALGORITHMS, "claims": claims(json!({}))}));
    let signed: [Value; ALGORITHMS.len()] = serde_json::from_value(signed).unwrap();
    let cluster = Cluster::builder().line(Line::default()).roles(&["alice"]).start();
    for (algorithm, signed) in ALGORITHMS.iter().zip(&signed) {
        cluster.write(format!("pem/{algorithm}.pem"), signed["pem"].as_str().unwrap());
        cluster.write(format!("jwk/{algorithm}.jwk"), signed["jwk"].to_string());
    }

    let other_payload = base64url(claims(json!({"jti": "added"})).to_string());
    for folder in ["pem", "jwk"] {
        cluster.policy(&[("keys", folder), ("audience", AUDIENCE)]).reload();
        let mut table = cluster.table();
        for (algorithm, signed) in ALGORITHMS.iter().zip(&signed) {
            let token = signed["token"].as_str().unwrap();
            let altered = token.replace(token.split('.').nth(1).unwrap(), &other_payload);
            table.row(format!("{algorithm}, {folder}"), "alice", token, ACCEPTED);
            table.row(format!("{algorithm}, {folder}, altered"), "alice", &altered, "signature_invalid");
        }
    }
}
