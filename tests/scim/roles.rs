//! What provisioning does to roles, tokens and sessions, and which roles it leaves alone.

use std::process::Stdio;
use std::thread;
use std::time::Duration;

use pg_test::oidc::{self, Format, Provider};
use pg_test::scim::{self, Server};
use pg_test::{AUDIENCE, Cluster, Credential, Line, Route, Session, device_flow, wait_until};
use serde_json::json;

const SOON: Duration = Duration::from_secs(2);

fn issue(cluster: &Cluster, role: &str) -> String {
    cluster.sql(&format!("SELECT token FROM bearer.issue_token('{role}')"))
}

fn session(cluster: &Cluster, role: &str, token: &str) -> Session {
    cluster.login(Route::Password, role, token).unwrap()
}

/// `t` or `f` for whether the role can log in; empty if it does not exist.
fn state(cluster: &Cluster, role: &str) -> String {
    let rows =
        cluster.admin("postgres").query("SELECT rolcanlogin FROM pg_roles WHERE rolname::text = $1", &[role]);
    rows.unwrap().concat().concat()
}

#[test]
fn a_provisioned_user_works_through_psql_until_deactivated() {
    let provider = Provider::builder(Format::Rfc9068).start();
    let cluster = Cluster::builder()
        .policy(&[("audience", AUDIENCE), ("allow_insecure_http", "on"), ("issued_tokens", "on")])
        .line(Line::new(provider.issuer()).roles("scim"))
        .line(Line::new(provider.issuer()).scope(oidc::SCOPE))
        .sql("CREATE TABLE sales AS SELECT 42 AS total")
        .start();
    let server = Server::start(&cluster);
    let psql = |commands: &[&str]| {
        let mut psql = cluster.command("psql");
        psql.arg("-XAtq").args(commands.iter().flat_map(|command| ["-c", command]));
        psql.arg(format!("host=127.0.0.1 sslmode=disable user=ada {}", device_flow::parameters(&provider)));
        device_flow::run(psql, &provider, "ada")
    };

    let ada = server.user("ada");
    server.group("analysts", &[&ada]);
    cluster.sql("GRANT SELECT ON sales TO analysts");
    let run = thread::scope(|scope| {
        let working = scope.spawn(|| psql(&["TABLE sales", "SELECT pg_sleep(60)"]));
        wait_until("psql has read the table", || {
            working.is_finished()
                || cluster.sql("SELECT usename FROM pg_stat_activity WHERE wait_event = 'PgSleep'") == "ada"
        });
        server.set_active(&ada, false).is(200);
        working.join().unwrap()
    });
    assert_eq!(run.output, "42\n", "{run:?}");
    assert!(run.errors.contains("terminating connection due to administrator command"), "{run:?}");

    let mark = cluster.mark();
    let next = psql(&["TABLE sales"]);
    assert!(!next.success && next.output.is_empty(), "{next:?}");
    cluster.wait_for_log(mark, "pg_bearer refused a token for role \"ada\": role_disabled");
}

