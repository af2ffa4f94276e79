//! An unknown `kid` or a failed signature may mean a new key, so it causes a fetch; but anyone can send one.

use std::thread;
use std::time::{Duration, Instant};

use pg_test::oidc::JWKS;
use pg_test::scripted::{Issuer, Reply};
use pg_test::{ACCEPTED, Key, Route, jwks, preloaded_and_not, wait_until};
use serde_json::json;

const PAUSE: Duration = Duration::from_secs(30);

preloaded_and_not!(
    a_fetch_for_an_unknown_kid_does_not_delay_valid_logins,
    a_failed_fetch_starts_the_pause_too,
    a_key_that_is_replaced_under_its_kid_works_at_first_use,
);

/// Side by side, because each mostly waits.
#[test]
fn a_thousand_made_up_kids_cause_one_fetch_in_30_s() {
    thread::scope(|scope| [true, false].map(|preloaded| _ = scope.spawn(move || flood(preloaded))));
}

fn flood(preloaded: bool) {
    let issuer = Issuer::start();
    let cluster = issuer.cluster(preloaded, &[]).start();
    let claims = issuer.claims(json!({}));
    cluster.admits("alice", &issuer.key.sign(&claims));

    let start = Instant::now();
    let mut last_fetch = (1, start);
    for number in 0..1000 {
        let token = issuer.key.with_kid(&format!("made-up-{number}")).sign(&claims);
        assert_eq!(cluster.login(Route::OAuth, "alice", &token).unwrap_err().code, "key_unknown");
        if issuer.server.count(JWKS) > last_fetch.0 {
            last_fetch = (issuer.server.count(JWKS), Instant::now());
        }
    }
    let (fetches, allowed) = (last_fetch.0 - 1, 1 + (start.elapsed().as_secs() / PAUSE.as_secs()) as usize);
    assert!((1..=allowed).contains(&fetches), "{fetches} fetches in {:?}", start.elapsed());
    cluster.admits("alice", &issuer.key.sign(&claims));

    let new_key = Key::new("k2", "ES256");
    issuer.server.publish("", &[new_key.jwk()]);
    thread::sleep((last_fetch.1 + PAUSE).saturating_duration_since(Instant::now()));
    cluster.admits("alice", &new_key.sign(&claims));
}

fn a_fetch_for_an_unknown_kid_does_not_delay_valid_logins(preloaded: bool) {
    let issuer = Issuer::start();
    let cluster = issuer.cluster(preloaded, &[("http_timeout", "1min")]).start();
    let (claims, new_key) = (issuer.claims(json!({})), Key::new("k2", "ES256"));
    cluster.admits("alice", &issuer.key.sign(&claims));

    let gate = issuer.server.hold(JWKS, Reply::json(&jwks([&issuer.key, &new_key])));
    thread::scope(|scope| {
        let log_in = || cluster.login(Route::OAuth, "alice", &new_key.sign(&claims)).unwrap();
        let first = scope.spawn(log_in);
        wait_until("the fetch has begun", || issuer.server.count(JWKS) == 2);
        // This one meets the fetch under way, and must use its result.
        let second = scope.spawn(log_in);
        cluster.admits("alice", &issuer.key.sign(&claims));
        assert!(!first.is_finished() && !second.is_finished());
        drop(gate);
    });
    assert_eq!(issuer.server.count(JWKS), 2);
}

fn a_failed_fetch_starts_the_pause_too(preloaded: bool) {
    let issuer = Issuer::start();
    let cluster = issuer.cluster(preloaded, &[]).start();
    let claims = issuer.claims(json!({}));
    cluster.admits("alice", &issuer.key.sign(&claims));

    issuer.server.on(JWKS, Reply::text("").status(503));
    for kid in ["a", "b", "c"] {
        cluster.refuses("alice", &issuer.key.with_kid(kid).sign(&claims), "key_unknown");
    }
    assert_eq!(issuer.server.count(JWKS), 2);
    cluster.admits("alice", &issuer.key.sign(&claims));
}

fn a_key_that_is_replaced_under_its_kid_works_at_first_use(preloaded: bool) {
    for algorithm in ["ES256", "EdDSA"] {
        let issuer = Issuer::start();
        let cluster = issuer.cluster(preloaded, &[]).start();
        let (claims, new_key) = (issuer.claims(json!({})), Key::new("k1", algorithm));
        cluster.admits("alice", &issuer.key.sign(&claims));

        let start = Instant::now();
        issuer.server.publish("", &[new_key.jwk()]);
        cluster.admits("alice", &new_key.sign(&claims));
        assert_ne!(cluster.outcome("alice", &issuer.key.sign(&claims)), ACCEPTED);
        cluster.refuses("alice", &Key::new("k1", algorithm).sign(&claims), "signature_invalid");
        let allowed = 2 + (start.elapsed().as_secs() / PAUSE.as_secs()) as usize;
        assert!(issuer.server.count(JWKS) <= allowed, "forged tokens caused fetches");
    }
}
