//! What a cache file holds. Users keep these files over upgrades, so a new member needs a default.

use std::time::{Duration, SystemTime};

use pg_bearer_core::{Outage, Time};
use serde::{Deserialize, Serialize};

pub(crate) const FORMAT: u32 = 1;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct State {
    pub(crate) format: u32,
    pub(crate) document: Option<Document>,
    /// When a fetch began that has not ended; its process may be dead.
    pub(crate) began_at: Option<Time>,
    /// How the last fetch ended, if badly.
    pub(crate) failure: Option<Failure>,
    /// When a fetch last began because of an unknown key.
    pub(crate) unknown_key_at: Option<Time>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Document {
    pub(crate) url: String,
    pub(crate) body: String,
    pub(crate) fetched_at: Time,
    pub(crate) max_age: Option<Duration>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub(crate) at: Time,
    pub(crate) cause: String,
    /// Release 0.1.0 kept none.
    pub(crate) hint: Option<String>,
}

impl Failure {
    pub(crate) fn new(Outage { cause, hint }: Outage) -> Self {
        Self { at: now(), cause, hint: Some(hint) }
    }

    pub(crate) fn outage(&self) -> Outage {
        Outage::new(&self.cause, self.hint.as_deref().unwrap_or("Run bearer.check_config() to try again."))
    }
}

pub(crate) fn now() -> Time {
    SystemTime::now().into()
}
