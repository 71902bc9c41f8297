//! The operations that only a store on a bare device has, because no filesystem of the host lies under it.

use crate::{Access, Handle, LeaseArea};
use std::io::Result;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

/// Stops a host from using shared devices once it no longer holds their lease. It is checked around each transfer.
#[derive(Clone)]
pub struct Fence {
    /// Returns whether this host may still use the devices.
    pub is_open: Arc<dyn Fn() -> bool + Send + Sync>,
    /// How many writes are in progress, including those that are still checking the fence.
    pub writes: Arc<AtomicUsize>,
}

/// A block device that is present on the host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedDevice {
    /// The path of the device node.
    pub path: PathBuf,
    /// A value that changes when another disk takes over this path.
    pub stamp: u64,
}

/// The array and the member that a device belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    /// The id of the array.
    pub array: u128,
    /// The member's slot in the array.
    pub slot: u8,
}

/// Some files, each as its inode number and its record, and the position at which to continue if there may be more.
pub type Records = (Vec<(u64, Vec<u8>)>, Option<u64>);

/// Statistics about a device's reads. They cover all calls on its store, since any call may have to read metadata.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// Whether a read is waiting for the device right now.
    pub is_under_way: bool,
    /// How many finished reads took half a second or longer.
    pub slow_reads: u64,
    /// How often a block that the store read for its own purposes, such as metadata, was unreadable.
    pub unreadable_blocks: u64,
}

/// What `Device::examine` has found on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// A usable store. In any other condition, calls on files fail.
    Ready,
    /// Blank, or somebody else's.
    Unlabelled,
    /// A store of which only the label can be used.
    Ruined,
    /// A store of a format that this code does not know.
    Newer,
}

/// The reason why a device is not free to be formatted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Occupant {
    /// It is mounted, or held by another program or device.
    User,
    /// It holds other data. The text describes what `blkid` has found.
    Signature(String),
}

/// The part of a [`Store`](crate::Store) that is about the device as a whole.
pub trait Device {
    /// The device's WWN, serial number or loop file. This identifies the device even when it is blank.
    fn serial(&self) -> Option<String>;
    /// The owner according to the device's label. Does not lock the device.
    fn owner(&self) -> Result<Option<Owner>>;
    /// Like `owner`, but also answers if another program has since put its signature on the device.
    fn former_owner(&self) -> Result<Option<Owner>>;

    /// The store's `filesystem_id`, read afresh from the label. Two paths to one disk have the same fingerprint, and so
    /// does a block-level copy of the disk.
    fn fingerprint(&self) -> Result<Option<u64>>;

    /// The reason why the device cannot become a member regardless of its contents, if there is one.
    fn objection(&self) -> Option<String>;

    /// Describes anything that makes the device slower or less safe than it could be.
    fn warning(&self) -> Option<String>;

    /// Reloads the store from the device, without writing. A device that has a label stays locked from then on, like a
    /// file after `Store::lock`. Every change fails until the device has been locked for writing.
    fn examine(&self, access: Access) -> Result<Condition>;
    /// Finds out whether somebody else is using the device or has data on it.
    fn occupant(&self) -> Result<Option<Occupant>>;
    /// Locks the device and creates an empty store on it. `keys` must be random.
    fn format(&self, owner: Owner, keys: [u64; 2]) -> Result<()>;
    /// Like `format`, but without twins and inner labels, so that releases that predate those can use the store.
    fn format_as_before(&self, owner: Owner, keys: [u64; 2]) -> Result<()>;

    /// Gives a store in the older format its inner labels, and twins for metadata that is allocated from now on. The
    /// device must be locked for writing.
    fn upgrade(&self) -> Result<()>;

    /// Opens a ruined or partly overwritten store read-only, so that its remaining files can be salvaged.
    fn open_remains(&self) -> Result<()>;

    /// Finds files without using directories, by scanning the space that is in use. Pass 0 as `from` at first, and then
    /// the position that the previous call returned.
    fn records(&self, from: u64) -> Result<Records>;

    /// Whether some freed blocks are waiting to be discarded. This never waits for the device.
    fn has_discards(&self) -> bool;

    /// Whether the store will soon pause to empty its journal. This never waits for the device.
    fn is_near_checkpoint(&self) -> bool {
        false
    }

    /// Makes all changes durable, and empties the store's journal unless it is far from full.
    fn checkpoint_early(&self) -> Result<()> {
        Ok(())
    }

    /// Whether the store's free space is in such short gaps that `compact_some` is worth calling.
    fn is_crowded(&self) -> Result<bool> {
        Ok(false)
    }

    /// Moves some blocks of a writable file, if that helps to join short gaps into long ones. Begin with `from` at 0, and pass
    /// each result to the next call until it is `None`. The file's contents do not change, not even in a crash.
    fn compact_some(&self, _file: &Handle, _from: u64) -> Result<Option<u64>> {
        Ok(None)
    }

    /// The device's read statistics. This never waits for the device.
    fn reading(&self) -> Reading;
    /// Discards up to 16 MiB of the freed blocks.
    fn discard_some(&self) -> Result<()>;

    /// Locks the device, and erases its labels and all signatures.
    fn wipe(&self) -> Result<()>;
    /// Syncs everything and checkpoints, so that no change exists only in the store's journal.
    fn rest(&self) -> Result<()>;
    /// Whether the label says that several hosts can reach the device. A shared device accepts changes only after
    /// `set_fence`.
    fn is_shared(&self) -> Result<bool>;
    /// Marks the device as shared or not shared. It must be locked for writing.
    fn set_shared(&self, is_shared: bool) -> Result<()>;
    /// From now on, each transfer fails unless `fence` is open both before and after it. A device that is formatted
    /// after this call is marked as shared.
    fn set_fence(&self, fence: Fence);
    /// Gives access to the blocks that hold the lease. The result keeps the device open, along with any lock and fence.
    fn lease_area(&self) -> Result<LeaseArea>;
    /// How many bad metadata blocks the store has met since the last call. Such blocks may hide files.
    fn take_bad_blocks(&self) -> u64;
    /// A number that rises with each durable transaction. If it is lower than it once was, the device has lost writes.
    /// This never waits for the device.
    fn sequence(&self) -> u64;
    /// Limits the store to about this much memory from now on. This never waits for the device.
    #[doc(hidden)]
    fn set_memory(&self, _bytes: u64) {}
    /// Says how long the writes of large files are, so that a store that is nearly full can save gaps of that length for
    /// them. This never waits for the device.
    #[doc(hidden)]
    fn expect_long_writes(&self, _bytes: u64) {}

    /// Whether damage may be hiding free space, which an audit would recover.
    fn needs_audit(&self) -> bool;
    /// Starts an audit, which checks all of the store's metadata blocks and its accounting of space. Dropping the
    /// result ends the audit. With `repairs`, the audit fixes what it finds, and gives up the files that bad blocks
    /// hide.
    fn begin_audit(&self, repairs: bool) -> Result<Handle>;

    /// Starts an audit that repairs what it can without giving up any file.
    fn begin_cautious_audit(&self) -> Result<Handle>;

    /// Whether the last cautious audit had to leave damage unrepaired.
    fn has_hidden_files(&self) -> bool;
    /// Runs one short step of an audit. Returns the number of faults after the last step, and `None` before that.
    /// `EUCLEAN` means that the store is ruined.
    fn audit(&self, audit: &Handle) -> Result<Option<u64>>;
    /// Divides the device into `parts` equal parts, and returns the fraction of part number `part` that is in use.
    fn fill(&self, part: u64, parts: u64) -> Result<f64>;
}
