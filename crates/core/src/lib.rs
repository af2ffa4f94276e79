//! Every decision that pg_bearer makes, free of PostgreSQL, the network and the clock.
//!
//! Start at [`decide`]: it takes a credential through `verify`, `check` and `authorize`, and each
//! stage yields the only value that the next one accepts.

#![forbid(unsafe_code)]
#![deny(missing_docs)]

mod authorize;
mod check;
mod claims;
pub mod config;
mod decide;
pub mod deny;
pub mod discovery;
mod host;
pub mod issued;
pub mod json;
pub mod keys;
mod login;
mod outage;
mod problem;
mod reason;
mod refusal;
mod review;
mod secret;
pub mod text;
mod time;
mod trace;
pub mod verify;

pub use authorize::Admission;
pub use decide::{Verdict, decide};
pub use host::{Catalog, Host, KeyNeed, ProviderKeys, Role};
pub use keys::prepare_cryptography;
pub use login::{Line, Login, Mapping};
pub use outage::Outage;
pub use reason::Reason;
pub use refusal::{Refusal, Wording};
pub use review::{LiveSession, review};
pub use secret::Secret;
pub use time::{Time, parse_duration};

pub use trace::{Step, Trace};
