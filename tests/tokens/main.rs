//! What a token must be, and which roles it opens.

mod claims;
mod jose;
mod key_files;
mod pgdoorman;
mod robustness;
mod roles;
mod secrecy;
mod signatures;
