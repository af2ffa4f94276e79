//! Where ending access meets a rename, a lock or a stranger's grant. The model takes these at random.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use pg_test::{
    Cluster, Credential, Key, Line, Login, Route, Session, assert_end, assert_stay, claims, issuer, offline,
    wait_until,
};
use serde_json::json;

fn start() -> (Cluster, Key) {
    let key = Key::new("k", "EdDSA");
    let builder = Cluster::trusting(&key)
        .policy(&offline(&[("issued_tokens", "on"), ("deny_file", "deny")]))
        .file("deny", "");
    let builder =
        builder.hba("host all all 127.0.0.9/32 trust").line(Line::default().delegated()).mount_pam_folder();
    let grants = "GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA bearer TO PUBLIC; GRANT SELECT ON ALL TABLES IN SCHEMA bearer TO PUBLIC";
    (builder.set("max_connections", "150").sql(grants).start(), key)
}

fn issue(cluster: &Cluster, role: &str) -> String {
    cluster.sql(&format!("SELECT token FROM bearer.issue_token('{role}')"))
}

fn trusted(cluster: &Cluster, role: &str) -> Session {
    cluster.connect(Login::from(role).address([127, 0, 0, 9].into()), Credential::None).unwrap()
}

fn link_alice(cluster: &Cluster) {
    cluster.sql(&format!("SELECT bearer.link_role('alice', '{}', 'alice')", issuer()));
}

#[test]
fn a_deny_entry_for_the_new_name_reaches_a_renamed_roles_sessions() {
    let (cluster, key) = start();
    cluster.sql("SELECT bearer.create_service_account('deputy', 'alice')");
    let tokens = [
        ("alice", issue(&cluster, "alice")),
        ("deputy", issue(&cluster, "deputy")),
        ("alice", key.sign(&claims(json!({})))),
    ];
    let mut open: Vec<_> = Route::BOTH
        .iter()
        .flat_map(|route| tokens.each_ref().map(|(role, token)| cluster.login(*route, *role, token).unwrap()))
        .collect();
    cluster.sql("ALTER ROLE alice RENAME TO alicia");
    assert_stay(&mut open);
    cluster.write("deny", "identity alicia");
    cluster.reload();
    assert_end(&cluster, open, "token_denied");
    cluster.refuses("alicia", &tokens[0].1, "token_denied");
    cluster.refuses("deputy", &tokens[1].1, "token_denied");
}

#[test]
fn no_rename_ends_a_session() {
    let (cluster, _) = start();
    cluster.sql("SELECT bearer.create_service_account('deputy', 'alice')");
    let tokens = ["alice", "deputy"].map(|role| (role, issue(&cluster, role)));
    let mut open: Vec<_> = tokens
        .iter()
        .cycle()
        .take(80)
        .map(|(role, token)| cluster.login(Route::OAuth, *role, token).unwrap())
        .collect();
    let mut admin = cluster.admin("postgres");
    for _ in 0..1000 {
        admin.sql("ALTER ROLE alice RENAME TO other");
        admin.sql("ALTER ROLE other RENAME TO alice");
        thread::sleep(Duration::from_millis(2));
    }
    assert_stay(&mut open);
}

/// Runs `work` while this many clients of `token` each run `statement` in a transaction, and reconnect.
fn while_clients_hold(
    cluster: &Cluster,
    count: usize,
    token: &str,
    statement: &str,
    work: impl FnOnce() -> bool,
) {
    let is_done = AtomicBool::new(false);
    let has_worked = thread::scope(|scope| {
        for _ in 0..count {
            scope.spawn(|| {
                while let Some(mut session) = (!is_done.load(SeqCst))
                    .then(|| cluster.login(Route::OAuth, "alice", token).ok())
                    .flatten()
                {
                    session.start(&format!("BEGIN; {statement}"));
                    session.ends_within(Duration::from_secs(30));
                }
            });
        }
        let in_transaction = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'alice' AND (wait_event_type = 'Lock' OR state ~ 'in trans')";
        wait_until("the clients hold on", || cluster.sql(in_transaction) == count.to_string());
        let has_worked = work();
        is_done.store(true, SeqCst);
        has_worked
    });
    assert!(has_worked, "{statement} held the change up");
}

