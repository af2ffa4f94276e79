//! `docs/tasks/poolers.md`, with a real PgBouncer.

use pg_test::Credential::{Password, Scram};
use pg_test::pgbouncer::PgBouncer;
use pg_test::{programs, repository, wait_until};

use crate::*;

const APP: (&str, &str) = ("app", "billing");
const ALICE_LOGIN: (&str, &str) = ("alice", "billing");

/// The manual's configuration, with a pool of one session.
fn ini(cluster: &Cluster) -> String {
    let [ini] = examples("tasks/poolers.md", "ini").try_into().unwrap();
    let server = format!("host=localhost port={} dbname=postgres pool_size=1", cluster.port());
    ini.replace("host=db.example port=5432", &server).replace("ca.crt", &cluster.ca_file().to_string_lossy())
}

/// A site with the manual's service account, whose token is in `userlist.txt`.
fn with_account() -> (Site, String) {
    let site = Site::start(|builder| builder.policy(&offline(&[("issued_tokens", "on")])));
    let token = site.cluster.sql(&examples("tasks/row-security.md", "sql")[1]).trim().to_owned();
    site.cluster
        .write("userlist.txt", examples("tasks/poolers.md", "text")[0].replace("pgb_sa_1_...", &token));
    (site, token)
}

#[test]
fn two_tenants_take_turns_on_one_session_until_its_token_is_revoked() {
    let source = std::fs::read_to_string(repository().join("pg_test/python/invoices.py")).unwrap();
    assert_eq!(examples("tasks/row-security.md", "python"), [source]);
    let (site, password) = with_account();
    let pooler = PgBouncer::start(&site.cluster, &ini(&site.cluster));
    assert!(pooler.connect(APP, Scram("wrong")).is_err());
    let mut client = pooler.connect(APP, Scram(&password)).unwrap();
    let backend: u32 = client.sql("SELECT pg_backend_pid()").parse().unwrap();

    let long = site.sign(json!({"sub": "bob", "tenant": "globex", "padding": "x".repeat(8000)}));
    let turns = [
        (site.token(ALICE), json!([1, 3])),
        (site.token(BOB), json!([2])),
        (site.sign(json!({"tenant": "acme", "exp": 1})), json!("token_expired")),
        (site.token(CAROL), json!([])),
        (long, json!([2])),
    ];
    let (tokens, expected): (Vec<_>, Vec<_>) = (turns.iter().cycle().take(20))
        .map(|(token, seen)| (token, json!({"seen": seen, "afterwards": 0, "backend": backend})))
        .unzip();
    let url = format!("postgresql://app@127.0.0.1:{}/billing", pooler.port());
    let request = json!({"url": url, "password": password, "tokens": tokens});
    assert_eq!(programs::exchange_json(programs::python("use_invoices.py"), &request), json!(expected));

    // A client that leaves in the middle of a transaction leaves nothing behind.
    let mut leaver = pooler.connect(APP, Scram(&password)).unwrap();
    leaver.sql(&format!("BEGIN; {}", site.using(BOB)));
    drop(leaver);
    assert_eq!(client.sql(STATE), "app|||");

    let mark = site.cluster.mark();
    site.cluster.sql("SELECT bearer.revoke_tokens('app')");
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'app'";
    wait_until("PgBouncer's session has ended", || site.cluster.sql(sessions) == "0");
    wait_until("PgBouncer has noticed", || pooler.log().contains("server conn crashed"));
    client.start("SELECT 1");
    site.cluster.wait_for_log(mark, r#"refused a token for role "app": token_revoked"#);
}

#[test]
fn pgbouncer_cannot_log_in_to_an_oauth_line() {
    let (site, password) = with_account();
    site.cluster.hba(format!("hostssl all all samehost {}", Line::default().oauth_method())).reload();
    PgBouncer::start(&site.cluster, &ini(&site.cluster)).never_admits(APP, Scram(&password), "SASL");
}

fn with_pam(site: &Site, service: String) -> PgBouncer {
    site.cluster.pam_service("pgbouncer", service).write("userlist.txt", "");
    PgBouncer::start(&site.cluster, &ini(&site.cluster).replace("scram-sha-256", "pam"))
}

fn passing_tokens_on(site: &Site) -> PgBouncer {
    with_pam(site, "auth required pam_permit.so\naccount required pam_permit.so\n".into())
}

#[test]
fn pgbouncer_cannot_load_the_library_as_its_pam_module() {
    let site = Site::start(|builder| builder);
    let pooler = with_pam(&site, Line::default().pam_service());
    assert!(pooler.connect(ALICE_LOGIN, Password(&site.token(ALICE))).is_err());
    assert_mentions(&pooler.log(), &["undefined symbol"]);
}

#[test]
fn passing_tokens_on_admits_anyone_once_the_pool_is_warm() {
    let site = Site::start(|builder| builder);
    assert!(passing_tokens_on(&site).connect(ALICE_LOGIN, Password("wrong")).is_err());
    let pooler = passing_tokens_on(&site);
    for password in [&site.token(ALICE), "wrong", &site.token(BOB)] {
        assert_eq!(pooler.connect(ALICE_LOGIN, Password(password)).unwrap().sql(STATE), ALICE);
    }
}

#[test]
fn pgbouncer_cuts_a_long_password() {
    let site = Site::start(|builder| builder);
    let token = |padding| site.sign(json!({"padding": "x".repeat(padding)}));
    let first_cut = (1000..).step_by(3).find(|padding| token(*padding).len() >= 2048).unwrap();
    passing_tokens_on(&site).connect(ALICE_LOGIN, Password(&token(first_cut - 3))).unwrap();
    site.cluster.admits("alice", &token(first_cut));
    let mark = site.cluster.mark();
    assert!(passing_tokens_on(&site).connect(ALICE_LOGIN, Password(&token(first_cut))).is_err());
    site.cluster.wait_for_log(mark, "pg_bearer refused a token");
}
