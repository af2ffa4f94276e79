//! Provisioning with SCIM.

mod access;
mod protocol;
mod roles;
mod server;
mod taking_away;
