//! Who may issue, list and revoke whose tokens.

use crate::*;

#[test]
fn nothing_is_allowed_until_it_is_granted() {
    let cluster = empty().roles(&["alice"]).sql("ALTER ROLE alice CREATEROLE").start();
    let mut alice = acting_as(&cluster, "alice");
    for call in [
        "issue_token('alice')",
        "import_token('alice', repeat('a', 64))",
        "revoke_token('x')",
        "revoke_tokens('alice')",
        "create_service_account('x')",
        "tokens()",
        "service_accounts()",
    ] {
        alice.cannot(call, DENIED, "for function");
    }
    assert_eq!(alice.try_sql("TABLE bearer.tokens").unwrap_err().sqlstate, DENIED);
}

#[test]
fn a_person_manages_her_own_tokens_and_no_others() {
    let cluster = staffed().start();
    let (mut alice, bobs) = (acting_as(&cluster, "alice"), acting_as(&cluster, "bob").issue("'bob'"));
    let own = alice.issue("'alice'");
    cluster.admits("alice", &own.text);
    assert_eq!(alice.sql("SELECT token_id, issued_by FROM bearer.tokens"), format!("{}|alice", own.id));
    alice.cannot(&format!("revoke_token('{}')", bobs.id), DENIED, "bob");
    alice.revoke(&own);
    cluster.refuses("alice", &own.text, "token_revoked");
    cluster.admits("bob", &bobs.text);
}

/// PostgreSQL's own `ALTER ROLE` is the yardstick.
#[test]
fn managing_anothers_tokens_needs_what_setting_its_password_needs() {
    let cluster = staffed().sql("CREATE ROLE team").start();
    let mut admin = cluster.admin("postgres");
    let token = admin.issue("'bob'");
    let (createrole, admin_option) = ("ALTER ROLE alice CREATEROLE", "GRANT bob TO alice WITH ADMIN OPTION");
    let by_team = "GRANT bob TO team WITH ADMIN OPTION; GRANT team TO alice";
    let rows = [
        (String::new(), false),
        (createrole.into(), false),
        (admin_option.into(), false),
        (format!("{createrole}; GRANT bob TO alice"), false),
        (format!("{createrole}; GRANT alice TO bob WITH ADMIN OPTION"), false),
        (format!("{createrole}; {admin_option}"), true),
        (format!("{createrole}; {admin_option}, INHERIT FALSE, SET FALSE"), true),
        (format!("{createrole}; {by_team}"), true),
        (format!("{createrole}; {by_team} WITH INHERIT FALSE"), true),
        (format!("{createrole}; GRANT bob TO team; GRANT team TO alice WITH ADMIN OPTION"), false),
        (format!("ALTER ROLE team CREATEROLE; {by_team}"), false),
        (format!("{createrole}; {admin_option}; ALTER ROLE bob REPLICATION BYPASSRLS"), true),
        (format!("{createrole}; {admin_option}; ALTER ROLE bob SUPERUSER"), false),
        ("GRANT pg_write_all_data, pg_signal_backend TO alice".into(), false),
        ("ALTER ROLE alice SUPERUSER".into(), true),
    ];
    let statements = [
        "ALTER ROLE bob PASSWORD NULL".to_owned(),
        "SELECT bearer.issue_token('bob')".to_owned(),
        "SELECT bearer.import_token('bob', repeat('a', 64))".to_owned(),
        "SELECT bearer.revoke_tokens('bob')".to_owned(),
        format!("SELECT bearer.revoke_token('{}')", token.id),
    ];
    for (grants, allowed) in rows {
        admin.sql(&format!("BEGIN; {grants}; SET LOCAL SESSION AUTHORIZATION alice; SAVEPOINT s"));
        assert_eq!(admin.column("role", &token) == "bob", allowed, "listing after {grants:?}");
        for sql in &statements {
            let sqlstate = admin.try_sql(sql).err().map(|error| error.sqlstate);
            assert_eq!(sqlstate.as_deref(), (!allowed).then_some(DENIED), "{sql} after {grants:?}");
            admin.sql("ROLLBACK TO s");
        }
        admin.sql("ROLLBACK");
    }
}

#[test]
fn set_role_gives_no_tokens() {
    let cluster = staffed().sql("GRANT bob TO alice").start();
    let mut alice = acting_as(&cluster, "alice");
    alice.sql("SET ROLE bob");
    for call in ["issue_token('bob')", "revoke_tokens('bob')", "issue_token('alice')"] {
        alice.cannot(call, DENIED, "manage the tokens");
    }
}

#[test]
fn code_that_runs_as_another_role_gets_no_token_of_its_caller() {
    let cluster = staffed().sql("GRANT CREATE ON SCHEMA public TO bob").start();
    acting_as(&cluster, "bob").sql(
        "CREATE FUNCTION issue_for(name text) RETURNS text SECURITY DEFINER
         RETURN (SELECT token FROM bearer.issue_token(name))",
    );
    for (mut caller, role) in
        [(acting_as(&cluster, "alice"), "alice"), (cluster.admin("postgres"), "postgres")]
    {
        assert_eq!(caller.try_sql(&format!("SELECT issue_for('{role}')")).unwrap_err().sqlstate, DENIED);
    }
}

#[test]
fn a_refused_caller_holds_no_lock() {
    let cluster = staffed().start();
    let mut admin = cluster.admin("postgres");
    admin.sql("BEGIN");
    let token = admin.issue("'bob'");
    admin.sql("COMMIT; BEGIN");
    admin.issue("'bob'");
    // With the label locked, a caller who went for the lock first would time out.
    let mut alice = acting_as(&cluster, "alice");
    alice.sql("SET lock_timeout = '1s'");
    for call in ["issue_token('bob')", "revoke_tokens('bob')", &format!("revoke_token('{}')", token.id)] {
        alice.cannot(call, DENIED, "bob");
    }
}
