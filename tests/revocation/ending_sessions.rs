//! Ending live sessions, when the deny file names them or their token expires.

use std::process::Command;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use pg_test::{
    AUDIENCE, Cluster, Credential, Key, Line, Login, Route, Session, assert_mentions, claims, issuer, now,
    wait_until,
};
use serde_json::{Value, json};

const DEADLINE: Duration = Duration::from_secs(2);

/// What a session may be doing: nothing, holding a transaction, waiting, or computing.
const ACTIVITIES: [&str; 4] = [
    "",
    "BEGIN",
    "SELECT pg_sleep(600)",
    "DO 'BEGIN LOOP BEGIN PERFORM pg_sleep(0.001); EXCEPTION WHEN query_canceled THEN END; END LOOP; END'",
];

struct Setup {
    cluster: Cluster,
    key: Key,
}

impl Setup {
    fn new() -> Self {
        let key = Key::new("k", "ES256");
        let cluster = Cluster::trusting(&key)
            .set("pg_bearer.deny_file", "deny")
            .file("deny", "")
            .ident("anyone /^ alice")
            .hba("host all alice 127.0.0.9/32 trust")
            .line(Line::default().databases("all,replication").map("anyone"))
            .sql("ALTER ROLE alice REPLICATION")
            .start();
        Self { cluster, key }
    }

    fn open(&self, route: Route, changes: Value) -> Session {
        self.cluster.login(route, "alice", &self.key.sign(&claims(changes))).unwrap()
    }

    /// A session for each route and activity, and a replication connection.
    fn open_every_kind(&self, changes: Value) -> Vec<Session> {
        let token = self.key.sign(&claims(changes));
        let mut sessions =
            vec![self.cluster.login(Route::OAuth, Login::replication("alice"), &token).unwrap()];
        for route in Route::BOTH {
            for activity in ACTIVITIES {
                sessions.push_mut(self.cluster.login(route, "alice", &token).unwrap()).start(activity);
            }
        }
        sessions
    }

    /// Reloads with this deny file, and returns when matching sessions must have ended.
    fn deny(&self, entries: &str) -> Instant {
        self.cluster.write("deny", entries);
        let deadline = Instant::now() + DEADLINE;
        self.cluster.reload();
        deadline
    }

    #[track_caller]
    fn assert_ends(&self, mut session: Session, deadline: Instant, code: &str) {
        let ending = session.ends_within(deadline.saturating_duration_since(Instant::now()));
        assert_eq!(ending.map(|error| error.sqlstate).as_deref(), Some("57P01"), "{session:?}");
        let entry = format!(
            "LOG:  pg_bearer ended the session of process {} for role \"alice\": {code}",
            session.pid()
        );
        assert_eq!(self.cluster.wait_for_log(Default::default(), &entry).matches(&entry).count(), 1);
    }
}

fn instant_of(seconds: i64) -> Instant {
    let time = UNIX_EPOCH + Duration::from_secs(seconds as u64);
    Instant::now() + time.duration_since(SystemTime::now()).expect("a time still to come")
}

#[test]
fn a_denied_session_ends_whatever_it_is_doing() {
    let setup = Setup::new();
    let mut other = setup.open(Route::OAuth, json!({"sub": "bobby"}));
    let sessions = setup.open_every_kind(json!({"sub": "bob"}));
    let deadline = setup.deny("identity bob");
    for session in sessions {
        setup.assert_ends(session, deadline, "token_denied");
    }
    assert!(other.is_alive());
}

