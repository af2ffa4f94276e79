//! Changes that are committed in the middle of a login.

use std::thread;

use pg_test::oidc::INTROSPECTION;
use pg_test::scripted::{Issuer, Reply};
use pg_test::{Credential, Login, Refusal, assert_stay, issuer};

use crate::*;

/// Commits `change` once the login waits to read memberships.
fn log_in_across(
    cluster: &Cluster,
    change: &str,
    route: Route,
    role: &str,
    token: &str,
) -> Result<Session, Refusal> {
    let (mut dba, mut observer) = (cluster.admin("postgres"), cluster.admin("postgres"));
    let waiting = "SELECT count(*) FROM pg_stat_get_activity(NULL)
                   WHERE backend_type = 'client backend' AND wait_event = 'relation'";
    dba.sql(&format!("BEGIN; LOCK pg_auth_members; {change}"));
    thread::scope(|scope| {
        let login = scope.spawn(|| cluster.login(route, role, token));
        wait_until("the login waits", || observer.sql(waiting) == "1");
        dba.sql("COMMIT");
        login.join().unwrap()
    })
}

#[test]
fn a_role_that_is_created_during_her_login_is_hers() {
    let cluster = builder().start();
    for (route, name) in Route::BOTH.into_iter().zip(["ada", "bea"]) {
        let change = format!(
            "CREATE ROLE {name} LOGIN; SELECT bearer.link_role('{name}', '{}', 'id-{name}')",
            issuer()
        );
        let mut session = log_in_across(&cluster, &change, route, name, &token(name, &["read"])).unwrap();
        assert_eq!(session.sql("SELECT current_user, pg_has_role('readers', 'USAGE')"), format!("{name}|t"));
    }
}

#[test]
fn a_login_that_is_refused_before_and_after_a_change_is_refused_during_it() {
    let cluster = builder().start();
    for route in Route::BOTH {
        cluster.sql("ALTER ROLE shared NOSUPERUSER; GRANT postgres TO shared");
        let change = "ALTER ROLE shared SUPERUSER; REVOKE postgres FROM shared";
        let outcome = log_in_across(&cluster, change, route, "shared", &token("ada", &["app"]));
        assert_eq!(outcome.err().map(|refusal| refusal.code).as_deref(), Some("superuser_not_allowed"));
    }
}

#[test]
fn a_client_that_holds_its_token_back_is_judged_as_the_role_that_has_the_name_by_then() {
    for preloaded in [true, false] {
        let cluster = builder().policy(&offline(&POLICY[..2])).preloaded(preloaded).start();
        let swap =
            || _ = cluster.sql("ALTER ROLE shared RENAME TO former; CREATE ROLE shared LOGIN SUPERUSER");
        let outcome = cluster
            .attempt(Login::from("shared").tls(false), Credential::Late(&token("ada", &["app"]), &swap));
        assert_eq!(outcome.err().map(|refusal| refusal.code).as_deref(), Some("superuser_not_allowed"));
    }
}

#[test]
fn a_role_that_becomes_a_superuser_while_her_groups_are_granted_is_refused() {
    let cluster = builder().start();
    cluster.admits("ada", &token("ada", &["read"]));
    let mut dba = cluster.admin("postgres");
    dba.sql("BEGIN; GRANT writers TO auditors; ALTER ROLE shared RENAME TO former; CREATE ROLE shared LOGIN SUPERUSER");
    thread::scope(|scope| {
        let login =
            scope.spawn(|| cluster.login(Route::OAuth, "shared", &token("ada", &["read", "write", "app"])));
        wait_for_helpers_behind_locks(&cluster, 1);
        dba.sql("COMMIT");
        let outcome = login.join().unwrap();
        assert_eq!(outcome.err().map(|refusal| refusal.code).as_deref(), Some("superuser_not_allowed"));
    });
}

#[test]
fn another_login_of_hers_may_make_the_change_while_the_provider_is_asked() {
    let issuer = Issuer::start();
    let cluster = issuer.cluster(true, &POLICY).introspecting("both").sql(ROLES).start();
    cluster.lines([Line::new(&issuer.url).delegated()]).reload();
    // The first creates her role, and the second takes a group away.
    for groups in [json!(["read", "write"]), json!(["read"])] {
        let person = json!({"sub": "id-ada", "name": "ada", "groups": groups, "iat": now()});
        let (token, answer) = (issuer.token(person.clone()), Reply::json(&issuer.active(person)));
        let (gate, asked) =
            (issuer.server.hold(INTROSPECTION, answer.clone()), issuer.server.count(INTROSPECTION));
        thread::scope(|scope| {
            let slow = scope.spawn(|| cluster.login(Route::OAuth, "ada", &token));
            wait_until("the provider is asked", || issuer.server.count(INTROSPECTION) > asked);
            issuer.server.on(INTROSPECTION, answer);
            let quick = cluster.login(Route::Password, "ada", &token);
            drop(gate);
            assert_stay(&mut [quick.unwrap(), slow.join().unwrap().unwrap()]);
        });
    }
    assert_eq!(groups_of(&cluster, "ada"), "readers");
}
