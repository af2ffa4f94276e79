//! A token from issue to revocation or expiry, and where it is good.

use std::collections::BTreeSet;

use pg_test::{ACCEPTED, Key, Login, assert_omits, claims, offline};
use serde_json::json;

use crate::*;

#[test]
fn a_token_opens_its_own_role_and_no_other() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let (personal, service) = (admin.issue("'alice'"), admin.issue("'bot'"));
    admin.sql("GRANT bob TO alice");
    admin.issue("'bob'");
    assert_eq!(cluster.admits("alice", &personal.text), "alice");
    assert_eq!(cluster.admits("bot", &service.text), "bot");

    let digits = personal.text.strip_prefix("pgb_user_1_").unwrap();
    let last_changed = format!("pgb_user_1_{}{}", &digits[..42], if digits.ends_with('0') { 1 } else { 0 });
    let mut table = cluster.table();
    table.row("a role that hers is a member of", "bob", &personal.text, "token_unknown");
    table.row("no such role", "nobody", &personal.text, "token_unknown");
    table.row("last digit changed", "alice", &last_changed, "token_unknown");
    table.row("other kind", "alice", &format!("pgb_sa_1_{digits}"), "token_unknown");
    table.row("other version", "alice", &format!("pgb_user_2_{digits}"), "token_malformed");
    table.row("a digit short", "alice", &personal.text[..53], "token_malformed");
    table.row("a digit more", "alice", &format!("{}0", personal.text), "token_malformed");
    table.row("its id", "alice", &personal.id, "token_malformed");
    drop(table);
    assert_omits(&cluster.log(), &[&digits[..12], &digits[31..]]);
}

#[test]
fn tokens_are_43_random_base62_digits() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    admin.sql("BEGIN");
    let mut issue = || {
        let token = admin.issue("'bot'");
        admin.revoke(&token);
        token
    };
    let tokens: Vec<_> = (0..200).map(|_| issue()).collect();
    let digits: BTreeSet<_> = tokens.iter().map(|t| t.text.strip_prefix("pgb_sa_1_").unwrap()).collect();
    assert_eq!(digits.len(), 200);
    assert!(digits.iter().all(|text| text.len() == 43 && text.bytes().all(|b| b.is_ascii_alphanumeric())));
    assert_eq!(digits.iter().flat_map(|text| text.bytes()).collect::<BTreeSet<_>>().len(), 62);
    for place in 0..43 {
        assert!(digits.iter().map(|text| text.as_bytes()[place]).collect::<BTreeSet<_>>().len() > 40);
    }
    assert!(tokens.iter().all(|token| !token.text.contains(&token.id)));
}

#[test]
fn the_views_describe_a_token_and_its_sessions() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let name = r#"it's a, "b" | 100% \ é"#;
    let token = admin.issue(&format!("'bot', '90 min', $${name}$$, '{{127.0.0.0/8, ::1}}'"));
    let columns = "role, name, status, issued_by, expires_at - issued_at, allowed_from";
    let expected = format!("bot|{name}|active|postgres|01:30:00|{{127.0.0.0/8,::1/128}}");
    assert_eq!(admin.column(columns, &token), expected);
    assert_eq!(admin.column("now() - issued_at BETWEEN '0' AND '1 min'", &token), "t");
    let plain = admin.issue("'alice'");
    assert_eq!(
        admin.column("expires_at - issued_at, name IS NULL, allowed_from IS NULL", &plain),
        "7 days|t|t"
    );

    let _open = sessions(&cluster, "bot", &token);
    let sql = "SELECT count(*) FROM bearer.sessions JOIN bearer.tokens USING (token_id, role, expires_at)";
    assert_eq!(admin.sql(sql), "2");
}

#[test]
fn a_database_of_another_encoding_lists_and_revokes_them() {
    let cluster = staffed().sql("CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0").start();
    let token = cluster.admin("postgres").issue("'bot', name => 'é日'");
    let mut latin = cluster.admin("latin");
    latin.sql("SET client_encoding = UTF8; CREATE EXTENSION pg_bearer");
    assert_eq!(latin.column("name", &token), r"é\u{65e5}");
    latin.revoke(&token);
    cluster.refuses("bot", &token.text, "token_revoked");
}

#[test]
fn bad_arguments_are_refused_and_change_nothing() {
    let cluster = staffed().set("pg_bearer.issued_max_ttl", "30d").start();
    let (mut admin, before) = (cluster.admin("postgres"), label(&cluster, "bot"));
    for ttl in ["0", "-1 s", "30 days 1 s", "infinity", "-infinity", "170000000 years"] {
        admin.cannot(&format!("issue_token('bot', '{ttl}')"), INVALID, "issued_max_ttl");
    }
    admin.cannot("issue_token('bot', name => repeat('x', 64))", INVALID, "63 bytes");
    admin.cannot(r"issue_token('bot', name => E'a\nb')", INVALID, "control character");
    admin.cannot("issue_token('bot', allowed_from => '{}')", INVALID, "empty");
    admin.cannot("issue_token('bot', allowed_from => '{::1, NULL}')", "22004", "allowed_from");
    admin.cannot("issue_token('bot', NULL)", "22004", "ttl");
    admin.cannot("issue_token('nobody')", "42704", "nobody");
    admin.cannot("revoke_token('nothing')", "42704", "does not exist");
    admin.cannot("revoke_tokens('nobody')", "42704", "nobody");
    for function in ["issue_token", "revoke_token", "revoke_tokens"] {
        admin.cannot(&format!("{function}(NULL)"), "22004", "must not be null");
    }
    admin.sql("BEGIN READ ONLY");
    admin.cannot("issue_token('bot')", "25006", "read-only");
    admin.sql("ROLLBACK");
    assert_eq!(label(&cluster, "bot"), before);
    cluster.admits("bot", &admin.issue("'bot', '30 days', repeat('x', 63)").text);
}