#[test]
fn each_kind_of_entry_ends_only_its_own_sessions() {
    let setup = Setup::new();
    let leaked = Key::new("leaked", "ES256");
    setup.cluster.write("keys/leaked.pem", leaked.public_pem());
    setup.cluster.reload();
    let long = "x".repeat(900);
    let mut sessions = vec![
        ("client cron".to_owned(), setup.open(Route::Password, json!({"client_id": "cron"}))),
        ("token t1".to_owned(), setup.open(Route::OAuth, json!({"jti": "t1"}))),
        (format!("token {long}1"), setup.open(Route::OAuth, json!({"jti": format!("{long}1")}))),
        (format!("token {long}2"), setup.open(Route::OAuth, json!({"jti": format!("{long}2")}))),
        (format!("identity {long}"), setup.open(Route::OAuth, json!({"sub": long}))),
        (
            "key leaked".to_owned(),
            setup.cluster.login(Route::OAuth, "alice", &leaked.sign(&claims(json!({})))).unwrap(),
        ),
    ];
    while let Some((entry, session)) = sessions.pop() {
        setup.assert_ends(session, setup.deny(&entry), "token_denied");
        assert!(
            sessions.iter_mut().all(|(_, session)| session.is_alive()),
            "{entry:.20} ended another session"
        );
    }
}

#[test]
fn a_list_applies_to_sessions_from_before_it_was_set_whose_key_and_line_are_gone() {
    let setup = Setup::new();
    setup.cluster.unset("pg_bearer.deny_file").reload();
    let sessions = Route::BOTH.map(|route| setup.open(route, json!({})));
    setup.cluster.remove("keys/k.pem");
    setup.cluster.lines([]).set("pg_bearer.deny_file", "deny");
    let deadline = setup.deny("key k");
    for session in sessions {
        setup.assert_ends(session, deadline, "token_denied");
    }
}

#[test]
fn sessions_are_still_ended_after_a_backend_crashes() {
    let setup = Setup::new();
    let (mark, victim) = (setup.cluster.mark(), setup.open(Route::OAuth, json!({})));
    assert!(
        Command::new("sh").args(["-c", &format!("kill -KILL {}", victim.pid())]).status().unwrap().success()
    );
    setup.cluster.wait_for_log(mark, "ready to accept connections");

    let session = setup.open(Route::OAuth, json!({}));
    assert_eq!(setup.cluster.sql("SELECT pid FROM bearer.sessions"), session.pid().to_string());
    setup.assert_ends(session, setup.deny("identity alice"), "token_denied");
}

#[test]
fn a_session_that_takes_a_denied_ones_place_is_left_alone() {
    let setup = Setup::new();
    // Enough sessions to have used every backend slot.
    setup.cluster.set("max_connections", "12").restart();
    for _ in 0..24 {
        setup.open(Route::OAuth, json!({"sub": "bob"})).close();
    }
    let trusted = Login::from("alice").address("127.0.0.9".parse().unwrap());
    let mut others: Vec<Session> =
        (0..6).map(|_| setup.cluster.connect(&trusted, Credential::None).unwrap()).collect();
    let denied = setup.open(Route::OAuth, json!({"sub": "bob"}));

    setup.assert_ends(denied, setup.deny("identity bob\nidentity alice"), "token_denied");
    assert_eq!(others[0].ends_within(Duration::from_millis(500)), None);
    assert!(others.iter_mut().all(Session::is_alive));
}

#[test]
fn one_issuers_list_does_not_end_anothers_sessions() {
    let setup = Setup::new();
    let second = format!("{}/second", issuer());
    let table = |name: &str| format!("[issuer.\"{name}\"]\nkeys = [\"keys\"]\naudience = [\"{AUDIENCE}\"]\n");
    setup.cluster.write("issuers.toml", table(&second) + &table(issuer()) + "deny_file = \"deny\"");
    let lines = [Line::new(&second).databases("template1"), Line::default()];
    setup.cluster.policy(&[("issuers_file", "issuers.toml")]).lines(lines).reload();

    let token = setup.key.sign(&claims(json!({"iss": second})));
    let mut other = setup.cluster.login(Route::OAuth, ("alice", "template1"), &token).unwrap();
    setup.assert_ends(setup.open(Route::OAuth, json!({})), setup.deny("identity alice"), "token_denied");
    assert!(other.is_alive());
    setup.cluster.admits(("alice", "template1"), &token);
}

