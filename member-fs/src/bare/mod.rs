//! A store on a bare device: a small filesystem with a journal for its metadata.
//!
//! docs/design/devices.md gives the format, and the argument for crash safety. Each call consists of one or a few
//! *steps* (`Change`), and each step is atomic. After a crash the store holds all steps up to some point, no earlier
//! than the last sync, and no file shows bytes that were not written to it.
//!
//! A bad metadata block is read from its second copy, its *twin*. If the twin is bad too, calls that need the block
//! fail with `EIO`, and whatever the block points to stays allocated until an audit is told to give it up. If a bitmap
//! is bad, all blocks that it covers count as in use.
//!
//! The locks of `Filesystem` are taken in this order: `journal`, `state`, `transfers`, `flushed`.

mod allocator;
mod audit;
mod bitmaps;
mod budget;
mod cache;
mod change;
mod commit;
mod compact;
mod contents;
mod directory;
mod discards;
mod filesystem;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod gaps;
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
mod remains;
mod root;
mod signatures;
mod slow_blocks;
mod store;
mod sysfs;
mod transfer;
mod tree;
mod twins;
mod whole;

pub use geometry::MIN_DEVICE_BYTES;
pub(crate) use geometry::{BLOCK, LEASE};
pub(crate) use host::BlockDevice;
pub(crate) use label::{MIN_JOURNAL_BLOCKS, label_places};
pub use lease::{LeaseArea, LeaseBlock};
pub(crate) use medium::Medium;
pub(crate) use slow_blocks::SlowBlocks;
pub(crate) use store::Bare;
pub(crate) use sysfs::list_devices;

use rustix::io::Result;
