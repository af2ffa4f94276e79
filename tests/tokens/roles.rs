//! Which role and database a valid token opens, on each kind of line.

use pg_test::{ACCEPTED, Cluster, Key, Line, Login, Route, assert_mentions, assert_omits, claims};
use serde_json::{Value, json};

fn start(line: Line) -> (Cluster, impl Fn(Value) -> String) {
    let key = Key::new("k", "ES256");
    let cluster = Cluster::trusting(&key)
        .roles(&["bob", "app", "reader", "writer", "admin"])
        .ident("people alice app\npeople /^(.*)@example\\.org$ \\1\npeople carol +reader")
        .line(line)
        .start();
    (cluster, move |changes| key.sign(&claims(changes)))
}

#[test]
fn without_grants_or_a_map_the_identity_must_be_the_role() {
    let (cluster, token) = start(Line::default());
    let long = "r".repeat(63);
    cluster.sql(&format!("CREATE ROLE {long} LOGIN; CREATE ROLE disabled NOLOGIN"));
    for line in [Line::default(), Line::default().delegated()] {
        cluster.lines([line]).reload();
        let mut table = cluster.table();
        for (identity, role, expected) in [
            ("alice", "alice", ACCEPTED),
            ("alice", "bob", "identity_mismatch"),
            ("Alice", "alice", "identity_mismatch"),
            ("alice ", "alice", "identity_mismatch"),
            (&long, &long, ACCEPTED),
            (&format!("{long}x"), &long, "identity_mismatch"),
            ("nobody", "nobody", "role_unknown"),
            ("disabled", "disabled", "role_disabled"),
        ] {
            table.row(format!("{identity} as {role}"), role, &token(json!({"sub": identity})), expected);
        }
    }
}

#[test]
fn a_user_map_translates_identities() {
    let (cluster, token) = start(Line::default().map("people"));
    cluster.sql("GRANT reader TO writer");
    let mut table = cluster.table();
    for (identity, role, expected) in [
        ("alice", "app", ACCEPTED),
        ("alice", "alice", "identity_mismatch"),
        ("bob", "app", "identity_mismatch"),
        ("bob@example.org", "bob", ACCEPTED),
        ("bob@example.org", "alice", "identity_mismatch"),
        ("bob@example.org.test", "bob", "identity_mismatch"),
        ("carol", "writer", ACCEPTED),
        ("carol", "admin", "identity_mismatch"),
    ] {
        table.row(format!("{identity} as {role}"), role, &token(json!({"sub": identity})), expected);
    }
    assert_eq!(cluster.admits("app", &token(json!({}))), "alice");
}

#[test]
fn grants_are_a_string_an_array_or_an_objects_keys() {
    let (cluster, token) = start(Line::default().delegated());
    cluster.reload_with(&[("roles_claim", "roles")]);
    let mut table = cluster.table();
    for (roles, expected) in [
        (json!("reader"), ACCEPTED),
        (json!(["writer", "reader"]), ACCEPTED),
        (json!({"reader": {"org": "1"}}), ACCEPTED),
        (json!("writer"), "role_not_granted"),
        (json!("readers"), "role_not_granted"),
        (json!("READER"), "role_not_granted"),
        (json!("*"), "role_not_granted"),
        (json!({"writer": "reader"}), "role_not_granted"),
        (json!([]), "role_not_granted"),
        (json!(null), "role_not_granted"),
    ] {
        table.row(&roles, "reader", &token(json!({"roles": roles})), expected);
    }
    table.row("one's own name is no grant", "alice", &token(json!({"roles": "reader"})), "role_not_granted");
    assert_eq!(cluster.admits("reader", &token(json!({"roles": "reader"}))), "alice");

    cluster.reload_with(&[("roles_claim", "/realm_access/roles")]);
    for roles in [["reader", "writer"], ["writer", "reader"]] {
        for (role, expected) in [("reader", ACCEPTED), ("writer", ACCEPTED), ("admin", "role_not_granted")] {
            table.row(
                format!("{role} of {roles:?}"),
                role,
                &token(json!({"realm_access": {"roles": roles}})),
                expected,
            );
        }
    }
    cluster.reload_with(&[("roles_claim", "https://example.org/role")]);
    table.row(
        "a claim named by a URL",
        "reader",
        &token(json!({"https://example.org/role": "reader"})),
        ACCEPTED,
    );
    table.row("another claim", "reader", &token(json!({"role": "reader"})), "role_not_granted");
}

