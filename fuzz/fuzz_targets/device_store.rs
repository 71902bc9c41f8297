//! Any changes to the metadata and the journal of a device: no call and no audit panics or hangs.
#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| member_fs::fuzzing::store(bytes));
