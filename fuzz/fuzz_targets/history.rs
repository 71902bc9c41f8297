//! Any bytes as a version table, a catalog, a dead list or a map of ids: no panic, and a round trip.
#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vafs::fuzzing::history(bytes));
