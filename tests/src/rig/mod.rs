//! The rig for suites that drive the `vafs` binary on real mounts.
//!
//! Whatever it makes (directories, mounts, loop disks, daemons) goes when its owner is dropped.
//! `VAFS_MEMBERS=devices` puts the members on bare devices.
//! `VAFS_BIN` names a binary to test, and `VAFS_FULL=1` selects the long, full-size runs.

mod array;
mod command;
mod device;
mod disk;
mod flawed;
mod needs;
mod scratch;
mod tree;

pub use array::Array;
pub use command::{Ran, Running, bash, binary, run, sh, vafs, wait_briefly_until, wait_until};
pub use device::{LoopDevice, on_devices};
pub use disk::{Format, LoopDisk};
pub use flawed::{Blocks, FlawedDrive, Requests};
pub use needs::{can_format, can_mount, can_use_loop_disks, cannot_run, has_tools};
pub use scratch::{noise, scratch, sized};
pub use tree::{Entry, Tree, data_ranges};

/// A kibibyte.
pub const KIB: u64 = 1 << 10;
/// Packs and unpacks members with all that they need.
pub const TAR: &str = "tar --format=posix --sparse --numeric-owner --xattrs --xattrs-include='*'";
/// A mebibyte.
pub const MIB: u64 = 1 << 20;
