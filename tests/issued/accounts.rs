//! Orphan and delegated service accounts.

use crate::*;

const DELEGATE: &str = "SELECT bearer.create_service_account('deputy', 'alice')";

#[track_caller]
fn assert_reads(sessions: &mut [Session], expected: bool) {
    for session in sessions {
        let sqlstate = session.try_sql("TABLE ledger").err().map(|error| error.sqlstate);
        assert_eq!(sqlstate.as_deref(), (!expected).then_some(DENIED));
    }
}

#[test]
fn an_orphan_has_only_its_own_grants() {
    let cluster = staffed().sql("CREATE TABLE ledger (); GRANT SELECT ON ledger TO alice").start();
    cluster.sql("ALTER ROLE alice CREATEROLE");
    let mut alice = acting_as(&cluster, "alice");
    alice.sql("SELECT bearer.create_service_account('ci')");
    assert_eq!(alice.sql("TABLE bearer.service_accounts"), "ci|");
    let token = alice.issue("'ci'");
    let mut open = sessions(&cluster, "ci", &token);
    assert_reads(&mut open, false);
    cluster.sql("GRANT SELECT ON ledger TO ci; ALTER ROLE alice NOLOGIN");
    assert_reads(&mut open, true);
    cluster.admits("ci", &token.text);
}

#[test]
fn a_delegated_account_gains_and_loses_rights_with_its_owner() {
    let cluster = staffed().sql(DELEGATE).sql("CREATE TABLE ledger (); CREATE ROLE readers").start();
    let mut admin = cluster.admin("postgres");
    assert_eq!(admin.sql("TABLE bearer.service_accounts ORDER BY 1"), "bot|\ndeputy|alice");
    let mut open = sessions(&cluster, "deputy", &admin.issue("'deputy'"));
    assert_reads(&mut open, false);
    admin.sql("GRANT SELECT ON ledger TO readers; GRANT readers TO alice");
    assert_reads(&mut open, true);
    admin.sql("REVOKE readers FROM alice");
    assert_reads(&mut open, false);

    admin.sql("ALTER ROLE alice CREATEROLE; GRANT bob TO alice WITH ADMIN OPTION");
    for sql in ["SET ROLE alice", "SELECT bearer.issue_token('alice')", "SELECT bearer.issue_token('bob')"] {
        assert_eq!(open[0].try_sql(sql).unwrap_err().sqlstate, DENIED, "{sql}");
    }
}

#[test]
fn a_delegated_account_is_refused_once_its_owner_cannot_log_in() {
    let cluster = staffed().sql(DELEGATE).start();
    let mut admin = cluster.admin("postgres");
    let token = admin.issue("'deputy'");
    let rows = [
        ("ALTER ROLE alice NOLOGIN", "ALTER ROLE alice LOGIN"),
        ("ALTER ROLE alice VALID UNTIL 'yesterday'", "ALTER ROLE alice VALID UNTIL 'infinity'"),
        ("REVOKE alice FROM deputy", "GRANT alice TO deputy WITH SET FALSE"),
        ("DROP ROLE alice", "CREATE ROLE alice LOGIN"),
    ];
    for (lock, unlock) in rows {
        let open = sessions(&cluster, "deputy", &token);
        admin.sql(lock);
        assert_end(&cluster, open, "role_disabled");
        cluster.refuses("deputy", &token.text, "role_disabled");
        admin.sql(unlock);
    }
    // The new role of that name is somebody else.
    cluster.refuses("deputy", &token.text, "role_disabled");
}

#[test]
fn creating_an_account_needs_the_rights_to_create_and_grant() {
    let cluster = staffed().start();
    let (mut admin, mut bob) = (cluster.admin("postgres"), acting_as(&cluster, "bob"));
    bob.cannot("create_service_account('x')", DENIED, "create role");
    admin.sql("ALTER ROLE bob CREATEROLE");
    bob.cannot("create_service_account('x', 'alice')", DENIED, "grant role");
    assert_eq!(admin.sql("SELECT to_regrole('x')"), "");
    admin.sql("GRANT alice TO bob WITH ADMIN OPTION");
    bob.sql(DELEGATE);
    cluster.admits("deputy", &bob.issue("'deputy'").text);

    admin.sql("CREATE ROLE dba LOGIN IN ROLE postgres");
    for owner in ["postgres", "dba"] {
        admin.cannot(&format!("create_service_account('x', '{owner}')"), INVALID, "superuser");
    }
    for owner in ["bot", "deputy"] {
        admin.cannot(&format!("create_service_account('x', '{owner}')"), INVALID, "cannot own");
    }
    admin.cannot("create_service_account('x', 'nobody')", "42704", "nobody");
    admin.cannot("create_service_account('alice')", "42710", "already exists");
    for name in ["''", "repeat('x', 64)", r"E'a\nb'"] {
        admin.cannot(&format!("create_service_account({name})"), "42602", "1 to 63 bytes");
    }
    let odd = r#"Ünï" SUPERUSER; --"#;
    admin.sql(&format!("SELECT bearer.create_service_account('{odd}')"));
    assert_eq!(cluster.admits(odd, &admin.issue(&format!("'{odd}'")).text), odd);
}

#[test]
fn an_orphan_cannot_create_a_delegated_account() {
    let cluster = staffed().start();
    cluster.sql("ALTER ROLE bot CREATEROLE; ALTER ROLE bob CREATEROLE; GRANT bob TO bot");
    cluster.sql("GRANT alice TO bot, bob WITH ADMIN OPTION");
    let mut bot = session(&cluster, "bot", &cluster.admin("postgres").issue("'bot'"));
    bot.sql("SELECT bearer.create_service_account('another')");
    for sql in ["RESET ROLE", "SET ROLE bob"] {
        bot.sql(sql);
        bot.cannot("create_service_account('deputy', 'alice')", DENIED, "orphan");
    }
    acting_as(&cluster, "bob").sql(DELEGATE);
}

#[test]
fn whoever_administers_an_owner_may_revoke_but_not_issue_for_its_accounts() {
    let cluster = staffed().sql(DELEGATE).start();
    let (token, mut bob) = (cluster.admin("postgres").issue("'deputy'"), acting_as(&cluster, "bob"));
    bob.cannot("revoke_tokens('deputy')", DENIED, "deputy");
    cluster.sql("ALTER ROLE bob CREATEROLE; GRANT alice TO bob WITH ADMIN OPTION");
    bob.cannot("issue_token('deputy')", DENIED, "deputy");
    assert_eq!(bob.sql("SELECT bearer.revoke_tokens('alice')"), "0");
    assert_eq!(bob.column("status", &token), "active");
    bob.revoke(&token);
    cluster.refuses("deputy", &token.text, "token_revoked");
}
