//! Creating and renaming a person's role.

use std::sync::Barrier;
use std::thread;

use pg_test::{ACCEPTED, Line, Route, assert_mentions, assert_stay, issuer, now};
use serde_json::json;

use crate::*;

#[test]
fn either_route_creates_links_and_grants_before_the_first_statement() {
    let cluster = builder().start();
    for route in Route::BOTH {
        let (name, before, mark) = (route.method(), catalogs(&cluster), cluster.mark());
        let token = token(name, &["read", "unmapped"]);
        let explanation = cluster.explain(name, &token);
        assert_eq!(explanation.outcome(), ACCEPTED);
        let steps: String = explanation.0.iter().map(|step| &*step.detail).collect();
        let changes = format!("create role \"{name}\"; grant \"readers\"");
        assert_mentions(&steps, &[&changes]);
        assert_eq!(catalogs(&cluster), before);

        let sql = "SELECT current_user, system_user, pg_has_role('readers', 'USAGE'), pg_has_role('writers', 'MEMBER')";
        assert_eq!(
            cluster.login(route, name, &token).unwrap().sql(sql),
            format!("{name}|{name}:id-{name}|t|f")
        );
        assert_mentions(
            &cluster.log_since(mark),
            &[&format!("provisioned identity \"id-{name}\""), &changes],
        );
    }
    assert_eq!(people(&cluster), "oauth|id-oauth|login|t\npam|id-pam|login|t");
    assert_eq!(cluster.sql("SELECT DISTINCT issuer FROM bearer.people"), issuer());
    assert_eq!(groups_of(&cluster, "sso"), "readers writers");
    let rights = "SELECT rolsuper OR rolcreaterole OR rolcreatedb OR rolreplication OR rolbypassrls, rolpassword IS NULL
                  FROM pg_authid WHERE rolname = 'pam'";
    assert_eq!(cluster.sql(rights), "f|t");
}

#[test]
fn a_refused_token_or_a_shared_role_creates_nothing() {
    let cluster = builder().databases(&["other"]).start();
    reload_with(&cluster, &[("databases", "postgres")]);
    let (before, mut table) = (catalogs(&cluster), cluster.table());
    let changed = |changes| token_with("ada", &["read"], changes);
    table.row("no groups", "ada", &token("ada", &[]), "role_not_granted");
    table.row("no mapped group", "ada", &token("ada", &["readers"]), "role_not_granted");
    table.row("no claim", "ada", &changed(json!({"groups": null})), "role_not_granted");
    table.row("no name", "ada", &changed(json!({"name": null})), "role_not_granted");
    table.row("a list of names", "ada", &changed(json!({"name": ["ada"]})), "role_not_granted");
    table.row("expired", "ada", &changed(json!({"exp": now() - 3600})), "token_expired");
    table.row("audience", "ada", &changed(json!({"aud": "wiki"})), "audience_mismatch");
    table.row("another name", "grace", &token("ada", &["read"]), "role_not_granted");
    table.row("database", ("ada", "other"), &token("ada", &["read"]), "database_not_allowed");
    table.row("shared", "shared", &token("ada", &["read", "app"]), ACCEPTED);
    assert_eq!(catalogs(&cluster), before);

    cluster.reload_with(&POLICY[..2]);
    cluster.refuses("ada", &token("ada", &["read"]), "role_not_granted");
    assert_eq!(catalogs(&cluster), before);
}

#[test]
fn a_role_is_never_adopted_and_a_newcomer_does_not_get_a_leavers() {
    let cluster = builder().roles(&["grace"]).sql("CREATE ROLE root SUPERUSER LOGIN").start();
    for name in ["grace", "root", "sso"] {
        assert_mentions(&cluster.refuses(name, &token(name, &["read"]), "identity_mismatch"), &["link_role"]);
    }
    cluster.admits("ada", &token("ada", &["read"]));
    let newcomer = token_with("ada", &["write"], json!({"sub": "newcomer"}));
    cluster.refuses("ada", &newcomer, "identity_mismatch");
    cluster.sql("ALTER ROLE ada NOLOGIN");
    cluster.refuses("ada", &newcomer, "identity_mismatch");

    cluster.sql("ALTER ROLE ada RENAME TO ada_left");
    cluster.admits("ada", &newcomer);
    assert_eq!(people(&cluster), "ada|newcomer|login|t\nada_left|id-ada|login|f");
    assert_eq!(groups_of(&cluster, "ada"), "writers");
}

