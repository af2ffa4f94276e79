//! The label as a store: its format, its cap, its guard, and many writers at once.

use std::collections::BTreeMap;
use std::sync::Barrier;
use std::thread;

use pg_test::{ACCEPTED, Login, base64url};

use crate::*;

const MAX_BYTES: usize = 1800;

// Users have labels like these in their clusters and dumps. Never change them: every release must read them.
const V1_ORPHAN: &str = "v1 orphan \
    Plain0000001,sOQT8FqHijOwVjdwmJCNrwsFOPm9RaMdVtRueHSLfIw4,1767225600000,7258118400000,a,,postgres,,, \
    Keyed0000002,hkThoLOrZ5Eeq33RTQZSvxqKvYF4DX3Z4e4qxYUO6Q8g,1767225600000,7258118400000,a,\
    caf%C3%A9%2C%20night,carol|dave,127.0.0.2/32|::1/128,postgres,Plain0000001|Gone00000000 \
    Revoked00003,sMLmXVyGvs8wf0ZoGHhJbzvK5rLYM1IYf1rD4gAPrYl8,1767225600000,7258118400000,r,,postgres,,, \
    Expired00004,sEBRHi7fzyLOnGfnLj7iIdfkyrBUhQ6MeXA_TqA3DzMg,1767225600000,1767225601000,a,,postgres,,, G4ZFP1s2";
const V1_USER: &str = "v1 user \
    Plain0000001,sOQT8FqHijOwVjdwmJCNrwsFOPm9RaMdVtRueHSLfIw4,1767225600000,7258118400000,a,,postgres,,, -pde8eG-";
const V1_DELEGATED: &str = "v1 delegated \
    Plain0000001,sOQT8FqHijOwVjdwmJCNrwsFOPm9RaMdVtRueHSLfIw4,1767225600000,7258118400000,a,,postgres,,, SmT1nU1g";

/// The token of the entry above whose id ends in this digit.
fn frozen(digit: &str) -> String {
    format!("pgb_sa_1_{}", digit.repeat(43))
}

fn relabel(role: &str, label: &str) -> String {
    format!("SECURITY LABEL FOR pg_bearer ON ROLE {role} IS '{label}'")
}

fn with_checksum(body: &str) -> String {
    format!("{body} {}", base64url(&openssl::sha::sha256(body.as_bytes())[..6]))
}

#[test]
fn v1_labels_are_still_read() {
    let builder =
        empty().roles(&["bot", "alice", "deputy"]).file("secrets", "k".repeat(32)).file("denied", "");
    let cluster =
        builder.set("pg_bearer.hmac_secrets_file", "secrets").set("pg_bearer.deny_file", "denied").start();
    let mut admin = cluster.admin("postgres");
    admin.sql(&relabel("bot", V1_ORPHAN));
    let keyed = Token { id: "Keyed0000002".into(), text: frozen("2") };
    assert_eq!(
        admin.column("*", &keyed),
        "Keyed0000002|bot|café, night|active|carol|2026-01-01 00:00:00+00|2200-01-01 00:00:00+00|{127.0.0.2/32,::1/128}"
    );
    admin.sql(&relabel("alice", V1_USER));
    admin.sql(&relabel("deputy", V1_DELEGATED));
    admin.sql("GRANT alice TO deputy");
    assert_eq!(admin.sql("TABLE bearer.service_accounts ORDER BY 1"), "bot|\ndeputy|alice");

    let allowed = |database| Login::new("bot", database).address("::1".parse().unwrap());
    let mut table = cluster.table();
    for role in ["bot", "alice", "deputy"] {
        table.row(role, role, &frozen("1"), ACCEPTED);
    }
    table.row("keyed", allowed("postgres"), &keyed.text, ACCEPTED);
    table.row("other address", "bot", &keyed.text, "address_not_allowed");
    table.row("other database", allowed("template1"), &keyed.text, "database_not_allowed");
    table.row("revoked", "bot", &frozen("3"), "token_revoked");
    table.row("expired", "bot", &frozen("4"), "token_expired");
    cluster.write("denied", "identity dave");
    cluster.reload();
    table.row("second issuer denied", allowed("postgres"), &keyed.text, "token_denied");

    admin.sql("SELECT bearer.revoke_token('Plain0000001')");
    table.row("ancestor revoked", allowed("postgres"), &keyed.text, "token_revoked");
    for role in ["bot", "alice", "deputy"] {
        table.row("every copy is revoked", role, &frozen("1"), "token_revoked");
    }
}

