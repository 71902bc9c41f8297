//! Any bytes as a frame or an entry of the log: no panic, and a round trip.
#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vafs::fuzzing::log(bytes));
