//! Faults that come from the host: its kernel, the members' filesystems, and its programs.
//! `VAFS_FULL=1` selects full sizes.

mod common;
#[expect(dead_code)]
#[path = "../array/members.rs"]
mod members;
#[path = "../array/steering.rs"]
mod steering;
#[expect(dead_code)]
#[path = "../array/stream.rs"]
mod stream;

mod cancel;
mod file_size;
mod filesystems;
mod mappings;
mod member_cache;
mod names;
mod page_cache;
mod resumed;
mod shutdown;
mod space;
mod tracing;
mod waiting;
