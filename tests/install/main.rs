//! Installing, packaging and upgrading.

mod extension;
mod linking;
mod packages;
