//! A provider that is down, hangs or talks nonsense does no more harm than it must.

use std::thread;
use std::time::{Duration, Instant};

use pg_test::oidc::{INTROSPECTION, JWKS};
use pg_test::scripted::{Issuer, Reply, Server};
use pg_test::{AUDIENCE, Authority, Builder, Cluster, Line, Route, jwks, preloaded_and_not, wait_until};
use serde_json::json;

preloaded_and_not!(
    known_keys_serve_until_they_are_too_stale,
    an_online_check_that_fails_is_logged_as_an_outage,
    a_waiting_backend_obeys_authentication_timeout,
    a_waiting_backend_obeys_fast_shutdown,
);

/// An issuer with a fault of its own, and a line for the role of that name.
struct Case {
    role: &'static str,
    issuer: Issuer,
    /// With no reply, the server goes down.
    fault: Option<Reply>,
    /// What the log must say of it.
    cause: &'static str,
}

impl Case {
    fn all(ca: &Authority, elsewhere: &Server) -> Vec<Self> {
        let long = Reply::json(&json!({"active": true, "padding": " ".repeat(2000)}));
        let faults = [
            ("down", None, "refused"),
            ("hanging", Some(Reply::hang()), "time"),
            ("dripping", Some(long.clone().dripping()), "time"),
            ("cut_short", Some(long.cut_short()), "body"),
            ("not_http", Some(Reply::garbage()), "invalid HTTP"),
            ("html", Some(Reply::text("<html>Sign in to the network</html>")), "is not a"),
            ("failing", Some(Reply::json(&json!({"active": true})).status(503)), "503"),
            ("redirecting", Some(Reply::redirect(&elsewhere.url("/moved"))), "307"),
            ("endless", Some(Reply::endless()), "MiB"),
        ];
        faults.map(|(role, fault, cause)| Self { role, issuer: Issuer::under(ca), fault, cause }).into()
    }

    fn cluster(cases: &[Self], ca: &Authority, preloaded: bool) -> Builder {
        let builder =
            Cluster::builder().preloaded(preloaded).policy(&[("audience", AUDIENCE)]).trusting(&ca.pem());
        cases.iter().fold(builder, |builder, case| {
            builder.line(Line::new(&case.issuer.url).roles(case.role)).roles(&[case.role])
        })
    }

    fn begin(&self) {
        match &self.fault {
            Some(reply) => self.issuer.server.fail(reply.clone()),
            None => self.issuer.server.go_down(),
        }
    }

    fn token(&self) -> String {
        self.issuer.token(json!({"sub": self.role}))
    }

    fn is_refused_with_its_cause(&self, cluster: &Cluster, token: &str, code: &str) {
        let entry = cluster.refuses(self.role, token, code);
        let detail = entry.split_once("DETAIL:").unwrap().1;
        assert!(detail.contains(self.cause), "expected {:?} in {entry}", self.cause);
    }
}

fn at_once(cases: &[Case], run: impl Fn(&Case) + Sync) {
    thread::scope(|scope| cases.iter().for_each(|case| _ = scope.spawn(|| run(case))));
}

fn known_keys_serve_until_they_are_too_stale(preloaded: bool) {
    let (ca, elsewhere) = (Authority::new(), Server::http());
    let cases = Case::all(&ca, &elsewhere);
    let cluster = Case::cluster(&cases, &ca, preloaded).start();
    at_once(&cases, |case| _ = cluster.admits(case.role, &case.token()));

    cases.iter().for_each(Case::begin);
    cluster.set("pg_bearer.key_refresh", "1s").set("pg_bearer.http_timeout", "2s").reload();
    thread::sleep(Duration::from_secs(1));
    let keep_serving = |case: &Case| {
        let (before, start) = (case.issuer.server.requests().len(), Instant::now());
        for _ in 0..4 {
            cluster.admits(case.role, &case.token());
        }
        // Twelve checks, but one attempt by a login, and one every 10 s by the worker. An attempt
        // may ask for discovery at two addresses, and for keys.
        let allowed = 3 * (1 + start.elapsed().as_secs() as usize / 10);
        assert!(case.issuer.server.requests().len() - before <= allowed, "{}", case.role);
    };
    at_once(&cases, keep_serving);
    cluster.restart();
    at_once(&cases, keep_serving);

    cluster.set("pg_bearer.key_max_stale", "1s").reload();
    thread::sleep(Duration::from_secs(1));
    at_once(&cases, |case| case.is_refused_with_its_cause(&cluster, &case.token(), "keys_unavailable"));
    assert!(elsewhere.requests().is_empty());

    cases.iter().for_each(|case| case.issuer.server.recover());
    at_once(&cases, |case| {
        wait_until("logins recover", || cluster.login(Route::OAuth, case.role, &case.token()).is_ok());
    });
}

