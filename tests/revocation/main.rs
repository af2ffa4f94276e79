//! Taking access away.

mod deny_file;
mod ending_sessions;
mod model;
