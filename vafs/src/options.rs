//! What the caller chooses when creating and opening an array.

use crate::block::BLOCK;
use crate::error::{Result, refuse};
use crate::format::node::MAX_CHUNK_BLOCKS;
use crate::status::Event;
use crate::types::{MAX_MEMBERS, Size};
use member_fs::{Disks, Handle, LocalDisks};
use std::sync::Arc;
use std::time::Duration;

/// The shape of a new array.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Shape {
    /// How many members may be lost. By default 1, and 2 from six members up.
    pub parity: Option<u8>,
    /// How much of a file goes to one member before the next member is used: a power of two from 4 KiB to 4 MiB. By
    /// default 64 KiB.
    pub chunk_bytes: Option<u64>,
    /// Whether several hosts can reach the members, which must be devices. A lease then lets only one host use the
    /// array at a time.
    pub shared: bool,
    /// Shrinks chunks, segments, index nodes and the log, so that a test reaches every boundary of the format with
    /// files of a few hundred KiB.
    #[doc(hidden)]
    pub miniature: bool,
    /// Creates the array in the format from before `vafs upgrade`, for testing upgrades.
    #[doc(hidden)]
    pub unupgraded: bool,
}

impl Shape {
    /// Fails unless this shape is valid for an array with that number of members.
    pub fn check(&self, members: usize) -> Result<()> {
        if !(2..=MAX_MEMBERS).contains(&members) {
            refuse!("an array has 2 to {MAX_MEMBERS} members, not {members}");
        }
        if let Some(parity) = self.parity.filter(|&parity| usize::from(parity) >= members) {
            refuse!(
                "parity {parity} leaves none of {members} members for data; the most is {}",
                members - 1
            );
        }
        let is_chunk = |bytes: &u64| {
            bytes.is_power_of_two() && (BLOCK..=MAX_CHUNK_BLOCKS * BLOCK).contains(bytes)
        };
        if let Some(bytes) = self.chunk_bytes.filter(|bytes| !is_chunk(bytes)) {
            refuse!("a chunk is a power of two from 4 KiB to 4 MiB, and {} is not", Size(bytes));
        }
        Ok(())
    }
}

/// A callback for each event as it happens. It must return quickly and not call into the array.
pub type Listener = Arc<dyn Fn(&Event) + Send + Sync>;

/// How to open an array.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The memory for cached and uncommitted data.
    pub cache_bytes: u64,
    /// Write nothing to the members. Their log is replayed in memory only.
    pub read_only: bool,
    /// Allow writing even though the absent members may have been used on their own, and so may hold newer changes.
    pub force: bool,
    /// Update access times, by the rule of `relatime`.
    pub atime: bool,
    /// Makes [`salvage`](crate::salvage) also copy damaged files, with zeros in place of the lost parts, under names
    /// that end in `.partial`.
    pub keep_partial: bool,
    /// Makes [`salvage`](crate::salvage) copy only the present tree, and no snapshots.
    pub skip_snapshots: bool,
    /// How long a member may take over one write before it is failed. A read may take ten times as
    /// long, and so may any call on a member that the array cannot do without.
    pub deadline: Duration,
    /// Tell bare devices, in the background, which of their blocks are free.
    pub discard: bool,
    /// Also read what is left of members that cannot be mounted.
    pub(crate) reads_remains: bool,
    /// For a shared array: how long other hosts wait before they take over from this host. This host stops using the
    /// array if it cannot renew its lease for two thirds of that time.
    pub lease_term: Duration,
    /// A lease that an earlier open of the array holds, and that this open takes over, as in a remount.
    #[doc(hidden)]
    pub lease: Option<Handle>,
    /// The callback for events.
    pub listener: Option<Listener>,
    /// Look for members that are away among all devices of the host, and not only at their paths.
    #[doc(hidden)]
    pub finds_devices: bool,
    /// Opens the members. Tests replace it with simulated disks.
    #[doc(hidden)]
    pub disks: Arc<dyn Disks>,
    /// Draws every random number from this seed, so that a simulated run repeats exactly.
    #[doc(hidden)]
    pub seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_bytes: 256 << 20,
            read_only: false,
            force: false,
            atime: true,
            keep_partial: false,
            skip_snapshots: false,
            deadline: Duration::from_secs(30),
            discard: true,
            reads_remains: false,
            lease_term: Duration::from_secs(15),
            lease: None,
            listener: None,
            finds_devices: false,
            disks: Arc::new(LocalDisks),
            seed: None,
        }
    }
}
