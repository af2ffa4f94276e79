//! The functions that PostgreSQL and PAM look up by name.

mod oauth;
mod pam;
mod readers;

use pgrx::{pg_guard, pg_sys};

use crate::{config, labels, login, people, pg, role_statements, sessions, worker};

#[pg_guard]
extern "C-unwind" fn _PG_init() {
    pg::note_loaded();
    pg::guc::define_settings();
    pg::session_value::define();
    if pg::is_preloaded() {
        pg::reload::watch(config::after_reload);
        pg::shared::request();
        pg::labels::register_provider(labels::check_relabel);
        pg::own_role::on_start(login::start_session);
        pg::utility::on_role_statements(role_statements::run);
        pg::own_role::on_set_role(sessions::note_role);
        pg::process::register_worker(c"pg_bearer_worker");
        pg_bearer_core::prepare_cryptography();
        config::after_reload();
    }
    pg::guc::reserve_prefix();
}

#[pg_guard]
#[unsafe(no_mangle)]
extern "C-unwind" fn pg_bearer_worker(_argument: pg_sys::Datum) {
    worker::run();
}

#[pg_guard]
#[unsafe(no_mangle)]
extern "C-unwind" fn pg_bearer_provision(argument: pg_sys::Datum) {
    pg::helper::serve(argument, people::provision);
}

/// Guards the whole of an entry point. [`crate::login::run`] words errors in the decision itself;
/// this takes those around it, which must refuse and say why all the same.
fn or_refuse(work: impl FnOnce() -> bool) -> bool {
    pg::catch(work).unwrap_or_else(|cause| {
        let _ = pg::catch(|| pg::log::note(format!("pg_bearer refused a login: internal_error: {cause}")));
        false
    })
}