#[test]
fn a_crowd_of_sessions_cannot_hold_up_its_own_end() {
    let (cluster, _) = start();
    let run = |sql: &str| cluster.try_sql(&format!("SET statement_timeout = '20s'; {sql}")).is_ok();
    while_clients_hold(&cluster, 40, &issue(&cluster, "alice"), "SELECT bearer.issue_token('alice')", || {
        run("SELECT bearer.revoke_tokens('alice')")
    });
    for (statement, change) in [
        ("ALTER ROLE alice PASSWORD 'mine'", "ALTER ROLE alice NOLOGIN"),
        ("ALTER ROLE alice PASSWORD NULL", "ALTER ROLE alice VALID UNTIL 'yesterday'"),
        ("CREATE TEMP TABLE t ()", "DROP ROLE alice"),
    ] {
        cluster.sql("ALTER ROLE alice LOGIN VALID UNTIL 'infinity'");
        while_clients_hold(&cluster, 5, &issue(&cluster, "alice"), statement, || run(change));
    }
}

#[test]
fn a_bystanders_lock_is_waited_for_and_ends_nobody() {
    let (cluster, _) = start();
    let mut open = [cluster.login(Route::OAuth, "alice", &issue(&cluster, "alice")).unwrap()];
    let mut dba = cluster.admin("postgres");
    dba.sql("BEGIN; ALTER ROLE alice CONNECTION LIMIT 5; SELECT bearer.issue_token('alice')");
    for change in ["ALTER ROLE alice NOLOGIN", "SELECT bearer.revoke_tokens('alice')", "DROP ROLE alice"] {
        assert_eq!(
            cluster.try_sql(&format!("SET lock_timeout = '500ms'; {change}")).unwrap_err().sqlstate,
            "55P03"
        );
    }
    // Nor can somebody with no right to the change end them by asking for it.
    cluster.sql("CREATE ROLE mallory LOGIN CREATEROLE");
    assert_eq!(
        trusted(&cluster, "mallory").try_sql("ALTER ROLE alice NOLOGIN").unwrap_err().sqlstate,
        "42501"
    );
    assert_stay(&mut open);
}

#[test]
fn no_session_keeps_a_membership_of_a_managed_role() {
    let (cluster, _) = start();
    link_alice(&cluster);
    cluster.sql("CREATE ROLE staff; CREATE ROLE team IN ROLE staff; CREATE ROLE bob LOGIN; CREATE TABLE t (); GRANT SELECT ON t TO staff");
    let holds = [
        "SET ROLE staff",
        "SELECT set_config('role', 'staff', false); BEGIN; SAVEPOINT s; RESET ROLE",
        "BEGIN; TABLE t",
        "DECLARE c CURSOR WITH HOLD FOR TABLE t",
    ];
    for loss in [
        "REVOKE team FROM alice, bob",
        "REVOKE staff FROM team",
        "REVOKE INHERIT OPTION FOR staff FROM team",
        "DROP ROLE team",
    ] {
        cluster.sql("GRANT staff TO team WITH INHERIT TRUE; GRANT team TO alice, bob");
        let [managed, mut ordinary] = ["alice", "bob"].map(|role| holds.map(|_| trusted(&cluster, role)));
        let mut managed = managed;
        for (session, hold) in managed.iter_mut().zip(holds).chain(ordinary.iter_mut().zip(holds)) {
            session.sql(hold);
        }
        cluster.sql(loss);
        assert_end(&cluster, managed, "role_not_granted");
        assert!(ordinary.iter_mut().all(Session::is_alive));
    }

    // Gained and lost between two rounds of the worker; while a gain alone ends nothing.
    let (mut quick, mut admin) = (trusted(&cluster, "alice"), cluster.admin("postgres"));
    admin.sql("GRANT staff TO alice");
    quick.sql("SET ROLE staff");
    admin.sql("REVOKE staff FROM alice");
    assert_end(&cluster, [quick], "role_not_granted");
    admin.sql("ALTER DATABASE postgres OWNER TO alice");
    let mut gaining = [trusted(&cluster, "alice")];
    admin.sql("GRANT staff TO alice");
    gaining[0].sql("SET ROLE alice; SET ROLE pg_database_owner; SET ROLE staff");
    assert_stay(&mut gaining);
}

