//! What a refusal tells the client, and what the server writes down.

use std::fs;
use std::path::Path;

use pg_test::{
    ACCEPTED, Builder, Cluster, Key, Line, Route, assert_mentions, assert_omits, claims, now, offline,
    patched,
};
use serde_json::json;

/// Long enough not to turn up in a log by chance.
const PIECE: usize = 12;

/// A cluster, and a token for `alice` for each of many outcomes.
fn start(configure: impl FnOnce(Builder) -> Builder) -> (Cluster, Key, Vec<(&'static str, String)>) {
    let key = Key::new("k", "ES256");
    let policy =
        offline(&[("deny_file", "deny"), ("max_token_lifetime", "1d"), ("require_claims", "team=db")]);
    let builder = Cluster::trusting(&key)
        .policy(&policy)
        .file("deny", "token leaked")
        .line(Line::default().scope("db"));
    let valid = claims(json!({"scope": "db", "team": "db"}));
    let changed = |changes| key.sign(&patched(valid.clone(), changes));
    let tokens = vec![
        (ACCEPTED, key.sign(&valid)),
        ("token_too_large", changed(json!({"padding": "p".repeat(30_000)}))),
        ("token_malformed", "an-opaque-token-that-is-secret".into()),
        ("header_unsupported", key.sign_with(json!({"crit": ["x"]}), &valid)),
        ("algorithm_not_allowed", Key::hmac("k", "secret").sign(&valid)),
        ("key_unknown", key.with_kid("other").sign(&valid)),
        ("key_mismatch", Key::new("k", "EdDSA").sign(&valid)),
        ("signature_invalid", Key::new("k", "ES256").sign(&valid)),
        ("claim_missing", changed(json!({"exp": null}))),
        ("claim_invalid", changed(json!({"nbf": "x"}))),
        ("token_expired", changed(json!({"exp": 1}))),
        ("token_not_yet_valid", changed(json!({"nbf": now() + 600}))),
        ("token_lifetime_too_long", changed(json!({"exp": now() + 900_000}))),
        ("issuer_mismatch", changed(json!({"iss": "x"}))),
        ("audience_mismatch", changed(json!({"aud": "x"}))),
        ("token_type_refused", changed(json!({"typ": "Refresh"}))),
        ("scope_missing", changed(json!({"scope": "x"}))),
        ("claim_mismatch", changed(json!({"team": "x"}))),
        ("identity_invalid", changed(json!({"sub": ""}))),
        ("token_denied", changed(json!({"jti": "leaked"}))),
        ("identity_mismatch", changed(json!({"sub": "bob"}))),
        ("internal_error", "pg_bearer.test.panic".into()),
        ("internal_error", "pg_bearer.test.error".into()),
    ];
    (configure(builder).start(), key, tokens)
}

#[test]
fn the_client_gets_the_same_answer_whatever_the_reason() {
    for preloaded in [true, false] {
        let (cluster, _, tokens) =
            start(|builder| builder.preloaded(preloaded).set("client_min_messages", "debug5"));
        for route in Route::BOTH {
            let answer = |code: &str, token: &str| {
                let refusal = cluster.login(route, "alice", token).unwrap_err();
                assert_eq!(refusal.code, code);
                assert_eq!(refusal.client.error.sqlstate, "28000");
                refusal.client.transcript
            };
            let usual = answer(tokens[1].0, &tokens[1].1);
            for (code, token) in &tokens[2..] {
                assert_eq!(answer(code, token), usual, "{code} by {route:?}");
            }

            let valid = &tokens[0].1;
            cluster.sql("ALTER ROLE alice NOLOGIN");
            assert_eq!(answer("role_disabled", valid), usual);
            cluster.sql("DROP ROLE alice");
            assert_eq!(answer("role_unknown", valid), usual);
            cluster.sql("CREATE ROLE alice LOGIN");
            if !preloaded {
                cluster.set("pg_bearer.clock_skew", "soon").reload();
                assert_eq!(answer("config_invalid", valid), usual);
                cluster.unset("pg_bearer.clock_skew").reload();
            }
        }
    }
}

#[test]
fn an_admitted_client_is_told_nothing_of_the_servers_problems() {
    let (cluster, _, tokens) =
        start(|builder| builder.preloaded(false).set("pg_bearer.audiance", "x").file("keys/bad.pem", "?"));
    for route in Route::BOTH {
        assert_eq!(cluster.login(route, "alice", &tokens[0].1).unwrap().notices(), []);
    }
}

#[test]
fn no_piece_of_a_token_reaches_the_log_or_a_file() {
    for preloaded in [true, false] {
        let (cluster, _, tokens) = start(|builder| builder.preloaded(preloaded));
        cluster
            .set("log_min_messages", "debug5")
            .set("log_connections", "all")
            .set("log_error_verbosity", "verbose")
            .reload();
        for (code, token) in &tokens {
            for route in Route::BOTH {
                assert_eq!(cluster.login(route, "alice", token).is_ok(), *code == ACCEPTED);
            }
        }
        cluster.stop();

        let mut written = cluster.log();
        assert_mentions(&written, &["DEBUG:", "signature_invalid"]);
        append_files(&cluster.data().join("pg_bearer"), &mut written);
        for (_, token) in tokens.iter().filter(|(code, _)| *code != "internal_error") {
            let pieces =
                (0..token.len().min(600) - PIECE).step_by(PIECE / 2).map(|at| &token[at..at + PIECE]);
            let found: Vec<&str> = pieces
                .chain([&token[token.len() - PIECE..]])
                .filter(|piece| written.contains(piece))
                .collect();
            assert_eq!(found, [""; 0]);
        }
    }
}

fn append_files(path: &Path, text: &mut String) {
    match fs::read_dir(path) {
        Ok(entries) => entries.for_each(|entry| append_files(&entry.unwrap().path(), text)),
        Err(_) => *text += &String::from_utf8_lossy(&fs::read(path).unwrap_or_default()),
    }
}

#[test]
fn nothing_that_an_unverified_token_says_is_logged() {
    let (cluster, key, _) = start(|builder| builder.set("log_connections", "all"));
    let said = claims(json!({"sub": "CANARY", "iss": "CANARY", "aud": "CANARY", "jti": "CANARY"}));
    for (token, code) in [
        (Key::new("k", "ES256").sign(&said), "signature_invalid"),
        (key.with_kid("CANARY").sign(&said), "key_unknown"),
        (key.sign_with(json!({"alg": "CANARY"}), &said), "algorithm_not_allowed"),
        (key.sign_with(json!({"crit": ["CANARY"]}), &said), "header_unsupported"),
        (key.sign_raw(r#"{"alg":"ES256","kid":["CANARY"]}"#, "{}"), "token_malformed"),
        (key.sign_raw(r#""CANARY""#, "{}"), "token_malformed"),
    ] {
        cluster.refuses("alice", &token, code);
    }
    assert_omits(&cluster.log(), &["CANARY"]);
}

#[test]
fn a_verified_identity_is_reported_even_on_refusal() {
    let (cluster, key, _) = start(|builder| builder.set("log_connections", "authentication"));
    let token = key.sign(&claims(json!({"sub": "carol", "scope": "db", "team": "db"})));
    let refusal = cluster.login(Route::OAuth, "alice", &token).unwrap_err();
    assert_mentions(&refusal.log, &[r#"connection authenticated: identity="carol" method=oauth"#]);

    for (changes, code) in
        [(json!({"sub": "carol", "exp": 1}), "token_expired"), (json!({"sub": "carol"}), "scope_missing")]
    {
        assert_mentions(&cluster.refuses("alice", &key.sign(&claims(changes)), code), &["carol"]);
    }
}

#[test]
fn claims_and_names_are_escaped_and_cut_short_in_the_log() {
    let (cluster, key, tokens) = start(|builder| builder);
    let forged = "x\nLOG:  forged \u{1b}[2J %s%n\u{0}";
    let entry = cluster.refuses("alice", &key.sign(&claims(json!({"aud": forged}))), "audience_mismatch");
    assert_mentions(&entry, &["%s%n"]);
    assert_omits(&entry, &["\tLOG:", "\u{1b}", "\u{0}"]);

    for audience in [json!("é".repeat(9000)), json!(vec!["other"; 2500])] {
        let entry =
            cluster.refuses("alice", &key.sign(&claims(json!({"aud": audience}))), "audience_mismatch");
        assert!(entry.len() < 2000, "{entry}");
    }

    for route in Route::BOTH {
        let refusal = cluster.login(route, "x\": accepted\nLOG:  forged", &tokens[0].1).unwrap_err();
        assert_eq!(refusal.code, "identity_mismatch");
        assert_omits(&refusal.entry(), &["\tLOG:"]);
    }
}