#[test]
fn deactivation_ends_every_credential_and_reactivation_revives_none() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let (ada, _bo) = (server.user("ada"), server.user("bo"));
    cluster.sql(
        "SELECT bearer.create_service_account('ada_ci', 'ada'), bearer.create_service_account('bo_ci', 'bo')",
    );
    cluster.sql("ALTER ROLE ada PASSWORD 'chosen by her'");
    let logins = |roles: [&'static str; 2]| {
        roles.map(|role| {
            let token = issue(&cluster, role);
            (role, session(&cluster, role, &token), token)
        })
    };
    let (mut leaving, staying) = (logins(["ada", "ada_ci"]), logins(["bo", "bo_ci"]));
    // Open transactions that have changed these roles must not hold the deactivation up.
    for (role, session, _) in &mut leaving {
        session.sql(&format!("BEGIN; ALTER ROLE {role} PASSWORD 'pending'"));
    }
    // Nor may a second role, granted to her account for a while, hide whose it is.
    cluster.sql("CREATE ROLE extra; GRANT extra TO ada_ci");

    server.set_active(&ada, false).is(200);
    cluster.refuses("ada_ci", &leaving[1].2, "token_revoked");
    cluster.sql("DROP ROLE extra");
    assert_eq!(cluster.sql("SELECT rolcanlogin, rolpassword FROM pg_authid WHERE rolname = 'ada'"), "f|");
    for (role, session, _) in &mut leaving {
        assert!(session.ends_within(SOON).is_some(), "{role} is still connected");
    }
    server.put(&ada.path, json!({"userName": "ada"})).is(200);
    server.patch(&ada.path, json!([{"op": "remove", "path": "active"}])).is(200);
    assert_eq!(state(&cluster, "ada"), "f", "saying nothing of active reactivates nobody");

    let meanwhile = issue(&cluster, "ada_ci");
    server.set_active(&ada, true).is(200);
    cluster.refuses("ada_ci", &meanwhile, "token_revoked");
    for (role, _, token) in leaving {
        cluster.refuses(role, &token, "token_revoked");
        cluster.admits(role, &issue(&cluster, role));
    }
    for (role, mut session, token) in staying {
        assert!(session.is_alive(), "{role}");
        cluster.admits(role, &token);
    }

    cluster.sql("ALTER ROLE ada NOLOGIN");
    server.put(&ada.path, json!({"userName": "ada", "active": true, "title": "Countess"})).is(200);
    assert_eq!(state(&cluster, "ada"), "f", "a routine update does not undo the DBA's NOLOGIN");
    server.create("/Users", json!({"userName": "cy", "active": false}));
    assert_eq!(state(&cluster, "cy"), "f");
}

#[test]
fn a_user_who_keeps_reconnecting_cannot_hold_up_deactivation() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let ada = server.user("ada");
    let token = issue(&cluster, "ada");
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..200 {
                let Ok(mut session) = cluster.login(Route::Password, "ada", &token) else { return };
                let _ = session.try_sql("BEGIN; ALTER ROLE ada PASSWORD 'pending'; SELECT pg_sleep(15)");
            }
        });
        wait_until("ada holds her role's row", || {
            cluster.sql("SELECT usename FROM pg_stat_activity WHERE wait_event = 'PgSleep'") == "ada"
        });
        server.set_active(&ada, false).is(200);
    });
    assert_eq!(state(&cluster, "ada"), "f");
}

#[test]
fn deleting_drops_the_role_but_never_data() {
    let cluster = Cluster::builder()
        .policy(&[("profile", "issued")])
        .hba("host all ada 127.0.0.1/32 trust")
        .line(Line::default())
        .start();
    let server = Server::start(&cluster);
    let [ada, bo, cy] = ["ada", "bo", "cy"].map(|name| server.user(name));
    let (plain, granted) = (server.group("plain", &[&ada, &bo]), server.group("granted", &[&bo, &cy]));
    cluster.sql("CREATE TABLE notes AS SELECT 'kept'; ALTER TABLE notes OWNER TO bo; GRANT SELECT ON notes TO granted");
    let mut without_token = cluster.connect("ada", Credential::Password("")).unwrap();
    without_token.sql("CREATE TEMPORARY TABLE scratch ()");
    let mut with_token = session(&cluster, "bo", &issue(&cluster, "bo"));

    for user in [&ada, &bo] {
        server.delete(&user.path).is(204);
        server.get(&user.path).fails(404, "");
        server.delete(&user.path).fails(404, "");
    }
    assert!(without_token.ends_within(SOON).is_some() && with_token.ends_within(SOON).is_some());
    assert_eq!([state(&cluster, "ada"), state(&cluster, "bo")], ["", "f"]);
    assert_eq!(cluster.sql("SELECT pg_has_role('bo', 'granted', 'MEMBER'), * FROM notes"), "f|kept");
    assert!(server.log().contains("disabled and kept"), "{}", server.log());

    server.delete(&plain.path).is(204);
    server.delete(&granted.path).is(204);
    assert_eq!([state(&cluster, "plain"), state(&cluster, "granted")], ["", "f"]);
    assert_eq!(cluster.sql("SELECT has_table_privilege('cy', 'notes', 'SELECT')"), "f");
    assert_eq!(cluster.sql("SELECT name FROM bearer.scim_store"), "cy");

    // A newcomer with the same name must not come into the leaver's data.
    server.post("/Users", json!({"userName": "bo"})).fails(409, "uniqueness");
    server.user("ada");
}

