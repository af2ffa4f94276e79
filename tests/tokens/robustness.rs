//! Tokens and names that are broken: each ends in a refusal, with the server still up.

use pg_test::{ACCEPTED, Cluster, Key, Line, Login, Route, assert_omits, claims};
use serde_json::json;

const HEADER: &str = r#"{"alg":"EdDSA","kid":"k"}"#;

/// Runs `test` beside a session that would not survive a backend's crash.
fn on_a_server_that_stays_up(preloaded: bool, test: impl FnOnce(&Cluster, &Key)) {
    let key = Key::new("k", "EdDSA");
    let cluster = Cluster::trusting(&key).line(Line::default()).preloaded(preloaded).start();
    let mut bystander = cluster.admin("postgres");
    test(&cluster, &key);
    cluster.admits("alice", &key.sign(&claims(json!({}))));
    assert!(bystander.is_alive());
    assert_omits(&cluster.log(), &["terminated by signal", "PANIC"]);
}

/// Valid claims, and one more whose value is this JSON text.
fn claims_with(extra: &str) -> String {
    claims(json!({"extra": 0})).to_string().replace(r#""extra":0"#, &format!(r#""extra":{extra}"#))
}

#[test]
fn what_is_not_a_jws_is_malformed() {
    on_a_server_that_stays_up(true, |cluster, key| {
        let valid = claims_with("0");
        let token = key.sign_raw(HEADER, &valid);
        let mut table = cluster.table();
        for (what, broken) in [
            ("opaque", "abc".into()),
            ("only dots", "..".into()),
            ("many dots", ".".repeat(30_000)),
            ("two parts", token.rsplit_once('.').unwrap().0.into()),
            ("four parts", format!("{token}.")),
            ("five parts, as in JWE", format!("{token}.aa.aa")),
            ("padded", format!("{token}==")),
            ("outside base64url", format!("~{token}")),
            ("a header that is not JSON", key.sign_raw("alg", &valid)),
            ("a header that is an array", key.sign_raw(r#"["EdDSA","k"]"#, &valid)),
            ("text after the header", key.sign_raw(format!("{HEADER}x"), &valid)),
            ("no claims", key.sign_raw(HEADER, "")),
            ("claims that are an array", key.sign_raw(HEADER, format!("[{valid}]"))),
            ("claims cut short", key.sign_raw(HEADER, &valid[..valid.len() - 1])),
            ("two sets of claims", key.sign_raw(HEADER, valid.repeat(2))),
            ("claims that are not UTF-8", key.sign_raw(HEADER, b"{\"sub\":\"\xff\"}")),
        ] {
            table.row(what, "alice", &broken, "token_malformed");
        }
        for password in ["a password", "pässword", "%s%n\t"] {
            assert_eq!(
                cluster.login(Route::Password, "alice", password).unwrap_err().code,
                "token_malformed"
            );
        }
        assert_eq!(cluster.explain("alice", "").outcome(), "token_malformed");
    });
}

#[test]
fn extreme_times_overflow_nothing() {
    on_a_server_that_stays_up(true, |cluster, key| {
        cluster.reload_with(&[("end_session_at_expiry", "on")]);
        let mut table = cluster.table();
        for (changes, expected) in [
            (json!({"exp": i64::MIN}), "token_expired"),
            (json!({"exp": -1e300}), "token_expired"),
            (json!({"nbf": u64::MAX}), "token_not_yet_valid"),
            (json!({"iat": 1e300}), "token_not_yet_valid"),
            (json!({"nbf": i64::MIN}), ACCEPTED),
        ] {
            table.row(&changes, "alice", &key.sign(&claims(changes.clone())), expected);
        }
        for exp in [json!(i64::MAX), json!(u64::MAX), json!(1e300), json!(253_402_300_800_i64)] {
            let token = key.sign(&claims(json!({"exp": exp})));
            let mut session = cluster.login(Route::OAuth, "alice", &token).unwrap();
            let sql = format!(
                "SELECT expires_at > '9000-01-01' FROM bearer.sessions WHERE pid = {}",
                session.pid()
            );
            assert_eq!(cluster.sql(&sql), "t", "{exp}");
            assert!(session.is_alive(), "{exp}");
            assert_eq!(cluster.explain("alice", &token).outcome(), ACCEPTED);
        }
    });
}

#[test]
fn names_that_are_not_utf8_are_refused() {
    on_a_server_that_stays_up(true, |cluster, key| {
        let token = key.sign(&claims(json!({"sub": "alic\u{fffd}"})));
        for route in Route::BOTH {
            for login in [Login::new(b"alic\xff", "postgres"), Login::new("alice", b"postgre\xff")] {
                assert_eq!(cluster.login(route, login, &token).unwrap_err().code, "name_invalid");
            }
        }
    });
}

#[test]
fn a_panic_or_an_error_refuses_the_login() {
    for preloaded in [true, false] {
        on_a_server_that_stays_up(preloaded, |cluster, _| {
            for token in ["pg_bearer.test.panic", "pg_bearer.test.error"] {
                cluster.refuses("alice", token, "internal_error");
            }
        });
    }
}

#[test]
fn postgresql_is_told_of_an_internal_error_only_when_nothing_was_decided() {
    on_a_server_that_stays_up(false, |cluster, key| {
        let undecided = |token: &str| {
            cluster
                .login(Route::OAuth, "alice", token)
                .unwrap_err()
                .log
                .contains("internal error in OAuth validator")
        };
        let expired = key.sign(&claims(json!({"exp": 1})));
        assert!(!undecided(&expired));
        assert!(undecided("pg_bearer.test.panic"));
        cluster.chmod("keys/k.pem", 0o000);
        assert!(undecided(&expired));
        cluster.chmod("keys/k.pem", 0o600);
    });
}
