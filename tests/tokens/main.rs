//! What a token must be, and which roles it opens.

mod claim_forms;
mod claims;
mod hints;
mod jose;
mod key_files;
mod pgdoorman;
mod risks;
mod robustness;
mod roles;
mod secrecy;
mod signatures;
mod superuser;
