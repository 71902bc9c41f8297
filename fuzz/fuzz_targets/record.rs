//! Any bytes as a record: no panic, and a round trip.
#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vafs::fuzzing::record(bytes));
