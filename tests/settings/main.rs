//! Settings, the files that they name, and the manual's tables of them.

mod file_variants;
mod issuers_file;
mod manual;
mod reloading;
mod values;