#[test]
fn a_linked_roles_valid_until_ends_every_way_in_by_the_clock_alone() {
    let (cluster, key) = start();
    link_alice(&cluster);
    let token = key.sign(&claims(json!({})));
    let open = [trusted(&cluster, "alice"), cluster.login(Route::Password, "alice", &token).unwrap()];
    let soon = cluster.sql("SELECT now() + '1.5 s'");
    cluster.sql(&format!("ALTER ROLE alice VALID UNTIL '{soon}'"));
    cluster.sql(&format!("SELECT pg_sleep_until('{soon}')"));
    assert_end(&cluster, open, "role_disabled");
    cluster.refuses("alice", &token, "role_disabled");
    let refusal =
        cluster.attempt(Login::from("alice").address([127, 0, 0, 9].into()), Credential::None).unwrap_err();
    assert!(
        refusal.log.contains("past its VALID UNTIL") && !refusal.client.error.message.contains("VALID"),
        "{refusal:?}"
    );
}

#[test]
fn an_accounts_owner_is_no_strangers_to_change() {
    let (cluster, _) = start();
    cluster.sql("CREATE ROLE operator LOGIN CREATEROLE; GRANT alice TO operator WITH ADMIN TRUE, INHERIT FALSE, SET FALSE;
        CREATE ROLE mallory LOGIN CREATEROLE; CREATE TABLE t (); GRANT SELECT ON t TO alice");
    trusted(&cluster, "operator").sql("SELECT bearer.create_service_account('deputy', 'alice')");
    let (token, mut mallory) = (issue(&cluster, "deputy"), trusted(&cluster, "mallory"));
    let mut open = [cluster.login(Route::OAuth, "deputy", &token).unwrap()];
    mallory.sql("CREATE ROLE bait LOGIN; SELECT bearer.create_service_account('own', 'bait'); GRANT bait TO deputy WITH SET FALSE");
    assert_eq!(mallory.try_sql("SELECT bearer.revoke_tokens('deputy')").unwrap_err().sqlstate, "42501");
    assert_eq!(mallory.sql("SELECT count(*) FROM bearer.tokens"), "0");
    cluster.sql("DROP OWNED BY operator; DROP ROLE operator");
    assert_eq!(
        cluster.sql("SELECT delegated_from FROM bearer.service_accounts WHERE name = 'deputy'"),
        "alice"
    );
    cluster.admits("deputy", &token);
    open[0].sql("TABLE t");
    assert_stay(&mut open);

    cluster.sql("DROP OWNED BY alice; DROP ROLE alice");
    assert_end(&cluster, open, "role_disabled");
    mallory.sql("CREATE ROLE alice LOGIN; GRANT alice TO deputy WITH SET FALSE");
    cluster.refuses("deputy", &token, "role_disabled");
}

#[test]
fn the_worker_shows_the_start_of_its_round() {
    let (cluster, _) = start();
    cluster.sql("SELECT pg_sleep(0.5)");
    let (mut dba, since) = (cluster.admin("postgres"), cluster.sql("SELECT now()"));
    let mut watcher = cluster.admin("postgres");
    dba.sql("BEGIN; LOCK pg_shseclabel");
    let sql = format!(
        "SELECT xact_start > '{since}' FROM pg_stat_activity WHERE backend_type = 'pg_bearer worker' AND wait_event_type = 'Lock'"
    );
    wait_until("the worker waits in a round", || !watcher.sql(&sql).is_empty());
    assert_eq!(watcher.sql(&sql), "t");
}
