//! Any bytes as a label, a root, a node or a block of inodes: no panic, and a round trip.
#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| member_fs::fuzzing::blocks(bytes));
