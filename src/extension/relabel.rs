//! The guard on `SECURITY LABEL FOR pg_bearer`.

use pg_bearer_core::issued::Label;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use super::labels::quoted_name;
use super::raise;
use crate::pg::labels;
use crate::pg::roles::{self, Caller};

/// `SECURITY LABEL` is there for restoring dumps. Anything else could forge or revive a token.
pub(crate) fn check_relabel(role: Option<Oid>, label: Option<&str>) {
    const HINT: &str = "Use bearer.issue_token() and bearer.revoke_token().";
    let Some(role) = role else { raise(ERRCODE_WRONG_OBJECT_TYPE, "pg_bearer labels only roles", "") };
    if !roles::is_superuser(Caller::new().current) {
        raise(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            "permission denied to set a pg_bearer label: only a superuser may",
            HINT,
        );
    }
    let Some(label) = label else { return };
    if let Err(why) = Label::parse(label) {
        raise(ERRCODE_INVALID_NAME, format!("invalid pg_bearer label: {why}"), HINT);
    }
    if labels::get(role).is_some_and(|present| present != label) {
        let message = format!("cannot replace the pg_bearer label of role {}", quoted_name(role));
        raise(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            message,
            "An older label could revive revoked tokens. Set it to NULL first.",
        );
    }
}