#[test]
fn the_same_id_at_two_issuers_is_two_people() {
    let second = format!("{}/second", issuer());
    let table = |issuer: &str| {
        format!(
            "[issuer.\"{issuer}\"]\nkeys = 'keys'\naudience = ['postgres-api']\nroles_claim = 'groups'\n\
             role_name_claim = 'name'\nprovisioner = 'sso'\n"
        )
    };
    let cluster =
        builder().databases(&["second"]).file("issuers.toml", table(issuer()) + &table(&second)).start();
    let lines = [Line::new(&second).databases("second").delegated(), Line::default().delegated()];
    cluster.policy(&[("issuers_file", "issuers.toml")]).lines(lines).reload();
    let other = |name| token_with(name, &["writers"], json!({"iss": second, "sub": "id-ada"}));

    cluster.admits("ada", &token("ada", &["readers"]));
    let refused = |role, token: &str| {
        for route in Route::BOTH {
            assert_eq!(cluster.login(route, (role, "second"), token).unwrap_err().code, "identity_mismatch");
        }
    };
    refused("ada", &other("ada"));
    cluster.sql("ALTER ROLE ada NOLOGIN");
    for route in Route::BOTH {
        cluster.login(route, ("bea", "second"), &other("bea")).unwrap();
    }
    assert_eq!(people(&cluster), "ada|id-ada|login|f\nbea|id-ada|login|t");
    assert_eq!([groups_of(&cluster, "ada"), groups_of(&cluster, "bea")], ["readers", "writers"]);
}

#[test]
fn a_name_stays_text_or_is_refused() {
    let cluster = builder().start();
    let longest = "n".repeat(63);
    for name in ["x\"; ALTER ROLE sso SUPERUSER; --", "o'hara\\", "%I %s $$", "Zoë 张", "Ada", &longest] {
        cluster.admits(name, &token(name, &["read"]));
        assert_eq!(groups_of(&cluster, name), "readers");
    }
    assert_eq!(cluster.sql("SELECT rolname FROM pg_roles WHERE rolsuper"), "postgres");

    let (before, mut table) = (catalogs(&cluster), cluster.table());
    let reserved = ["pg_ada", "pg_monitor", "public", "PUBLIC", "none", "current_user", "a\nb", " "];
    // A group's name, whether or not its role exists; and a name that differs from Ada's only in case.
    for name in reserved.into_iter().chain(["readers", "shared", "ada"]) {
        table.row(name, name, &token_with(name, &["read"], json!({"sub": "new"})), "name_invalid");
    }
    table.row("too long", &*longest, &token(&format!("{longest}n"), &["read"]), "name_invalid");
    assert_eq!(catalogs(&cluster), before);
    cluster.sql("DROP ROLE auditors");
    table.row("a missing group", "auditors", &token("auditors", &["read"]), "name_invalid");
}

#[test]
fn lowercase_identity_applies_to_the_name_and_the_link() {
    let cluster = builder().start();
    reload_with(&cluster, &[("lowercase_identity", "on")]);
    cluster.refuses("Ada", &token("Ada", &["read"]), "role_not_granted");
    for name in ["Ada", "ADA"] {
        assert_eq!(cluster.admits("ada", &token(name, &["read"])), "id-ada");
    }
    assert_eq!(people(&cluster), "ada|id-ada|login|t");
}

#[test]
fn her_role_is_renamed_when_she_asks_for_a_new_name_that_is_free() {
    let cluster = builder().roles(&["taken"]).start();
    let named = |name, age: i64| token_with(name, &["read"], json!({"sub": "id", "iat": now() - age}));
    let mut open = sessions(&cluster, "ada", &named("ada", 600));
    let oid = cluster.sql("SELECT 'ada'::regrole::oid");

    cluster.admits("ada", &named("bea", 300));
    assert_mentions(
        &cluster.refuses("taken", &named("taken", 300), "identity_mismatch"),
        &["Connect as \"ada\""],
    );
    for route in Route::BOTH {
        let mut session = cluster.login(route, route.method(), &named(route.method(), 0)).unwrap();
        assert_eq!(session.sql("SELECT current_user::regrole::oid"), oid);
    }
    assert_mentions(&cluster.refuses("ada", &named("ada", 600), "identity_mismatch"), &["a newer token"]);
    assert_stay(&mut open);

    cluster.sql("ALTER ROLE pam NOLOGIN");
    cluster.refuses("cleo", &named("cleo", 0), "role_disabled");
    assert_eq!(people(&cluster), "pam|id|login|f");
}

#[test]
fn a_role_that_a_dba_linked_is_renamed_only_if_the_provisioner_administers_it() {
    let cluster = builder().roles(&["legacy"]).start();
    cluster.sql(&format!("SELECT bearer.link_role('legacy', '{}', 'id-ada')", issuer()));
    cluster.refuses("ada", &token("ada", &["read"]), "identity_mismatch");
    cluster.admits("legacy", &token("ada", &["read"]));
    cluster.sql("GRANT legacy TO sso WITH ADMIN TRUE, INHERIT FALSE, SET FALSE");
    cluster.admits("ada", &token("ada", &["read"]));
    assert_eq!(people(&cluster), "ada|id-ada|manual|t");
}

#[test]
fn she_cannot_set_her_own_password() {
    let cluster = builder().roles(&["grace"]).start();
    for mut session in sessions(&cluster, "ada", &token("ada", &["read"])) {
        for target in ["ROLE ada", "USER CURRENT_USER", "ROLE SESSION_USER"] {
            let error = session.try_sql(&format!("ALTER {target} PASSWORD 'mine'")).unwrap_err();
            assert_mentions(&error.to_string(), &["cannot set its own password"]);
        }
        assert_eq!(
            session.try_sql("DO $$ BEGIN ALTER ROLE ada PASSWORD 'mine'; END $$").unwrap_err().sqlstate,
            "42501"
        );
        session.sql("ALTER ROLE ada SET work_mem = '8MB'");
    }
    cluster.sql("ALTER ROLE ada PASSWORD 'given'");
    cluster.sql(&format!("SELECT bearer.link_role('grace', '{}', 'id-grace')", issuer()));
    sessions(&cluster, "grace", &token("grace", &["read"]))[0].sql("ALTER ROLE grace PASSWORD 'mine'");
}