#[test]
fn a_reload_is_not_missed_while_the_worker_restarts() {
    let setup = Setup::new();
    let session = setup.open(Route::OAuth, json!({}));
    let terminate = "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE backend_type = 'pg_bearer worker'";
    wait_until("the worker is terminated", || setup.cluster.sql(terminate) == "t");
    setup.assert_ends(session, setup.deny("identity alice") + Duration::from_secs(1), "token_denied");
}

#[test]
fn a_login_that_began_before_the_reload_does_not_outlive_it() {
    let setup = Setup::new();
    // The backend inherits the old list, and then waits before it authenticates.
    setup.cluster.set("pre_auth_delay", "2").reload();
    let token = setup.key.sign(&claims(json!({})));
    std::thread::scope(|scope| {
        let login = scope.spawn(|| setup.cluster.login(Route::OAuth, "alice", &token));
        std::thread::sleep(Duration::from_millis(500));
        setup.cluster.unset("pre_auth_delay");
        setup.deny("identity alice");
        match login.join().unwrap() {
            Ok(session) => setup.assert_ends(session, Instant::now() + DEADLINE, "token_denied"),
            Err(refusal) => assert_mentions(&refusal.log, &["token_denied"]),
        }
    });
}

#[test]
fn a_session_ends_when_its_token_expires_if_so_configured() {
    let setup = Setup::new();
    setup.cluster.set("pg_bearer.clock_skew", "0").set("pg_bearer.end_session_at_expiry", "on").reload();
    let exp = now() + 5;
    let deadline = instant_of(exp) + DEADLINE;
    let mut later = setup.open(Route::OAuth, json!({}));
    let mut sessions = setup.open_every_kind(json!({"exp": exp}));
    // Neither its own timeouts nor a reset of its state let a session escape.
    sessions.push_mut(setup.open(Route::OAuth, json!({"exp": exp}))).sql("DISCARD ALL");
    let timed_out = sessions.push_mut(setup.open(Route::OAuth, json!({"exp": exp})));
    timed_out.sql("SET statement_timeout = '50ms'");
    assert_eq!(timed_out.try_sql("SELECT pg_sleep(5)").unwrap_err().sqlstate, "57014");

    for session in sessions {
        setup.assert_ends(session, deadline, "token_expired");
        assert!(now() >= exp, "a session has ended early");
    }
    assert!(later.is_alive());
}

#[test]
fn the_clock_skew_does_not_prolong_a_session() {
    let setup = Setup::new();
    setup.cluster.set("pg_bearer.end_session_at_expiry", "on").reload();
    let exp = now() + 3;
    let deadline = instant_of(exp) + DEADLINE;
    setup.assert_ends(setup.open(Route::OAuth, json!({"exp": exp})), deadline, "token_expired");
}

#[test]
fn by_default_a_session_outlives_its_token() {
    let setup = Setup::new();
    setup.cluster.set("pg_bearer.clock_skew", "0").reload();
    let exp = now() + 3;
    let deadline = instant_of(exp) + DEADLINE;
    let mut session = setup.open(Route::OAuth, json!({"exp": exp}));
    assert_eq!(session.ends_within(deadline.saturating_duration_since(Instant::now())), None);
    assert!(session.is_alive());
}

#[test]
fn ending_sessions_at_expiry_needs_preloading() {
    let key = Key::new("k", "ES256");
    let builder = Cluster::trusting(&key).set("pg_bearer.end_session_at_expiry", "on");
    let cluster = builder.line(Line::default()).preloaded(false).start();
    let entry = cluster.refuses("alice", &key.sign(&claims(json!({}))), "preload_required");
    assert_mentions(&entry, &["end_session_at_expiry", "shared_preload_libraries"]);
}
