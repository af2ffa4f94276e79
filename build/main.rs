//! The server library's build script.

mod bindings;
mod linking;

fn main() {
    bindings::generate();
    linking::configure();
}
