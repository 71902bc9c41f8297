//! Any bytes as a stream of `vafs send`: no panic, and a round trip.
#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vafs::fuzzing::stream(bytes));
