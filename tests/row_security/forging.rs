//! Nothing that a session or a file says sets, clears or shows the claims.

use pg_test::{Credential, Login};

use crate::*;

const HIDDEN: &str = "pg_bearer.session_claims";
/// What the parameter would hold for `bob`, as an SQL literal.
const FORGED: &str = r#"E'bob\n{"tenant":"globex"}'"#;
const FORGED_TEXT: &str = "bob\n{\"tenant\":\"globex\"}";
const READERS: &str = "SELECT bearer.identity(), bearer.claim('tenant'), bearer.claims() ->> 'tenant'";

fn attempts() -> Vec<String> {
    let function = "CREATE FUNCTION pg_temp.f() RETURNS text LANGUAGE sql";
    vec![
        format!("SET {HIDDEN} = {FORGED}"),
        format!("SET LOCAL {HIDDEN} = {FORGED}"),
        format!("SET \"PG_BEARER\".\"Session_Claims\" = {FORGED}"),
        format!("SELECT set_config('{HIDDEN}', {FORGED}, false)"),
        format!("SELECT set_config('{HIDDEN}', NULL, true)"),
        format!("SET {HIDDEN} TO DEFAULT"),
        format!("RESET {HIDDEN}"),
        format!("{function} SET {HIDDEN} = {FORGED} RETURN bearer.identity(); SELECT pg_temp.f()"),
        format!("{function} SET {HIDDEN} FROM CURRENT RETURN bearer.identity(); SELECT pg_temp.f()"),
        format!("ALTER ROLE alice SET {HIDDEN} = {FORGED}"),
        format!("ALTER DATABASE postgres SET {HIDDEN} = {FORGED}"),
        format!("ALTER SYSTEM SET {HIDDEN} = {FORGED}"),
    ]
}

#[test]
fn no_statement_sets_or_clears_them_even_a_superusers() {
    for site in Site::preloaded_and_not(|builder| builder.sql("GRANT bob TO alice")) {
        let rights =
            ["SELECT", &format!("GRANT ALL ON PARAMETER {HIDDEN} TO alice"), "ALTER ROLE alice SUPERUSER"];
        let mut sessions = Route::BOTH.map(|route| site.alice(route));
        for right in rights {
            site.cluster.sql(right);
            for session in &mut sessions {
                for attempt in attempts() {
                    assert!(session.try_sql(&attempt).is_err(), "after {right}: {attempt}");
                    assert_eq!(session.sql(READERS), "alice|acme|acme", "after {attempt}");
                }
                for harmless in ["RESET ALL", "SET ROLE bob", "SET request.jwt.claims = '{}'", "DISCARD ALL"]
                {
                    session.sql(harmless);
                    assert_eq!(session.sql(READERS), "alice|acme|acme", "after {harmless}");
                }
                let inside = format!("BEGIN; {}; RESET ALL; SET ROLE bob", site.using(BOB));
                session.sql(&inside);
                assert_eq!(session.sql(STATE), BOB);
                session.sql("ROLLBACK");
            }
        }
        sessions[0].sql("SET SESSION AUTHORIZATION bob");
        assert_eq!(sessions[0].sql(STATE), ALICE);
    }
}

#[test]
fn a_value_set_before_the_library_loads_is_dropped() {
    let site = Site::start(|builder| builder.preloaded(false));
    for attempt in attempts() {
        let mut admin = site.cluster.admin("postgres");
        if !attempt.starts_with("ALTER SYSTEM") {
            admin.sql("BEGIN");
        }
        let printed = admin.try_sql(&attempt).unwrap_or_default();
        assert_ne!(printed, "bob", "{attempt}");
        assert_eq!(admin.try_sql(READERS).unwrap_or("||".into()), "||", "{attempt}");
        admin.sql("ROLLBACK");
        assert_eq!(admin.sql(READERS), "||", "{attempt}");
    }
    // Here a parallel worker is the first to load it.
    let mut admin = site.cluster.admin("postgres");
    admin.sql(&format!(
        "CREATE FUNCTION tenant() RETURNS text LANGUAGE plpgsql PARALLEL SAFE AS 'BEGIN RETURN bearer.claim(''tenant''); END';
         SET {HIDDEN} = {FORGED}; SET debug_parallel_query = on"
    ));
    assert_eq!(admin.sql("SELECT tenant() IS NULL"), "t");
}

#[test]
fn no_startup_option_stored_setting_or_file_sets_them() {
    for site in Site::preloaded_and_not(|builder| builder) {
        let cluster = &site.cluster;
        let oauth = Line::default().oauth_method();
        cluster
            .hba(format!("host all guest 127.0.0.1/32 trust\nhost all alice 127.0.0.1/32 {oauth}"))
            .reload();
        cluster.sql(&format!("CREATE ROLE guest LOGIN; GRANT SET ON PARAMETER {HIDDEN} TO guest, alice"));
        let token = site.token(ALICE);
        let clients = [("guest", Credential::None, NOBODY), ("alice", Credential::Bearer(&token), ALICE)];

        let option = format!("-c {HIDDEN}={}", FORGED_TEXT.replace('\n', "\\\n"));
        for (role, credential, state) in clients {
            for (name, value) in [(HIDDEN, FORGED_TEXT), ("options", &option)] {
                match cluster.connect(Login::from(role).parameter(name, value), credential) {
                    Ok(mut session) => assert_eq!(session.sql(STATE), state),
                    Err(rejection) => assert_mentions(&rejection.error.message, &[HIDDEN]),
                }
            }
        }

        let assert_unchanged = || {
            for (role, credential, state) in clients {
                assert_eq!(cluster.connect(role, credential).unwrap().sql(STATE), state);
            }
        };
        // As ALTER ROLE ALL SET leaves it on a server that has not loaded the library.
        cluster.sql(&format!("INSERT INTO pg_db_role_setting VALUES (0, 0, ARRAY['{HIDDEN}=' || {FORGED}])"));
        assert_unchanged();
        cluster.sql("DELETE FROM pg_db_role_setting");

        let mut open = site.alice(Route::OAuth);
        cluster.set(HIDDEN, FORGED_TEXT).reload();
        assert_unchanged();
        assert_eq!(open.sql(STATE), ALICE);
        cluster.unset(HIDDEN).reload();
        assert_eq!(open.sql(STATE), ALICE);
        cluster.set(HIDDEN, FORGED_TEXT).restart();
        assert_unchanged();
    }
}

#[test]
fn no_other_session_reads_them() {
    for site in Site::preloaded_and_not(|builder| builder) {
        let mut alice = site.alice(Route::OAuth);
        for read in [format!("SHOW {HIDDEN}"), format!("SELECT current_setting('{HIDDEN}')")] {
            assert_eq!(alice.try_sql(&read).unwrap_err().sqlstate, "42501");
        }
        assert_omits(&alice.sql("SHOW ALL; EXPLAIN (SETTINGS, VERBOSE) TABLE invoices"), &["acme", HIDDEN]);
        alice.sql("BEGIN");
        assert_eq!(use_token(&mut alice, &site.token(BOB)), "bob");

        let mut admin = site.cluster.admin("postgres");
        assert_eq!(admin.sql(READERS), "||");
        assert_eq!(admin.sql(&format!("SHOW {HIDDEN}")), "");
        let views = admin.sql("TABLE pg_settings; TABLE pg_stat_activity");
        assert_omits(&views, &["acme", "globex", &site.token(BOB)[..40]]);
        assert_eq!(site.alice(Route::Password).sql(STATE), ALICE);
    }
}
