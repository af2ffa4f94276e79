//! Talks to identity providers, and keeps what they say in files that all backends share.
//!
//! The server uses [`Client`], and the `pg_bearer` command the rest.
//! Nothing here knows PostgreSQL. A method that may block says so; the server runs those on a thread.

#![forbid(unsafe_code)]

mod answers;
mod cache;
mod client;
mod discovery;
mod fault;
mod http;
mod schedule;
mod state;
mod system_roots;
mod tls;

pub use cache::lock_within;
pub use client::Client;
pub use discovery::Discovery;
pub use http::Http;