#[test]
fn revocation_holds_from_its_commit_and_ends_that_tokens_sessions() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let (token, sibling) = (admin.issue("'bot'"), admin.issue("'bot'"));
    let (mut doomed, mut spared) = (sessions(&cluster, "bot", &token), sessions(&cluster, "bot", &sibling));
    admin.sql("BEGIN");
    admin.revoke(&token);
    cluster.admits("bot", &token.text);
    assert_stay(&mut doomed);
    doomed[0].start("SELECT pg_sleep(60)");
    doomed[1].sql("BEGIN; SELECT 1");
    admin.sql("COMMIT");
    assert_end(&cluster, doomed, "token_revoked");
    assert_mentions(&cluster.refuses("bot", &token.text, "token_revoked"), &[&token.id]);
    assert_stay(&mut spared);

    admin.revoke(&token);
    assert_eq!(admin.column("status", &token), "revoked");
    cluster.admits("bot", &sibling.text);
}

#[test]
fn revoke_tokens_takes_all_of_one_role() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let [earlier, first, second, other] = ["'bot'", "'bot'", "'bot'", "'bob'"].map(|role| admin.issue(role));
    admin.revoke(&earlier);
    let open = [&first, &second].map(|token| session(&cluster, "bot", token));
    assert_eq!(admin.sql("SELECT bearer.revoke_tokens('bot')"), "2");
    assert_end(&cluster, open, "token_revoked");
    cluster.refuses("bot", &first.text, "token_revoked");
    cluster.refuses("bot", &second.text, "token_revoked");
    cluster.admits("bob", &other.text);
    assert_eq!(admin.sql("SELECT bearer.revoke_tokens('bot'), bearer.revoke_tokens('alice')"), "0|0");
}

#[test]
fn a_rollback_changes_nothing() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let kept = admin.issue("'bot'");
    let (mut open, before) = (sessions(&cluster, "bot", &kept), label(&cluster, "bot"));
    open[0].sql("BEGIN; CREATE TEMP TABLE work ()");
    for (begin, undo) in [("BEGIN", "ROLLBACK"), ("BEGIN; SAVEPOINT s", "ROLLBACK TO s; COMMIT")] {
        admin.sql(begin);
        admin.revoke(&kept);
        let undone = admin.issue("'bot'");
        cluster.refuses("bot", &undone.text, "token_unknown");
        admin.sql(undo);
        cluster.refuses("bot", &undone.text, "token_unknown");
        cluster.admits("bot", &kept.text);
    }
    assert_eq!(label(&cluster, "bot"), before);
    assert_stay(&mut open);
}

#[test]
fn an_expired_token_is_refused_at_once_and_can_still_be_revoked() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let token = admin.issue("'bot', '3 s'");
    let mut open = sessions(&cluster, "bot", &token);
    wait_for_expiry(&cluster, &token);
    cluster.refuses("bot", &token.text, "token_expired");
    assert_stay(&mut open);
    open[0].cannot("issue_token('bot')", DENIED, "revoked or expired");
    assert_eq!(admin.sql("SELECT bearer.revoke_tokens('bot')"), "0");
    assert_end(&cluster, open, "token_revoked");
}

#[test]
fn end_session_at_expiry_applies() {
    let cluster = staffed().set("pg_bearer.end_session_at_expiry", "on").start();
    let token = cluster.admin("postgres").issue("'bot', '3 s'");
    let open = sessions(&cluster, "bot", &token);
    wait_for_expiry(&cluster, &token);
    assert_end(&cluster, open, "token_expired");
}

#[test]
fn a_session_cannot_hold_up_the_revocation_of_its_token() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let stolen = admin.issue("'bot'");
    let mut holder = session(&cluster, "bot", &stolen);
    let child = holder.issue("'bot'");
    let mut waiter = session(&cluster, "bot", &child);
    holder.sql("BEGIN");
    let uncommitted = holder.issue("'bot'");
    waiter.start("BEGIN; SELECT bearer.issue_token('bot')");
    wait_until_blocked(&cluster, &waiter);

    admin.sql("SET lock_timeout = '10s'");
    admin.revoke(&stolen);
    assert_end(&cluster, [holder, waiter], "token_revoked");
    assert_mentions(&cluster.log(), &["held up that change"]);
    cluster.refuses("bot", &stolen.text, "token_revoked");
    cluster.refuses("bot", &child.text, "token_revoked");
    cluster.refuses("bot", &uncommitted.text, "token_unknown");
}

