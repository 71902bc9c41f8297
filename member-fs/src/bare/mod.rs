//! A store on a bare device: a small filesystem with a journal for its metadata.
//!
//! docs/devices.md gives the bytes, and the argument for crash safety. Each call is a [`Change`](change::Change),
//! or a few, which is made whole or not at all. It guarantees that a crash leaves the changes up to some
//! point, no earlier than the last sync, and that no file shows bytes that were not written to it.
//!
//! A block that fails its checksum is taken to be empty, or if it is a bitmap to be full. So damage only ever
//! hides files, which the array then repairs, and an audit gets their room back.
//!
//! The locks are taken in this order: journal, state, transfers, flushes.

mod allocator;
mod audit;
mod bitmaps;
mod cache;
mod change;
mod commit;
mod contents;
mod directory;
mod filesystem;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod geometry;
mod host;
mod inode;
mod journal;
mod label;
mod lease;
mod map;
mod marks;
mod medium;
mod meta;
mod node;
mod root;
mod signatures;
mod store;
mod transfer;
mod tree;

pub use geometry::MIN_DEVICE_BYTES;
pub(crate) use geometry::{BLOCK, LEASE};
pub(crate) use host::{BlockDevice, list_devices};
pub(crate) use label::MIN_JOURNAL_BLOCKS;
pub use lease::{LeaseArea, LeaseBlock};
pub(crate) use medium::Medium;
pub(crate) use store::Bare;

use rustix::io::Result;
