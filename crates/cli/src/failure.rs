//! How a command ends.

use std::fmt::Display;

/// What the exit status says.
#[derive(Clone, Copy)]
pub(crate) enum Answer {
    Yes = 0,
    No = 1,
    Unknown = 2,
}

pub(crate) type Result<T = Answer> = std::result::Result<T, Failure>;

/// Why a command stopped, worded as PostgreSQL's own programs word it.
pub(crate) struct Failure {
    pub(crate) message: String,
    pub(crate) detail: Option<String>,
    pub(crate) hint: Option<String>,
    pub(crate) answer: Answer,
}

impl Failure {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), detail: None, hint: None, answer: Answer::Unknown }
    }

    /// A failure that is somebody's clear "no".
    pub(crate) fn refusal(message: impl Into<String>) -> Self {
        Self { answer: Answer::No, ..Self::new(message) }
    }

    pub(crate) fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }
}

impl From<pg_bearer_pq::Error> for Failure {
    fn from(error: pg_bearer_pq::Error) -> Self {
        Self { detail: error.detail, hint: error.hint, ..Self::new(error.message) }
    }
}

/// Turns a library's error into a failure that says what was being tried.
pub(crate) trait Context<T> {
    fn or_could_not(self, action: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn or_could_not(self, action: impl Display) -> Result<T> {
        self.map_err(|error| Failure::new(format!("could not {action}: {error}")))
    }
}
