//! Stopping panics and PostgreSQL's errors before they reach a client.

use std::panic::AssertUnwindSafe;

use pg_bearer_core::text::quote;
use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgTryBuilder, pg_sys};

use super::is_authenticating;

/// Runs `work`, and turns a panic or a PostgreSQL `ERROR` into a phrase for the log. Only the
/// cancelling of a statement passes through.
///
/// No transaction is rolled back, so this is for processes that have none, or are about to exit.
pub(crate) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    let work = AssertUnwindSafe(work);
    PgTryBuilder::new(|| Ok({ work }.0()))
        .catch_others(|error| {
            // SAFETY: whatever held these locks has been unwound, and a refused client may keep the
            // process waiting for as long as `authentication_timeout`.
            unsafe {
                pg_sys::LWLockReleaseAll();
                if is_authenticating() {
                    pg_sys::ProcReleaseLocks(false);
                }
            }
            Err(match error {
                CaughtError::PostgresError(ref report)
                    if report.sql_error_code() == ERRCODE_QUERY_CANCELED && !is_authenticating() =>
                {
                    error.rethrow()
                }
                CaughtError::PostgresError(error) | CaughtError::ErrorReport(error) => {
                    format!("PostgreSQL raised the error {}", quote(error.message()))
                }
                // A panic's message can quote the text that was being worked on, such as a token.
                CaughtError::RustPanic { ereport, .. } => {
                    format!("pg_bearer has a fault in line {} of {}", ereport.line_number(), ereport.file())
                }
            })
        })
        .execute()
}

/// As [`catch`], for a session that goes on afterwards. Whatever `work` did is rolled back.
pub(crate) fn catch_and_roll_back<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    in_subtransaction(|| catch(work), |_| false)
}

/// Runs `work`, and keeps what it did only if it returns something that `keep` likes.
pub(super) fn in_subtransaction<T>(work: impl FnOnce() -> T, keep: impl FnOnce(&T) -> bool) -> T {
    // SAFETY: the steps of PL/pgSQL's exception blocks.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = memory;
        let outcome = std::panic::catch_unwind(AssertUnwindSafe(work));
        if outcome.as_ref().is_ok_and(keep) {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        outcome.unwrap_or_else(|error| std::panic::resume_unwind(error))
    }
}