fn an_online_check_that_fails_is_logged_as_an_outage(preloaded: bool) {
    let (ca, elsewhere) = (Authority::new(), Server::http());
    let cases = Case::all(&ca, &elsewhere);
    let cluster = Case::cluster(&cases, &ca, preloaded).introspecting("online").start();
    at_once(&cases, |case| {
        case.issuer.server.introspect("", [("opaque", case.issuer.active(json!({"sub": case.role})))]);
        cluster.admits(case.role, "opaque");
    });

    cases.iter().for_each(Case::begin);
    cluster.set("pg_bearer.http_timeout", "2s").reload();
    at_once(&cases, |case| case.is_refused_with_its_cause(&cluster, "opaque", "provider_unavailable"));
    assert!(elsewhere.requests().is_empty());

    cases.iter().for_each(|case| case.issuer.server.recover());
    cluster.unset("pg_bearer.http_timeout").reload();
    at_once(&cases, |case| _ = cluster.admits(case.role, "opaque"));
}

/// A wait that nothing interrupts lasts for `http_timeout`, which is a minute here.
const WELL_BEFORE_TIMEOUT: Duration = Duration::from_secs(10);

fn a_waiting_backend_obeys_authentication_timeout(preloaded: bool) {
    for_each_kind_of_wait(preloaded, |cluster, _, token| {
        cluster.set("authentication_timeout", "1s").reload();
        thread::scope(|scope| {
            for route in Route::BOTH {
                scope.spawn(move || {
                    let start = Instant::now();
                    let refusal = cluster.login(route, "alice", token).unwrap_err();
                    assert!(refusal.log.contains("canceling authentication due to timeout"), "{refusal:?}");
                    assert!(start.elapsed() < WELL_BEFORE_TIMEOUT, "{route:?}: {:?}", start.elapsed());
                });
            }
        });
        assert!(!cluster.log().contains("terminated by signal"));
    });
}

fn a_waiting_backend_obeys_fast_shutdown(preloaded: bool) {
    for_each_kind_of_wait(preloaded, |cluster, is_hanging, token| {
        thread::scope(|scope| {
            let logins = Route::BOTH.map(|route| scope.spawn(move || cluster.login(route, "alice", token)));
            let sql = "SELECT count(*) FROM pg_stat_activity WHERE state = 'starting' AND wait_event_type = 'Extension'";
            wait_until("both logins wait", || is_hanging() && cluster.sql(sql) == "2");

            let start = Instant::now();
            cluster.stop();
            assert!(start.elapsed() < WELL_BEFORE_TIMEOUT, "{:?}", start.elapsed());
            for login in logins {
                login.join().unwrap().unwrap_err();
            }
        });
        assert!(!cluster.log().contains("abnormal"));
    });
}

/// Runs `test` where logins hang on keys (one process fetches, and the rest wait for it), and
/// where they hang on introspection. It can ask whether a request hangs yet.
fn for_each_kind_of_wait(preloaded: bool, test: impl Fn(&Cluster, &dyn Fn() -> bool, &str)) {
    for (validation, path) in [("offline", JWKS), ("online", INTROSPECTION)] {
        let issuer = Issuer::start();
        issuer.server.on(path, Reply::hang());
        let cluster =
            issuer.cluster(preloaded, &[("http_timeout", "1min")]).introspecting(validation).start();
        test(&cluster, &|| issuer.server.count(path) > 0, &issuer.token(json!({})));
    }
}

#[test]
fn a_key_set_that_is_not_one_does_not_replace_good_keys() {
    let issuer = Issuer::start();
    let cluster = issuer.cluster(true, &[("key_refresh", "1s")]).start();
    cluster.admits("alice", &issuer.token(json!({})));

    issuer.server.on(JWKS, Reply::json(&json!({"error": "try again", "was": jwks([&issuer.key])})));
    let (fetches, mark) = (issuer.server.count(JWKS), cluster.mark());
    wait_until("the worker has tried", || issuer.server.count(JWKS) > fetches);
    cluster.wait_for_log(mark, &issuer.server.url(JWKS));
    cluster.admits("alice", &issuer.token(json!({})));
}
