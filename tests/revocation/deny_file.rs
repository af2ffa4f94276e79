//! Refusing logins by identity, client, token or key.

use pg_test::{ACCEPTED, Cluster, Key, Line, assert_mentions, claims, talos_claims};
use serde_json::json;

fn start(preloaded: bool) -> (Cluster, Key) {
    let key = Key::new("k", "ES256");
    let builder = Cluster::trusting(&key).set("pg_bearer.deny_file", "deny").ident("anyone /^ alice");
    (builder.line(Line::default().map("anyone")).preloaded(preloaded).start(), key)
}

#[test]
fn each_kind_of_entry_denies_exactly_what_it_names() {
    for preloaded in [true, false] {
        let (cluster, key) = start(preloaded);
        let leaked = Key::new("leaked", "ES256");
        cluster.write("keys/leaked.pem", leaked.public_pem());
        cluster.write("deny", "# Left in May\nidentity bob\n\nidentity Jo Smith\nidentity a#b\nclient\tcron\ntoken t1\nkey leaked\n#identity carol\n");
        cluster.reload();

        let mut table = cluster.table();
        for (changes, expected) in [
            (json!({"sub": "bob"}), "token_denied"),
            (json!({"sub": "Jo Smith"}), "token_denied"),
            (json!({"sub": "a#b"}), "token_denied"),
            (json!({"client_id": "cron"}), "token_denied"),
            (json!({"azp": "cron"}), "token_denied"),
            (json!({"jti": "t1"}), "token_denied"),
            (json!({"sub": "bobby"}), ACCEPTED),
            (json!({"sub": "Bob"}), ACCEPTED),
            (json!({"sub": "Jo"}), ACCEPTED),
            (json!({"sub": "a"}), ACCEPTED),
            (json!({"sub": "carol"}), ACCEPTED),
            (json!({"sub": "cron", "client_id": "t1", "jti": "bob"}), ACCEPTED),
        ] {
            table.row(&changes, "alice", &key.sign(&claims(changes.clone())), expected);
        }
        let valid = claims(json!({}));
        table.row("a denied key", "alice", &leaked.sign(&valid), "token_denied");
        table.row(
            "a denied key, unnamed",
            "alice",
            &leaked.sign_with(json!({"kid": null}), &valid),
            "token_denied",
        );
        table.row("another key, unnamed", "alice", &key.sign_with(json!({"kid": null}), &valid), ACCEPTED);
    }
}

#[test]
fn a_comment_after_an_entry_does_not_disarm_it() {
    let (cluster, key) = start(false);
    cluster.write("deny", "identity bob   # left in May\n");
    cluster.refuses("alice", &key.sign(&claims(json!({"sub": "bob"}))), "token_denied");
}

#[test]
fn entries_apply_to_the_pgdoorman_profiles() {
    let key = Key::new("k", "RS256");
    let builder = Cluster::trusting(&key).roles(&["owner"]).line(Line::default().delegated());
    let cluster = builder
        .policy(&[("profile", "talos"), ("keys", "keys"), ("deny_file", "deny")])
        .preloaded(false)
        .start();
    let token = key.sign(&talos_claims("svc", &[("pg:postgres", "owner")]));
    for (entry, expected) in
        [("identity svc", "token_denied"), ("client svc", "token_denied"), ("client other", ACCEPTED)]
    {
        cluster.write("deny", entry);
        assert_eq!(cluster.outcome("owner", &token), expected, "{entry}");
    }

    // Where the token's kid is ignored, the key that verified it still has a name.
    cluster.set("pg_bearer.profile", "plain_jwt").reload();
    cluster.write("deny", "key k");
    cluster.refuses(
        "alice",
        &key.with_kid("other").sign(&claims(json!({"preferred_username": "alice"}))),
        "token_denied",
    );
}

#[test]
fn an_unreadable_file_never_means_deny_nobody() {
    let (cluster, key) = start(true);
    let outcomes =
        || ["alice", "bob"].map(|sub| cluster.outcome("alice", &key.sign(&claims(json!({"sub": sub})))));
    assert_eq!(outcomes(), ["config_invalid"; 2]);
    cluster.reload();
    assert_eq!(outcomes(), ["config_invalid"; 2]);

    cluster.write("deny", "identity bob");
    cluster.reload();
    assert_eq!(outcomes(), [ACCEPTED, "token_denied"]);

    let faults: [&dyn Fn(); 5] = [
        &|| cluster.chmod("deny", 0o000),
        &|| cluster.remove("deny"),
        &|| _ = cluster.write("deny", "identity carol\nuser dave"),
        &|| _ = cluster.write("deny", "identity"),
        &|| _ = cluster.set("pg_bearer.deny_file", "elsewhere"),
    ];
    for fault in faults {
        fault();
        assert_mentions(&cluster.reload(), &["WARNING:  pg_bearer found a problem", "last good"]);
        assert_eq!(outcomes(), [ACCEPTED, "token_denied"]);
    }

    cluster.restart();
    assert_eq!(outcomes(), ["config_invalid"; 2]);
    cluster.write("elsewhere", "");
    cluster.reload();
    assert_eq!(outcomes(), [ACCEPTED; 2]);
}

#[test]
fn without_preloading_an_unreadable_file_refuses_everyone() {
    let (cluster, key) = start(false);
    let token = key.sign(&claims(json!({})));
    cluster.write("deny", "identity bob");
    cluster.admits("alice", &token);
    cluster.chmod("deny", 0o000);
    assert_mentions(&cluster.refuses("alice", &token, "config_invalid"), &["deny", "Permission denied"]);
}

#[test]
fn a_new_entry_applies_even_while_a_setting_is_broken() {
    let (cluster, key) = start(true);
    cluster.write("deny", "");
    cluster.reload();
    cluster.write("deny", "identity bob");
    cluster.set("pg_bearer.clock_skew", "soon").reload();
    cluster.admits("alice", &key.sign(&claims(json!({}))));
    cluster.refuses("alice", &key.sign(&claims(json!({"sub": "bob"}))), "token_denied");
}

#[test]
fn a_list_of_100000_entries_is_read_to_its_end() {
    let (cluster, key) = start(true);
    cluster.write("deny", (0..100_000).map(|n| format!("token t{n}\n")).collect::<String>());
    cluster.reload();
    let outcomes = [0, 50_000, 99_999, 100_000]
        .map(|n| cluster.outcome("alice", &key.sign(&claims(json!({"jti": format!("t{n}")})))));
    assert_eq!(outcomes, ["token_denied", "token_denied", "token_denied", ACCEPTED]);
}