#[test]
fn names_are_refused_or_kept_exactly() {
    let cluster = scim::cluster().roles(&["taken"]).start();
    let server = Server::start(&cluster);
    let (user, group) = (server.user("ada"), server.group("team", &[]));
    let (longest, longest_cyrillic) = ("n".repeat(63), "я".repeat(31) + "n");
    let roles = || cluster.sql("SELECT string_agg(rolname, ',' ORDER BY oid) FROM pg_roles");

    for name in [
        &*longest,
        &longest_cyrillic,
        "o'brien\"; DROP ROLE taken; --",
        "%I %s $1 \\ $$",
        "山田 太郎",
        "12345",
        "-",
        "Taken",
        "pg-admin",
    ] {
        let created = server.user(name);
        assert_eq!((&created.body["userName"], &*state(&cluster, name)), (&json!(name), "t"));
        server
            .patch(&group.path, json!([{"op": "add", "path": "members", "value": [{"value": created.id}]}]))
            .is(204);
        server.set_active(&created, false).is(200);
        assert_eq!(state(&cluster, name), "f");
        server.delete(&created.path).is(204);
        server.put(&group.path, json!({"displayName": name, "members": [{"value": user.id}]})).is(200);
        assert_eq!(state(&cluster, name), "f");
        server.put(&group.path, json!({"displayName": "team"})).is(200);
    }

    server.user(&longest);
    server.user("Bo");
    let before = roles();
    for (name, status, words) in [
        (&*format!("{longest}n"), 400, "64 bytes"),
        (&"я".repeat(32), 400, "64 bytes"),
        ("public", 400, "reserved"),
        ("Public", 400, "reserved"),
        ("none", 400, "reserved"),
        ("current_user", 400, "reserved"),
        ("pg_monitor", 400, "reserved"),
        ("two\nlines", 400, "control character"),
        ("nul\0", 400, "control character"),
        ("next\u{85}line", 400, "control character"),
        (" ", 400, "blank"),
        ("taken", 409, "taken"),
        ("postgres", 409, "taken"),
        ("scim", 409, "taken"),
        ("Bo", 409, "taken"),
    ] {
        let scim_type = if status == 409 { "uniqueness" } else { "invalidValue" };
        for reply in [
            server.post("/Users", json!({"userName": name})),
            server.post("/Groups", json!({"displayName": name})),
            server.put(&user.path, json!({"userName": name})),
            server.put(&group.path, json!({"displayName": name})),
        ] {
            let detail = reply.fails(status, scim_type);
            assert!(detail.contains(words), "{name:?}: {detail}");
        }
    }
    server.post("/Users", json!({"userName": "BO"})).fails(409, "uniqueness");
    assert_eq!(roles(), before);
}

#[test]
fn it_follows_its_own_roles_and_touches_no_others() {
    let cluster = scim::cluster().roles(&["outsider"]).start();
    let server = Server::start(&cluster);
    let [renamed, recreated, dropped, taken_over, promoted] =
        ["renamed", "recreated", "dropped", "taken_over", "promoted"].map(|name| server.user(name));
    let group = server.group("team", &[]);
    cluster.sql(
        "ALTER ROLE renamed RENAME TO moved; CREATE ROLE renamed LOGIN; \
         DROP ROLE recreated; CREATE ROLE recreated LOGIN; GRANT recreated TO scim WITH ADMIN TRUE; \
         DROP ROLE dropped; REVOKE taken_over FROM scim; ALTER ROLE promoted SUPERUSER; \
         GRANT team TO outsider; GRANT team TO moved",
    );
    let mut sessions =
        ["renamed", "recreated", "taken_over"].map(|role| session(&cluster, role, &issue(&cluster, role)));

    for gone in [&recreated, &dropped, &taken_over] {
        server.get(&gone.path).fails(404, "");
        server.set_active(gone, false).fails(404, "");
        server.delete(&gone.path).fails(404, "");
        let team = server.put(&group.path, json!({"displayName": "team", "members": [{"value": gone.id}]}));
        assert_eq!(team.is(200).get("members"), None);
    }
    assert_eq!(server.get("/Users").is(200)["totalResults"], 2);
    server.post("/Users", json!({"userName": "recreated"})).fails(409, "uniqueness");
    server.user("dropped");
    server.set_active(&promoted, false).fails(403, "");

    // The DBA's grants of a group are the DBA's.
    assert_eq!(server.get(&group.path).is(200).get("members"), None);
    server.put(&group.path, json!({"displayName": "team", "members": [{"value": renamed.id}]})).is(200);
    server.patch(&group.path, json!([{"op": "remove", "path": "members"}])).is(204);
    assert_eq!(
        cluster.sql("SELECT pg_has_role('outsider', 'team', 'USAGE'), pg_has_role('moved', 'team', 'USAGE')"),
        "t|t"
    );

    assert_eq!(server.set_active(&renamed, false).is(200)["userName"], "renamed");
    assert_eq!(state(&cluster, "moved"), "f");
    server.delete(&renamed.path).is(204);
    assert_eq!(
        ["moved", "renamed", "recreated", "taken_over"].map(|role| state(&cluster, role)),
        ["", "t", "t", "t"]
    );
    assert!(sessions.iter_mut().all(Session::is_alive));

    // Nor does one provisioning account see another's.
    let second = Server::spawn(scim::command(&cluster, "second"), &scim::set_up(&cluster, "second"));
    assert_eq!(second.get("/Users").is(200)["totalResults"], 0);
    second.delete(&group.path).fails(404, "");
}

