//! The `pg_bearer` command.

mod connect;
mod diagnose;
mod keys;
mod login;
mod login_browser;
mod login_faults;
mod setup;
