//! Taking access away.

mod broken_reloads;
mod deny_file;
mod ending_sessions;
mod locks;
mod model;
mod standing;