#[test]
fn fifty_first_logins_at_once() {
    let cluster = builder().mount_pam_folder().set("authentication_timeout", "300s").start();
    let (start, mark) = (Barrier::new(50), cluster.mark());
    thread::scope(|scope| {
        for number in 0..50 {
            let (cluster, start) = (&cluster, &start);
            scope.spawn(move || {
                // Twenty are one person. pam_wrapper is not safe for clients that connect at once.
                let name = format!("p{}", number.min(30));
                let route = Route::BOTH[if Cluster::can_mount_pam_folder() { number % 2 } else { 0 }];
                let token = token(&name, &["read", "write"]);
                start.wait();
                let mut session = cluster.login(route, &*name, &token).unwrap();
                assert_eq!(
                    session.sql("SELECT current_user, pg_has_role('writers', 'USAGE')"),
                    format!("{name}|t")
                );
            });
        }
    });
    assert_eq!(people(&cluster).lines().count(), 31);
    assert_eq!(cluster.log_since(mark).matches("create role").count(), 31);
}

#[test]
fn of_several_who_claim_one_name_at_once_one_gets_it() {
    let cluster = builder().start();
    let log_in = |id: usize| {
        let token = token_with("ada", &["read"], json!({"sub": id.to_string()}));
        cluster.login(Route::OAuth, "ada", &token).map(|_| id).map_err(|refusal| refusal.code)
    };
    let outcomes = thread::scope(|scope| {
        [0, 1, 2, 3].map(|id| scope.spawn(move || log_in(id))).map(|t| t.join().unwrap())
    });
    let winners: Vec<_> = outcomes.iter().flatten().collect();
    assert_eq!(winners.len(), 1, "{outcomes:?}");
    assert_eq!(people(&cluster), format!("ada|{}|login|t", winners[0]));
    assert!(
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).all(|code| code == "identity_mismatch")
    );
}

#[test]
fn the_provisioning_database_needs_neither_utf8_nor_the_extension_and_is_not_held_open() {
    let cluster =
        builder().sql("CREATE DATABASE old ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0").start();
    reload_with(&cluster, &[("provisioning_database", "old")]);
    cluster.assert_finds("warning", &["auditors"]);
    cluster.admits("Zoë 张", &token("Zoë 张", &["read"]));
    cluster.admits("张", &token_with("张", &["write"], json!({"sub": "id-Zoë 张"})));
    assert_eq!(people(&cluster), "张|id-Zoë 张|login|t");
    assert_eq!(groups_of(&cluster, "张"), "writers");
    cluster.sql("DROP DATABASE old");
}

#[test]
fn a_name_neither_passes_for_another_nor_breaks_another_databases_dump() {
    let cluster = builder().start();
    for name in ["ada ", "ada\u{200B}"] {
        cluster.refuses(name, &token(name, &["read"]), "name_invalid");
    }
    cluster.sql("CREATE DATABASE japanese ENCODING 'EUC_JP' LOCALE 'C' TEMPLATE template0");
    let euro = token("ada\u{20AC}", &["read"]);
    assert_eq!(cluster.login(Route::OAuth, "ada\u{20AC}", &euro).unwrap_err().code, "provisioning_failed");
    cluster.sql("DROP DATABASE japanese");
    cluster.login(Route::OAuth, "ada\u{20AC}", &euro).unwrap();
}

#[test]
fn a_name_that_is_too_long_serves_once_its_short_form_is_linked() {
    let (cluster, name) = (builder().start(), "a".repeat(72));
    let (short, token) = (&name[..63], token(&name, &["read"]));
    cluster.refuses(short, &token, "name_invalid");
    cluster.sql(&format!(
        "CREATE ROLE {short} LOGIN; SELECT bearer.link_role('{short}', '{}', 'id-{name}')",
        pg_test::issuer()
    ));
    cluster.admits(short, &token);
}

#[test]
fn a_latin1_database_explains_a_name_and_keeps_its_own_errors() {
    let cluster = builder().start();
    cluster.sql("CREATE DATABASE latin ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0");
    let mut admin = cluster.admin("latin");
    admin.sql("CREATE EXTENSION pg_bearer; SET client_encoding = 'UTF8'");
    let explain = format!(
        "SELECT bool_and(ok) FROM bearer.explain_login('{}', 'ren\u{E9}', 'latin')",
        token("ren\u{E9}", &["read"])
    );
    assert_eq!(admin.sql(&explain), "t");
    assert!(admin.try_sql("ALTER ROLE \"zo\u{E9}\" NOLOGIN").unwrap_err().to_string().contains("zo\u{E9}"));
}
