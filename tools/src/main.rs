//! The vafs command.
fn main() {}
