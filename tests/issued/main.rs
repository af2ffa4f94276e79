//! Tokens that the cluster issues itself, through a real server and by both routes.

mod accounts;
mod chains;
mod copies;
mod digests;
mod labels;
mod life;
mod manual;
mod rights;

use pg_test::{Builder, Cluster, Line, Route, Session, assert_end, assert_mentions, assert_stay, wait_until};

const DENIED: &str = "42501";
const INVALID: &str = "22023";

/// Leaves it to the functions themselves to say who may do what.
const GRANT_ALL: &str = "GRANT USAGE ON SCHEMA bearer TO PUBLIC;
    GRANT SELECT ON ALL TABLES IN SCHEMA bearer TO PUBLIC;
    GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA bearer TO PUBLIC";

#[derive(Clone)]
struct Token {
    id: String,
    text: String,
}

/// Takes issued tokens, and has no roles yet.
fn empty() -> Builder {
    Cluster::builder().policy(&[("profile", "issued")]).line(Line::default())
}

/// With the people `alice` and `bob`, and the orphan account `bot`.
fn staffed() -> Builder {
    empty().roles(&["alice", "bob"]).sql("SELECT bearer.create_service_account('bot')").sql(GRANT_ALL)
}

/// A session of `role` that no token opened.
fn acting_as(cluster: &Cluster, role: &str) -> Session {
    let mut session = cluster.admin("postgres");
    session.sql(&format!("SET SESSION AUTHORIZATION {role}"));
    session
}

/// A session by each route.
#[track_caller]
fn sessions(cluster: &Cluster, role: &str, token: &Token) -> [Session; 2] {
    Route::BOTH.map(|route| cluster.login(route, role, &token.text).unwrap())
}

#[track_caller]
fn session(cluster: &Cluster, role: &str, token: &Token) -> Session {
    cluster.login(Route::OAuth, role, &token.text).unwrap()
}

fn wait_for_expiry(cluster: &Cluster, token: &Token) {
    let mut admin = cluster.admin("postgres");
    wait_until("the token expires", || admin.column("status", token) == "expired");
}

/// Waits until this session waits for a lock.
fn wait_until_blocked(cluster: &Cluster, session: &Session) {
    let sql = format!("SELECT count(*) FROM pg_locks WHERE pid = {} AND NOT granted", session.pid());
    wait_until("the session is blocked", || cluster.sql(&sql) == "1");
}

/// The SQL for a token's digest, computed by PostgreSQL.
fn sha256(text: &str) -> String {
    format!("encode(sha256('{text}'), 'hex')")
}

fn label(cluster: &Cluster, role: &str) -> String {
    cluster.sql(&format!("SELECT label FROM pg_shseclabel WHERE objoid = '{role}'::regrole"))
}

trait Tokens {
    /// Calls `issue_token` with these arguments.
    fn issue(&mut self, arguments: &str) -> Token;
    fn revoke(&mut self, token: &Token);
    /// From the token's row in `bearer.tokens`.
    fn column(&mut self, name: &str, token: &Token) -> String;
    /// Asserts that calling a function of the extension fails, with these words in its message or hint.
    fn cannot(&mut self, call: &str, sqlstate: &str, words: &str);
}

impl Tokens for Session {
    #[track_caller]
    fn issue(&mut self, arguments: &str) -> Token {
        let row = self.sql(&format!("SELECT token_id, token FROM bearer.issue_token({arguments})"));
        let (id, text) = row.split_once('|').unwrap();
        Token { id: id.into(), text: text.into() }
    }

    #[track_caller]
    fn revoke(&mut self, token: &Token) {
        self.sql(&format!("SELECT bearer.revoke_token('{}')", token.id));
    }

    #[track_caller]
    fn column(&mut self, name: &str, token: &Token) -> String {
        self.sql(&format!("SELECT {name} FROM bearer.tokens WHERE token_id = '{}'", token.id))
    }

    #[track_caller]
    fn cannot(&mut self, call: &str, sqlstate: &str, words: &str) {
        let error = self.try_sql(&format!("SELECT bearer.{call}")).expect_err(call);
        assert_eq!(error.sqlstate, sqlstate, "{call}: {error}");
        assert_mentions(&format!("{} {}", error.message, error.hint), &[words]);
    }
}