#[test]
fn concurrent_requests_lose_no_change() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let group = server.group("team", &[]);
    let work = |n: usize| {
        let user = server.user(&format!("user{n}"));
        server
            .patch(&group.path, json!([{"op": "add", "path": "members", "value": [{"value": user.id}]}]))
            .is(204);
        server.post("/Users", json!({"userName": "contested"})).status
    };
    let mut statuses = thread::scope(|scope| {
        std::array::from_fn::<_, 8, _>(|n| scope.spawn(move || work(n))).map(|thread| thread.join().unwrap())
    });
    statuses.sort();
    assert_eq!(statuses, [201, 409, 409, 409, 409, 409, 409, 409]);
    assert_eq!(server.get(&group.path).is(200)["members"].as_array().unwrap().len(), 8);
}

#[test]
fn a_restored_cluster_carries_on() {
    let old = scim::cluster().start();
    let server = Server::start(&old);
    let ada = server.create("/Users", json!({"userName": "Ada \"K\"", "title": "Countess"}));
    let [renamed, recreated] = ["renamed", "recreated"].map(|name| server.user(name));
    let group = server.group("team", &[&ada, &renamed]);
    old.sql("ALTER ROLE renamed RENAME TO moved; CREATE ROLE renamed LOGIN; DROP ROLE recreated; CREATE ROLE recreated LOGIN");
    let before = server.post("/.search", json!({})).is(200).to_string().replace(&server.url, "");

    // Here the old roles' numbers belong to others.
    let new = scim::cluster().without_extension().start();
    new.sql("DO $$ BEGIN FOR n IN 1..300 LOOP EXECUTE 'CREATE ROLE other' || n; END LOOP; END $$");
    let mut dump =
        old.command("pg_dumpall").arg("--no-role-passwords").stdout(Stdio::piped()).spawn().unwrap();
    let restore = new.command("psql").arg("-Xq").stdin(dump.stdout.take().unwrap()).output().unwrap();
    assert!(dump.wait().unwrap().success());
    let errors = String::from_utf8(restore.stderr).unwrap();
    assert_eq!(errors.trim(), "ERROR:  role \"postgres\" already exists");
    assert_eq!(new.sql("SELECT count(*) FROM bearer.scim_store"), "3");

    let server = Server::spawn(scim::command(&new, "scim"), &server.token);
    assert_eq!(server.post("/.search", json!({})).is(200).to_string().replace(&server.url, ""), before);
    server.delete(&recreated.path).fails(404, "");
    server.set_active(&renamed, false).is(200);
    server.delete(&ada.path).is(204);
    assert_eq!(
        ["Ada \"K\"", "moved", "renamed", "recreated"].map(|role| state(&new, role)),
        ["", "f", "t", "t"]
    );
    server.patch(&group.path, json!([{"op": "remove", "path": "members"}])).is(204);
    assert_eq!(new.sql("SELECT pg_has_role('moved', 'team', 'MEMBER')"), "f");
}
