//! How the library is linked.
//!
//! A build script cannot tell which linker will run, so an option must suit lld, GNU ld, gold and
//! mold alike. It must also apply to debug builds, where the tests meet it.

use std::env;

pub(crate) fn configure() {
    // Unless preloaded, each login would load libgcc_s for its unwinder alone. That costs about 5%
    // in a server that has not loaded it already, as one built with ICU has.
    if env::var("TARGET").is_ok_and(|target| target == "x86_64-unknown-linux-gnu") {
        println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
    }
    // Rust links with lld on x86-64, but with GNU ld on arm64. This has the tests try GNU ld everywhere.
    if env::var("PROFILE").is_ok_and(|profile| profile == "debug") {
        println!("cargo::rustc-link-arg-cdylib=-fuse-ld=bfd");
    }
}