#[test]
fn hand_written_and_oversized_labels_are_rejected() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let (body, _) = V1_USER.rsplit_once(' ').unwrap();
    let edited = |from, to: &str| with_checksum(&body.replace(from, to));
    let of_length = |bytes: usize| edited("postgres", &"p".repeat(bytes + "postgres".len() - V1_USER.len()));
    let rows = [
        ("trusted".to_owned(), "format version"),
        (edited("v1", "v3"), "format version"),
        (body.to_owned(), "checksum"),
        (V1_ORPHAN.replace(",r,", ",a,"), "checksum"),
        (edited("user", "admin"), "malformed"),
        (edited(",a,", ",x,"), "malformed"),
        (edited(",sOQT", ",sOQ"), "malformed"),
        (edited(",,,", ",,"), "malformed"),
        (edited(",,,", ",everywhere,,"), "malformed"),
        (edited("postgres", "é"), "malformed"),
        (edited("postgres", "%00"), "malformed"),
        (of_length(MAX_BYTES + 1), "1800 bytes"),
        (of_length(1 << 20), "1800 bytes"),
    ];
    for (text, cause) in rows {
        let error = admin.try_sql(&relabel("alice", &text)).expect_err(cause);
        assert_mentions(&error.message, &["invalid pg_bearer label", cause]);
    }
    cluster.refuses("alice", &frozen("1"), "token_unknown");
    admin.sql(&relabel("alice", &of_length(MAX_BYTES)));
    cluster.admits("alice", &frozen("1"));
    admin.sql("SELECT bearer.revoke_tokens('alice')");
    cluster.refuses("alice", &frozen("1"), "token_revoked");
}

#[test]
fn only_a_superuser_sets_a_label_and_never_over_another() {
    let cluster = staffed().sql("ALTER ROLE alice CREATEROLE; GRANT bob TO alice WITH ADMIN OPTION").start();
    let (mut admin, mut alice) = (cluster.admin("postgres"), acting_as(&cluster, "alice"));
    let remove = "SECURITY LABEL FOR pg_bearer ON ROLE bob IS NULL";
    for sql in [&relabel("bob", V1_USER), remove] {
        assert_mentions(&alice.try_sql(sql).unwrap_err().message, &["only a superuser"]);
    }
    let on_database = format!("SECURITY LABEL FOR pg_bearer ON DATABASE postgres IS '{V1_USER}'");
    assert_mentions(&admin.try_sql(&on_database).unwrap_err().message, &["only roles"]);

    let (revoked, active) = (admin.issue("'bob'"), admin.issue("'bob'"));
    let older = alice.sql("SELECT label FROM pg_shseclabel WHERE objoid = 'bob'::regrole");
    admin.sql(&relabel("bob", &older));
    admin.revoke(&revoked);
    assert_mentions(&admin.try_sql(&relabel("bob", &older)).unwrap_err().message, &["cannot replace"]);
    cluster.refuses("bob", &revoked.text, "token_revoked");

    let open = sessions(&cluster, "bob", &active);
    admin.sql(remove);
    assert_end(&cluster, open, "token_revoked");
    cluster.refuses("bob", &active.text, "token_unknown");
}

