//! Installing, packaging and upgrading.

mod extension;
mod packages;