#[test]
fn allowed_from_holds_for_ipv4_and_ipv6() {
    let cluster = staffed().start();
    let (mut admin, mut table) = (cluster.admin("postgres"), cluster.table());
    let rows: [(&str, &[&str], &[&str]); 7] = [
        ("127.0.0.4/30", &["127.0.0.4", "127.0.0.7"], &["127.0.0.3", "127.0.0.8", "::1"]),
        ("::1", &["::1"], &["127.0.0.1"]),
        ("::2/127", &[], &["::1"]),
        ("::/127", &["::1"], &[]),
        ("0.0.0.0/0", &["127.9.9.9"], &["::1"]),
        ("::/0", &["::1"], &["127.0.0.1"]),
        ("2001:db8::/32, ::ffff:10.0.0.0/104, 127.0.0.2, ::1", &["127.0.0.2", "::1"], &["127.0.0.1"]),
    ];
    for (ranges, inside, outside) in rows {
        let token = admin.issue(&format!("'bot', allowed_from => '{{{ranges}}}'"));
        for (addresses, expected) in [(inside, ACCEPTED), (outside, "address_not_allowed")] {
            for address in addresses {
                let login = Login::from("bot").address(address.parse().unwrap());
                table.row(format!("{address} and {ranges}"), login, &token.text, expected);
            }
        }
    }
}

#[test]
fn a_role_that_cannot_log_in_is_refused_and_loses_its_sessions() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let token = admin.issue("'alice'");
    for (lock, unlock) in [("NOLOGIN", "LOGIN"), ("VALID UNTIL 'yesterday'", "VALID UNTIL 'infinity'")] {
        let open = sessions(&cluster, "alice", &token);
        admin.sql(&format!("ALTER ROLE alice {lock}"));
        assert_end(&cluster, open, "role_disabled");
        cluster.refuses("alice", &token.text, "role_disabled");
        admin.sql(&format!("ALTER ROLE alice {unlock}"));
    }
    admin.sql("ALTER ROLE alice VALID UNTIL '-infinity'");
    cluster.refuses("alice", &token.text, "role_disabled");
    admin.sql("ALTER ROLE alice VALID UNTIL '2200-01-01'");

    let open = sessions(&cluster, "alice", &token);
    admin.sql("DROP ROLE alice; CREATE ROLE alice LOGIN");
    assert_end(&cluster, open, "token_revoked");
    cluster.refuses("alice", &token.text, "token_unknown");
}

#[test]
fn beside_a_provider_they_need_the_setting_and_obey_the_lines_limits() {
    let key = Key::new("k1", "ES256");
    let cluster = Cluster::trusting(&key).line(Line::default().scope("db").delegated()).start();
    let mut admin = cluster.admin("postgres");
    let token = admin.issue("'alice'");
    cluster.refuses("alice", &token.text, "token_type_refused");

    cluster.reload_with(&[("issued_tokens", "on"), ("databases", "postgres")]);
    cluster.admits("alice", &token.text);
    cluster.admits("alice", &key.sign(&claims(json!({"scope": "db"}))));
    cluster.refuses(("alice", "template1"), &token.text, "database_not_allowed");
    admin.sql("GRANT postgres TO alice");
    cluster.refuses("alice", &token.text, "superuser_not_allowed");
    cluster.reload_with(&[("issued_tokens", "on"), ("allow_superuser", "on")]);
    cluster.admits("alice", &token.text);

    cluster.policy(&offline(&[("issued_tokens", "on")])).set("shared_preload_libraries", "").restart();
    cluster.refuses("alice", &token.text, "preload_required");
    for call in ["issue_token('alice')", "revoke_tokens('alice')", "create_service_account('x')", "tokens()"]
    {
        cluster.admin("postgres").cannot(call, "55000", "shared_preload_libraries");
    }
}

#[test]
fn they_are_never_sent_to_a_provider() {
    let provider = pg_test::scripted::Issuer::start();
    let cluster = provider.cluster(true, &[("issued_tokens", "on")]).introspecting("online").start();
    provider.server.introspect("", []);
    let token = cluster.admin("postgres").issue("'alice'");
    cluster.admits("alice", &token.text);
    cluster.refuses("bob", &token.text, "token_unknown");
    cluster.refuses("alice", &token.text[..50], "token_malformed");
    cluster.set("pg_bearer.issued_tokens", "off").reload();
    cluster.refuses("alice", &token.text, "token_type_refused");
    assert_eq!(provider.server.count(pg_test::oidc::INTROSPECTION), 0);
    cluster.refuses("alice", "the-providers-own", "token_inactive");
}

#[test]
fn a_session_cannot_hide_from_revocation_by_having_its_token_pruned() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    let token = admin.issue("'bot', '3 s'");
    let open = sessions(&cluster, "bot", &token);
    wait_for_expiry(&cluster, &token);
    admin.sql("BEGIN");
    while !admin.column("status", &token).is_empty() {
        admin.issue("'bot'");
    }
    admin.sql("COMMIT");
    assert_end(&cluster, open, "token_expired");
}
