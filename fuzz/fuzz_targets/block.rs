//! Any bytes as a node of a checksum tree or a page of a listing: no panic, and a round trip.
#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vafs::fuzzing::block(bytes));
