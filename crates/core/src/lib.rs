//! Every decision that pg_bearer makes, free of PostgreSQL, the network and the clock.
//!
//! Start at [`decide`]: it takes a credential through `verify`, `check` and `authorize`, and each
//! stage yields the only value that the next one accepts.

#![forbid(unsafe_code)]
#![deny(missing_docs)]

mod authorize;
pub mod catalog;
mod check;
mod claims;
pub mod config;
mod decide;
pub mod deny;
pub mod discovery;
mod grants;
mod hash;
mod host;
pub mod issued;
pub mod json;
pub mod keys;
pub mod label;
mod login;
mod outage;
pub mod people;
mod problem;
mod readable;
mod reason;
mod refusal;
pub mod sample;
mod secret;
pub mod standing;
pub mod text;
mod time;
mod token_text;
mod trace;
mod verify;
mod wording;

pub use authorize::Admission;
pub use decide::{Clock, Provision, Verdict, decide, decide_for_transaction};
pub use hash::sha256;
pub use host::{Host, KeyNeed, ProviderKeys, Question, Reply};
pub use keys::prepare_cryptography;
pub use login::{Line, Login, MAX_TOKEN_BYTES, Mapping};
pub use outage::Outage;
pub use readable::Readable;
pub use reason::Reason;
pub use refusal::Refusal;
pub use secret::Secret;
pub use time::{Time, parse_duration};
pub use token_text::TokenText;
pub use trace::{Step, Trace};
pub use verify::Signatures;
pub use wording::Wording;
