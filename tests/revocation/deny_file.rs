//! Refusing logins by identity, client, token or key.

use pg_test::{ACCEPTED, Cluster, Key, Line, assert_mentions, assert_omits, claims, talos_claims};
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
            (json!({"sub": "Bob"}), "token_denied"),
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
fn an_entry_as_people_paste_it_denies_whom_they_meant() {
    const ADA: &str = "ada@corp.example";
    let (cluster, key) = start(false);
    let token = |identity: &str| key.sign(&claims(json!({"sub": identity})));
    let mut table = cluster.table();
    // What follows "identity", whom it means, and whether that takes a guess.
    for (pasted, meant, is_a_guess) in [
        ("Ada@Corp.example", ADA, false),
        (ADA, "ADA@CORP.EXAMPLE", false),
        ("zoe\u{308}", "zoë", false),
        ("ZOË", "zoe\u{308}", false),
        ("\u{a0}ada@corp.example\u{200b}\u{a0}", ADA, false),
        ("\u{202a}ada@corp.example\u{202c}", ADA, false),
        ("\u{ff41}da@corp.example", ADA, false),
        ("o\u{2019}neil\u{2011}ops", "o'neil-ops", false),
        ("oauth:ada@corp.example", ADA, false),
        ("\"pam:ada@corp.example\"", ADA, false),
        ("<mailto:ada@corp.example>", ADA, false),
        ("[ada@corp.example](mailto:ada@corp.example)", ADA, false),
        ("ada@corp.example.", ADA, false),
        ("ada@corp.example,", ADA, false),
        ("`ada`", "ada", false),
        ("\u{ab}ada\u{bb}", "ada", false),
        ("{6CD55704-0000}", "6cd55704-0000", false),
        ("auth0%7C123", "auth0|123", false),
        (r"CORP\\ada", r"CORP\ada", false),
        ("ada_x.example#EXT#@corp.example", "ada_x.example#EXT#@corp.example", false),
        ("\"Lin, Ada\"", "Lin, Ada", false),
        ("ada, bob", "ada", true),
        ("ada; bob", "bob", true),
        ("ada\u{ff0c}bob", "bob", true),
        ("ada\tleft in May", "ada", true),
        ("Ada Lin <ada@corp.example>", ADA, true),
        ("4711 | oauth:ada | billing", "ada", true),
    ] {
        cluster.write("deny", format!("identity {pasted}\n"));
        table.row(pasted, "alice", &token(meant), "token_denied");
        table.row(format!("{pasted}, for another"), "alice", &token(&format!("x{meant}")), ACCEPTED);
        let findings = cluster.findings().join("\n");
        assert_eq!(
            findings.contains("line 1 may hold more than one value"),
            is_a_guess,
            "{pasted}: {findings}"
        );
    }
}

#[test]
fn an_entry_that_cannot_deny_what_it_means_is_named_by_the_log_and_the_check() {
    let (cluster, key) = start(true);
    let token = key.sign(&claims(json!({})));
    for (entry, severity, cause) in [
        ("identity ada bob", "warning", "may hold more than one value"),
        ("identity ada#left", "warning", "may hold more than one value"),
        ("identity \u{1b}[31mada\u{1b}[0m", "warning", "holds a control character"),
        ("identity *@corp.example", "warning", "holds \"*\""),
        ("token 4f1c2a9e\u{2026}", "warning", "holds a value that seems cut short"),
        (&format!("token {token}"), "warning", "holds a whole token"),
        ("ada@corp.example", "error", "is not an entry"),
        ("identity: ada", "error", "is not an entry"),
        ("identity=\"ada\" method=oauth", "error", "is not an entry"),
        ("identity \u{201c}ada\u{201d}", "error", "is not an entry"),
        ("identity \"ada\", \"bob\"", "error", "is not an entry"),
    ] {
        cluster.write("deny", format!("# Leavers\n{entry}\n"));
        let cause = format!("line 2 {cause}");
        cluster.assert_finds(severity, &["deny file", &cause]);
        assert_mentions(&cluster.reload(), &["WARNING", &cause]);
    }
    assert_omits(&(cluster.log() + &cluster.findings().concat()), &[token.rsplit('.').next().unwrap()]);
}

#[test]
fn a_file_that_loses_its_entries_denies_nobody_and_says_so() {
    let (cluster, key) = start(true);
    let (bob, whole) =
        (key.sign(&claims(json!({"sub": "bob"}))), "token a\ntoken b\ntoken c\nidentity bob\n");
    for (left, warning) in [
        ("", Some("is empty, and has lost 4 of its 4 entries")),
        ("# Exported today\n\n", Some("is empty, and has lost 4 of its 4 entries")),
        ("token a\n", Some("has lost 3 of its 4 entries")),
        ("token a\ntoken b\ntoken c\n", None),
    ] {
        cluster.write("deny", whole);
        cluster.reload();
        cluster.refuses("alice", &bob, "token_denied");
        cluster.write("deny", left);
        let (before, log) = (cluster.findings().concat(), cluster.reload());
        for text in [before, log] {
            match warning {
                Some(warning) => assert_mentions(&text, &[warning]),
                None => assert_omits(&text, &["has lost"]),
            }
        }
        cluster.admits("alice", &bob);
        assert_omits(&cluster.reload(), &["has lost"]);
    }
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