#[test]
fn a_damaged_label_opens_nothing_and_is_not_overwritten() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let (token, other) = (admin.issue("'bot'"), admin.issue("'bob'"));
    admin.sql("UPDATE pg_shseclabel SET label = label || 'x' WHERE objoid = 'bot'::regrole");
    cluster.refuses("bot", &token.text, "token_unknown");
    admin.cannot("issue_token('bot')", "XX001", "checksum");
    admin.revoke(&other);
    cluster.refuses("bob", &other.text, "token_revoked");
}

#[test]
fn past_the_cap_issuing_fails_and_only_finished_tokens_make_room() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    admin.sql(r#"CREATE ROLE "release.manager@example.com" SUPERUSER"#);
    admin.sql(r#"SET SESSION AUTHORIZATION "release.manager@example.com""#);
    let ordinary = |ttl| {
        format!(
            "'bot', '{ttl}', 'nightly deploy to eu-west', '{{127.0.0.0/8, 10.20.0.0/16, 2001:db8:1::/48}}'"
        )
    };
    let expired = admin.issue(&ordinary("1 ms"));
    wait_for_expiry(&cluster, &expired);
    let mut live = Vec::new();
    while admin.column("status", &expired) == "expired" {
        live.push(admin.issue(&ordinary("1 day")));
    }
    assert!(live.len() >= 8, "only {} fit", live.len());
    cluster.refuses("bot", &expired.text, "token_unknown");

    let full = label(&cluster, "bot");
    assert!(full.len() <= MAX_BYTES);
    admin.cannot(&format!("issue_token({})", ordinary("1 day")), INVALID, "no room");
    assert_eq!(label(&cluster, "bot"), full);

    let revoked = live.remove(3);
    admin.revoke(&revoked);
    let many = "ARRAY(SELECT ('10.0.0.0'::inet + n)::cidr FROM generate_series(1, 10000) n)";
    admin.cannot(&format!("issue_token('bot', allowed_from => {many})"), INVALID, "no room");
    cluster.refuses("bot", &revoked.text, "token_revoked");
    live.push(admin.issue(&ordinary("1 day")));
    cluster.refuses("bot", &revoked.text, "token_unknown");
    for token in live {
        cluster.admits("bot", &token.text);
    }
}

#[test]
fn twenty_sessions_at_once_lose_no_change() {
    const LEVELS: [&str; 3] = ["read committed", "repeatable read", "serializable"];
    let (cluster, start) = (staffed().start(), Barrier::new(20));
    let work = &|number: usize| {
        let mut session = cluster.admin("postgres");
        session.sql(&format!("SET default_transaction_isolation = '{}'", LEVELS[number % 3]));
        start.wait();
        // Twenty live tokens would not fit, so half of the sessions revoke before they commit.
        let keeps = number.is_multiple_of(2);
        let mut tokens = Vec::new();
        for _ in 0..10 {
            session.sql("BEGIN; SELECT 1");
            if let Some(last) = tokens.last().filter(|_| keeps) {
                assert_eq!(session.column("status", last), "active");
                session.revoke(last);
            }
            let token = tokens.push_mut(session.issue("'bot'"));
            if !keeps {
                session.revoke(token);
            }
            session.sql("COMMIT");
        }
        (tokens.pop_if(|_| keeps), tokens)
    };
    let (kept, revoked): (Vec<_>, Vec<_>) = thread::scope(|scope| {
        let threads: Vec<_> = (0..20).map(|number| scope.spawn(move || work(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).unzip()
    });

    let kept: BTreeMap<_, _> = kept.into_iter().flatten().map(|token| (token.id, token.text)).collect();
    let active = cluster.sql("SELECT token_id FROM bearer.tokens WHERE status = 'active' ORDER BY 1");
    assert_eq!(Vec::from_iter(active.lines()), Vec::from_iter(kept.keys()));
    assert_eq!(kept.len(), 10);
    for text in kept.values() {
        cluster.admits("bot", text);
    }
    for token in revoked.iter().map(|tokens| tokens.last().unwrap()) {
        assert_mentions("token_revoked token_unknown", &[&cluster.outcome("bot", &token.text)]);
    }
}
