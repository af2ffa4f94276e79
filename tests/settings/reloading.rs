//! When files and settings take effect, with and without preloading.

use std::sync::RwLock;
use std::thread;

use pg_test::{AUDIENCE, Cluster, Key, Line, Route, Watch, assert_mentions, claims, issuer, offline};
use serde_json::json;

fn token(key: &Key) -> String {
    key.sign(&claims(json!({})))
}

#[test]
fn the_validator_can_be_added_to_a_running_server() {
    let key = Key::new("k", "ES256");
    let builder = Cluster::trusting(&key).policy(&[]).set("oauth_validator_libraries", "");
    let cluster = builder.preloaded(false).without_extension().start();

    cluster
        .set("oauth_validator_libraries", "pg_bearer")
        .policy(&offline(&[]))
        .lines([Line::default()])
        .reload();
    for route in Route::BOTH {
        let mut session = cluster.login(route, "alice", &token(&key)).unwrap();
        assert_eq!(session.sql("SELECT system_user"), format!("{}:alice", route.method()));
        assert_eq!(
            cluster.login(route, "alice", &token(&Key::new("k", "ES256"))).unwrap_err().code,
            "signature_invalid"
        );
    }
}

#[test]
fn without_preloading_files_are_read_at_each_login() {
    let (old, new) = (Key::new("old", "ES256"), Key::new("new", "ES256"));
    let cluster = Cluster::trusting(&old).line(Line::default()).preloaded(false).start();
    cluster.refuses("alice", &token(&new), "key_unknown");

    cluster.write("keys/new.pem", new.public_pem());
    cluster.remove("keys/old.pem");
    cluster.admits("alice", &token(&new));
    cluster.refuses("alice", &token(&old), "key_unknown");
}

#[test]
fn preloaded_keys_change_at_reload_and_one_by_one() {
    let [kept, removed, unreadable, replaced, added] =
        ["kept", "removed", "unreadable", "replaced", "added"].map(|kid| Key::new(kid, "ES256"));
    let cluster =
        Cluster::trusting(&kept).key(&removed).key(&unreadable).key(&replaced).line(Line::default()).start();
    let replacement = Key::new("replaced", "ES256");
    cluster.remove("keys/removed.pem");
    cluster.chmod("keys/unreadable.pem", 0o000);
    cluster.write("keys/replaced.pem", replacement.public_pem());
    cluster.write("keys/added.pem", added.public_pem());
    cluster.admits("alice", &token(&removed));
    cluster.refuses("alice", &token(&added), "key_unknown");

    let log = cluster.reload();
    assert_mentions(&log, &["unreadable.pem", "Permission denied"]);
    assert_eq!(log.matches("LOG:  pg_bearer loaded its settings").count(), 1, "{log}");
    for key in [&kept, &added, &replacement] {
        cluster.admits("alice", &token(key));
    }
    cluster.refuses("alice", &token(&removed), "key_unknown");
    cluster.refuses("alice", &token(&unreadable), "key_unknown");
    cluster.refuses("alice", &token(&replaced), "signature_invalid");
}

#[test]
fn a_preloaded_login_opens_none_of_the_files() {
    for (preloaded, expected) in [(true, vec![]), (false, vec!["deny", "issuers.toml", "k.pem"])] {
        let key = Key::new("k", "ES256");
        let table = format!(
            "[issuer.\"{}\"]\nkeys = [\"etc/k.pem\"]\naudience = [\"{AUDIENCE}\"]\ndeny_file = \"etc/deny\"",
            issuer()
        );
        let cluster = Cluster::trusting(&key)
            .policy(&[("issuers_file", "etc/issuers.toml")])
            .file("etc/issuers.toml", table)
            .file("etc/k.pem", key.public_pem())
            .file("etc/deny", "identity bob")
            .line(Line::default())
            .preloaded(preloaded)
            .start();

        let watch = Watch::new(&cluster.data().join("etc"));
        for route in Route::BOTH {
            cluster.login(route, "alice", &token(&key)).unwrap().close();
            assert_eq!(
                cluster.login(route, "alice", &token(&key.with_kid("other"))).unwrap_err().code,
                "key_unknown"
            );
            assert_eq!(Vec::from_iter(watch.opened()), expected, "{route:?}, preloaded: {preloaded}");
        }
    }
}

#[test]
fn a_broken_setting_refuses_at_start_and_keeps_the_last_good_policy_at_reload() {
    let (key, leaked) = (Key::new("k", "ES256"), Key::new("leaked", "ES256"));
    let cluster = Cluster::trusting(&key)
        .key(&leaked)
        .set("pg_bearer.clock_skew", "soon")
        .line(Line::default())
        .start();
    assert_mentions(&cluster.log(), &["WARNING:  pg_bearer found a problem", "clock_skew"]);
    cluster.refuses("alice", &token(&key), "config_invalid");

    cluster.reload_with(&[]);
    cluster.admits("alice", &token(&leaked));

    // No part of a broken policy applies, but a key still goes when its file does.
    cluster.remove("keys/leaked.pem");
    cluster.policy(&offline(&[("audience", "other-api"), ("clock_skew", "soon")]));
    for _ in 0..2 {
        assert_mentions(
            &cluster.reload(),
            &["WARNING:  pg_bearer found a problem", "clock_skew", "last good policy"],
        );
        cluster.admits("alice", &token(&key));
        cluster.refuses("alice", &key.sign(&claims(json!({"aud": "other-api"}))), "audience_mismatch");
        cluster.refuses("alice", &token(&leaked), "key_unknown");
    }

    cluster.restart();
    cluster.refuses("alice", &token(&key), "config_invalid");
}

#[test]
fn a_setting_that_is_taken_out_returns_to_its_default() {
    let key = Key::new("k", "ES256");
    let cluster =
        Cluster::trusting(&key).set("pg_bearer.token_issuers", "unchecked").line(Line::default()).start();
    let foreign = key.sign(&claims(json!({"iss": "urn:other"})));
    cluster.admits("alice", &foreign);
    cluster.unset("pg_bearer.token_issuers").reload();
    cluster.refuses("alice", &foreign, "issuer_mismatch");
}

#[test]
fn rotating_keys_under_load_refuses_no_valid_token() {
    for preloaded in [true, false] {
        let first = Key::new("k0", "ES256");
        let cluster = Cluster::trusting(&first).line(Line::default()).preloaded(preloaded).start();
        // Clients hold the lock while they log in, so that a key is retired only once it is out of use.
        let current = RwLock::new(Some(token(&first)));
        let client = |route| {
            let mut logins = 0;
            while let Some(token) = &*current.read().unwrap() {
                cluster.login(route, "alice", token).unwrap();
                logins += 1;
            }
            logins
        };
        let rotate = || {
            for n in 1..=20 {
                let key = Key::new(&format!("k{n}"), "ES256");
                cluster.write(format!("keys/k{n}.pem"), key.public_pem());
                cluster.reload();
                *current.write().unwrap() = Some(token(&key));
                cluster.remove(format!("keys/k{}.pem", n - 1));
                cluster.reload();
            }
        };
        thread::scope(|scope| {
            let clients =
                [Route::OAuth, Route::OAuth, Route::Password].map(|route| scope.spawn(move || client(route)));
            let rotation = scope.spawn(rotate).join();
            *current.write().unwrap() = None;
            rotation.unwrap();
            for client in clients {
                assert!(client.join().unwrap() > 0);
            }
        });
        cluster.refuses("alice", &token(&first), "key_unknown");
    }
}
