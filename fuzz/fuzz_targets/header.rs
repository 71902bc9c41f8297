//! Any bytes as a header: no panic, and a round trip.
#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vafs::fuzzing::header(bytes));