#[test]
fn role_map_and_role_order_turn_grants_into_roles() {
    let (cluster, token) = start(Line::default().delegated());
    let check = |settings: &[(&str, &str)], rows: &[(&str, &str, &str)]| {
        cluster.reload_with(&[&[("roles_claim", "groups")], settings].concat());
        let mut table = cluster.table();
        for &(grant, role, expected) in rows {
            table.row(format!("{grant} as {role}"), role, &token(json!({"groups": [grant]})), expected);
        }
    };
    check(
        &[("role_map", r#"staff=reader, staff=app, "DB Admins"=admin, ops=admin"#)],
        &[
            ("staff", "reader", ACCEPTED),
            ("staff", "app", ACCEPTED),
            ("staff", "admin", "role_not_granted"),
            ("DB Admins", "admin", ACCEPTED),
            ("ops", "admin", ACCEPTED),
            ("DB", "admin", "role_not_granted"),
            ("reader", "reader", "role_not_granted"),
            ("writer", "writer", "role_not_granted"),
        ],
    );
    check(
        &[("role_order", "admin, writer, reader")],
        &[
            ("admin", "reader", ACCEPTED),
            ("writer", "writer", ACCEPTED),
            ("writer", "reader", ACCEPTED),
            ("writer", "admin", "role_not_granted"),
            ("admin", "app", "role_not_granted"),
            ("app", "app", ACCEPTED),
            ("app", "reader", "role_not_granted"),
        ],
    );
    check(
        &[("role_order", "gold, silver"), ("role_map", "gold=writer, silver=reader")],
        &[("gold", "reader", ACCEPTED), ("silver", "writer", "role_not_granted")],
    );
}

#[test]
fn the_database_placeholder_stands_for_the_requested_database() {
    let (cluster, token) = start(Line::default().delegated());
    cluster.sql("CREATE ROLE postgres_rw LOGIN; CREATE ROLE template1_rw LOGIN");
    cluster.reload_with(&[("roles_claim", "groups"), ("role_map", "{database}:write={database}_rw")]);
    let mut table = cluster.table();
    for (grant, role, database, expected) in [
        ("postgres:write", "postgres_rw", "postgres", ACCEPTED),
        ("template1:write", "template1_rw", "template1", ACCEPTED),
        ("postgres:write", "postgres_rw", "template1", "role_not_granted"),
        ("postgres:write", "template1_rw", "template1", "role_not_granted"),
        ("postgres:write", "template1_rw", "postgres", "role_not_granted"),
        ("{database}:write", "postgres_rw", "postgres", "role_not_granted"),
    ] {
        table.row(
            format!("{grant} as {role} on {database}"),
            (role, database),
            &token(json!({"groups": grant})),
            expected,
        );
    }
}

#[test]
fn without_delegation_both_the_grant_and_the_map_must_agree() {
    let (cluster, token) = start(Line::default().map("people"));
    cluster.reload_with(&[("roles_claim", "roles")]);
    cluster.admits("app", &token(json!({"roles": "app"})));
    cluster.refuses("app", &token(json!({"roles": "reader"})), "role_not_granted");
    cluster.refuses("reader", &token(json!({"roles": "reader"})), "identity_mismatch");

    // A password line without a map counts as delegated, so this holds for the oauth line alone.
    cluster.lines([Line::default()]).reload();
    let login = |role, grant: &str| cluster.login(Route::OAuth, role, &token(json!({"roles": grant})));
    assert_eq!(login("alice", "alice").unwrap().sql("SELECT system_user"), "oauth:alice");
    assert_eq!(login("alice", "reader").unwrap_err().code, "role_not_granted");
    assert_eq!(login("reader", "reader").unwrap_err().code, "identity_mismatch");
}

#[test]
fn a_superuser_or_a_way_to_one_needs_allow_superuser() {
    let (cluster, token) = start(Line::default().delegated());
    cluster.sql(
        "ALTER ROLE admin SUPERUSER; GRANT admin TO writer; GRANT writer TO app WITH INHERIT FALSE;
         GRANT admin TO reader WITH SET FALSE, INHERIT FALSE",
    );
    let mut table = cluster.table();
    for (setting, guarded) in
        [("", "superuser_not_allowed"), ("on", ACCEPTED), ("off", "superuser_not_allowed")]
    {
        cluster.reload_with(&[("roles_claim", "roles"), ("allow_superuser", setting)]);
        for (role, expected) in [
            ("admin", guarded),
            ("writer", guarded),
            ("app", guarded),
            ("reader", ACCEPTED),
            ("bob", ACCEPTED),
        ] {
            table.row(format!("{role} with {setting:?}"), role, &token(json!({"roles": role})), expected);
        }
    }
    cluster.reload_with(&[]);
    let token = token(json!({"sub": "admin"}));
    assert_mentions(&cluster.refuses("admin", &token, "superuser_not_allowed"), &["allow_superuser"]);

    // On a plain oauth line PostgreSQL decides; on its password twin pg_bearer still does.
    cluster.lines([Line::default()]).reload();
    assert_eq!(cluster.login(Route::OAuth, "admin", &token).unwrap().sql("SHOW is_superuser"), "on");
    assert_eq!(cluster.login(Route::Password, "admin", &token).unwrap_err().code, "superuser_not_allowed");
}

#[test]
fn an_anonymous_login_reports_no_identity() {
    let (cluster, token) = start(Line::default().delegated());
    cluster.set("log_connections", "authentication");
    cluster.reload_with(&[("roles_claim", "roles"), ("anonymous", "on")]);
    let mark = cluster.mark();
    for changes in [json!({"sub": "carol", "roles": "reader"}), json!({"sub": null, "roles": "reader"})] {
        let mut session = cluster.login(Route::OAuth, "reader", &token(changes)).unwrap();
        assert_eq!(session.sql("SELECT system_user IS NULL, current_user"), "t|reader");
    }
    let named = token(json!({"sub": "carol", "roles": "reader"}));
    let _session = cluster.login(Route::OAuth, "reader", &named).unwrap();
    assert_eq!(cluster.sql("SELECT DISTINCT role, identity FROM bearer.sessions"), "reader|");
    assert_eq!(cluster.login(Route::OAuth, "writer", &named).unwrap_err().code, "role_not_granted");
    // PostgreSQL always gives a PAM login an identity.
    assert_eq!(cluster.login(Route::Password, "reader", &named).unwrap_err().code, "config_invalid");
    assert_omits(&cluster.log_since(mark), &["carol"]);

    cluster.lines([Line::default().map("people")]).reload();
    cluster.refuses("app", &token(json!({"roles": "app"})), "config_invalid");
}

#[test]
fn databases_limits_what_tokens_open() {
    let (cluster, token) = start(Line::default().databases("all,replication"));
    cluster.sql("ALTER ROLE alice REPLICATION");
    let token = token(json!({}));
    let logical = |database| Login::new("alice", database).parameter("replication", "database");
    cluster.admits(("alice", "template1"), &token);
    assert_eq!(cluster.outcome(Login::replication("alice"), &token), ACCEPTED);

    cluster.reload_with(&[("databases", "billing, postgres")]);
    let mut table = cluster.table();
    table.row("listed", ("alice", "postgres"), &token, ACCEPTED);
    table.row("unlisted", ("alice", "template1"), &token, "database_not_allowed");
    table.row("in other letters", ("alice", "Postgres"), &token, "database_not_allowed");
    table.row("logical replication, listed", logical("postgres"), &token, ACCEPTED);
    table.row("logical replication, unlisted", logical("template1"), &token, "database_not_allowed");
    table.row("physical replication", Login::replication("alice"), &token, "replication_not_allowed");
}
