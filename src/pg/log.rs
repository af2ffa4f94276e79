//! The server log, and errors for a session that has logged in.

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr;

use pg_bearer_core::Wording;
use pg_bearer_core::config::{Finding, Problem};
use pg_bearer_core::text::quote;
use pgrx::PgSqlErrorCode::{self, *};
use pgrx::pg_sys;

use super::{guarded, sql_text};

/// `COMMERROR`, which no client is ever sent.
const SERVER_ONLY: u32 = pg_sys::LOG_SERVER_ONLY;

/// `what` is such as "refused a token".
#[cold]
pub(crate) fn refusal(what: &str, role: &str, wording: &Wording) {
    let message = format!("pg_bearer {what} for role {}: {}", quote(role), wording.reason.code());
    let hint = wording.hint.as_deref().unwrap_or_default();
    report(SERVER_ONLY, ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION, [&message, &wording.detail, hint]);
}

/// For the postmaster and the worker, which have no client to send a warning to.
pub(crate) fn finding(finding: &Finding) {
    let message = format!("pg_bearer found a problem in {}", finding.problem);
    let detail = if finding.last_good_stays { "The last good policy or list stays in force." } else { "" };
    report(pg_sys::WARNING, ERRCODE_CONFIG_FILE_ERROR, [&message, detail, &finding.problem.hint]);
}

pub(crate) fn note(message: String) {
    report(SERVER_ONLY, ERRCODE_SUCCESSFUL_COMPLETION, [&message, "", ""]);
}

/// Fails the statement.
pub(crate) fn raise(code: PgSqlErrorCode, message: impl AsRef<str>, hint: &str) -> ! {
    report(pg_sys::PGERROR, code, [message.as_ref(), "", hint]);
    unreachable!("an error does not return")
}

/// Fails the statement, which was to do `what`.
pub(crate) fn cannot(what: &str, problem: Problem) -> ! {
    raise(ERRCODE_INVALID_PARAMETER_VALUE, format!("cannot {what} because of {problem}"), &problem.hint)
}

/// For before [`raise`], where the statement may hold a token. pgrx raises the error anew, and would show it.
pub(crate) fn hide_statement() {
    // SAFETY: PostgreSQL clears it itself after an error, and its readers expect null.
    unsafe { pg_sys::debug_query_string = ptr::null() };
}

/// Ends a login that PostgreSQL's own method has let in.
pub(crate) fn hang_up(message: &str) {
    report(pg_sys::FATAL, ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION, [message, "", ""]);
}

fn report(level: u32, code: PgSqlErrorCode, texts: [&str; 3]) {
    let texts = texts.map(|text| CString::new(sql_text(text)).unwrap_or_default());
    // SAFETY: the guard takes an error's jump.
    unsafe { guarded(|| ereport(level, code, texts.each_ref().map(CString::as_c_str))) };
}

/// Reports a message, a detail and a hint. The statement stays out of the log, as it may hold a token,
/// unless a guard raises the error anew.
///
/// # Safety
///
/// An error jumps out, so it must pass nothing that has to be dropped.
pub(crate) unsafe fn ereport(level: u32, code: PgSqlErrorCode, [message, detail, hint]: [&CStr; 3]) {
    unsafe extern "C-unwind" {
        fn errstart(level: c_int, domain: *const c_char) -> bool;
        fn errcode(code: c_int) -> c_int;
        fn errmsg_internal(format: *const c_char, ...) -> c_int;
        fn errdetail_internal(format: *const c_char, ...) -> c_int;
        fn errhint(format: *const c_char, ...) -> c_int;
        fn errhidestmt(hide: bool) -> c_int;
        fn errhidecontext(hide: bool) -> c_int;
        fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
    }
    // SAFETY: this is what `ereport` expands to, and each `%s` has its C string.
    unsafe {
        if !errstart(level as c_int, ptr::null()) {
            return;
        }
        errcode(code as c_int);
        errmsg_internal(c"%s".as_ptr(), message.as_ptr());
        if !detail.is_empty() {
            errdetail_internal(c"%s".as_ptr(), detail.as_ptr());
        }
        if !hint.is_empty() {
            errhint(c"%s".as_ptr(), hint.as_ptr());
        }
        errhidestmt(true);
        errhidecontext(true);
        errfinish(c"log.rs".as_ptr(), 0, c"pg_bearer".as_ptr());
    }
}
