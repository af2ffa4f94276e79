//! Token logins for PostgreSQL 18: an OAuth validator, a PAM module and the SQL functions around them.
//!
//! A login enters in [`entry`] and is run by [`login`]; the crate `pg_bearer_core` decides it.
//! `unsafe` stays in [`entry`], which C calls, and [`pg`], which wraps the server in safe functions.

#![deny(unsafe_code)]

mod claims;
mod config;
mod counters;
#[allow(unsafe_code)]
mod entry;
mod extension;
mod hba;
mod host;
mod labels;
mod login;
mod people;
#[allow(unsafe_code)]
mod pg;
mod role_statements;
mod sessions;
mod worker;

pgrx::pg_module_magic!(name = c"pg_bearer");
