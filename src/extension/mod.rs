//! The C functions behind the extension. `sql/pg_bearer.sql` declares them.

mod accounts;
mod check_config;
mod check_line;
mod check_provider;
mod check_server;
mod explain_line;
mod explain_login;
mod labels;
mod pending;
mod relabel;
mod revoke;
mod scim;
mod tokens;
mod views;

use pg_bearer_core::config::Problem;
use pgrx::PgSqlErrorCode::{self, *};
use pgrx::pg_sys::panic::ErrorReport;
use pgrx::{PgLogLevel, extension_sql_file};
pub(crate) use relabel::check_relabel;

use crate::pg;

// For `cargo pgrx install`, which takes the script from the library.
extension_sql_file!("../../sql/pg_bearer.sql", name = "pg_bearer", bootstrap);

#[track_caller]
fn raise(code: PgSqlErrorCode, message: impl Into<String>, hint: &str) -> ! {
    let mut report = ErrorReport::new(code, message.into(), "pg_bearer");
    if !hint.is_empty() {
        report = report.set_hint(hint);
    }
    report.report(PgLogLevel::ERROR);
    unreachable!("an error does not return")
}

fn raise_problem(problem: &Problem) -> ! {
    raise(
        ERRCODE_INVALID_PARAMETER_VALUE,
        format!("cannot issue the token because of {problem}"),
        &problem.hint,
    )
}

fn need_preloading(what: &str) {
    if !pg::is_preloaded() {
        let message = format!("{what} needs pg_bearer in shared_preload_libraries");
        raise(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message, "Add it there, and restart the server.");
    }
}

/// The functions are not `STRICT`, as a null must not turn a revocation into a silent nothing.
fn required<T>(value: Option<T>, name: &str) -> T {
    value.unwrap_or_else(|| raise(ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("{name} must not be null"), ""))
}
