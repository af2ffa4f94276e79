//! Logs in to PostgreSQL with a request's token, and keeps the connection for that token alone.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use hyper::StatusCode;
use pg_bearer_pq::{Connection, Target};

use crate::error::{Error, Result};

/// Each takes one of PostgreSQL's connections, of which there are 100 by default.
pub(crate) const MAX_REQUESTS: usize = 16;
/// How soon a change to pg_hba.conf reaches a kept connection. Revocation does not wait for this.
const MAX_AGE: Duration = Duration::from_secs(60);

/// Every query has an index to use. Without `enable_seqscan`, a plan that was cached while the
/// tables were empty would stay in use as a directory is loaded.
const SETTINGS: &str = "SET search_path = pg_catalog, pg_temp; SET client_min_messages = error; \
    SET default_transaction_isolation = 'read committed'; SET lock_timeout = '10s'; \
    SET statement_timeout = '25s'; SET enable_seqscan = off; SET jit = off; SET timezone = 'UTC'";

const ACCOUNT_IS_FIT: &str = "SELECT FROM pg_roles WHERE rolname = SESSION_USER AND rolcreaterole \
    AND NOT EXISTS (SELECT FROM pg_roles WHERE rolsuper AND pg_has_role(SESSION_USER, oid, 'SET'))";

pub(crate) struct Sessions {
    target: Target,
    idle: Mutex<Vec<Session>>,
}

impl Sessions {
    pub(crate) fn new(target: Target) -> Self {
        Self { target, idle: Mutex::default() }
    }

    /// A session that this very token opened, and for which it is still good.
    pub(crate) fn open(&self, token: &str) -> Result<Session> {
        // Nothing else may be tried as a password. An empty one would make libpq read .pgpass.
        if !token.starts_with("pgb_") && !token.starts_with("rp$") {
            return Err(Error::unauthorized("the bearer token is not an issued token"));
        }
        let token_digest = pg_bearer_core::sha256([token.as_bytes()]);
        match self.take(&token_digest) {
            Some(session) if session.token_id().is_ok() => Ok(session),
            _ => self.log_in(token, token_digest),
        }
    }

    pub(crate) fn keep(&self, session: Session) {
        let mut idle = self.idle();
        if session.connection.is_open() && idle.len() < MAX_REQUESTS {
            idle.push(session);
        }
    }

    pub(crate) fn close_old(&self) {
        self.idle().retain(|session| session.opened.elapsed() < MAX_AGE);
    }

    fn take(&self, token_digest: &[u8; 32]) -> Option<Session> {
        self.close_old();
        let mut idle = self.idle();
        let at = idle.iter().rposition(|session| session.token_digest == *token_digest)?;
        Some(idle.remove(at))
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Session>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn log_in(&self, token: &str, token_digest: [u8; 32]) -> Result<Session> {
        let connection = self.target.connect_with_password(token).map_err(|error| {
            // libpq gives no SQLSTATE for a failed login. The method's name is in every translation.
            if error.message.contains("PAM") { Error::unauthorized(error) } else { Error::unavailable(error) }
        })?;
        connection.execute(SETTINGS)?;
        let session = Session { connection, token_digest, opened: Instant::now() };
        // Being let in proves nothing: a trust, peer or cert line never looks at the password.
        session.token_id()?;
        if session.connection.rows::<0>(ACCOUNT_IS_FIT, &[])?.is_empty() {
            let rule = "the provisioning account must have CREATEROLE and no superuser rights";
            return Err(Error::new(StatusCode::FORBIDDEN, rule));
        }
        Ok(session)
    }
}

pub(crate) struct Session {
    pub(crate) connection: Connection,
    token_digest: [u8; 32],
    opened: Instant,
}

impl Session {
    /// Runs `work` in one transaction, if the token is active when it begins. Also gives the token's id.
    pub(crate) fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, String)> {
        self.connection.execute("BEGIN")?;
        let outcome = self.token_id().and_then(|token_id| Ok((work()?, token_id)));
        let ended = self.connection.execute(if outcome.is_ok() { "COMMIT" } else { "ROLLBACK" });
        outcome.and_then(|done| Ok(ended.map(|()| done)?))
    }

    /// Fails unless it was pg_bearer that accepted the password, as an issued token that is active now.
    fn token_id(&self) -> Result<String> {
        let token_id =
            Some(self.connection.value("SELECT bearer.scim_token_id()", &[])?).filter(|id| !id.is_empty());
        token_id.ok_or_else(|| Error::unauthorized("the session was not opened by an active issued token"))
    }
}
