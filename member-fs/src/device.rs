//! What only a store on a bare device can do, since it has no filesystem of the host under it.

use crate::{Access, Handle, LeaseArea};
use std::io::Result;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

/// Stands between a host and the devices that several can reach.
#[derive(Clone)]
pub struct Fence {
    /// Whether this host may still use them.
    pub is_open: Arc<dyn Fn() -> bool + Send + Sync>,
    /// How many writes are at it, or have passed it and not ended.
    pub writes: Arc<AtomicUsize>,
}

/// A block device that is there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedDevice {
    /// Its node.
    pub path: PathBuf,
    /// Changes when another disk takes its name.
    pub stamp: u64,
}

/// Whose a device is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    /// The id of the array.
    pub array: u128,
    /// The member's place in it.
    pub slot: u8,
}

/// Some files, each as its inode number and its record, and the position of the rest.
pub type Records = (Vec<(u64, Vec<u8>)>, Option<u64>);

/// How the reads of a device get on. Any call on its store may have to read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// Whether one is waiting for the device.
    pub is_under_way: bool,
    /// How many have ended after a long time.
    pub slow_reads: u64,
    /// How often a block of the store's own was unreadable.
    pub unreadable_blocks: u64,
}

/// What a device turns out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// A store. In any other condition, calls on files fail.
    Ready,
    /// Blank, or somebody else's.
    Unlabelled,
    /// A store of which only the label can be used.
    Ruined,
    /// A store of a format that this code does not know.
    Newer,
}

/// What stands in the way of formatting a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Occupant {
    /// It is mounted, or held by another program or device.
    User,
    /// What `blkid` finds on it.
    Signature(String),
}

/// The part of a [`Store`](crate::Store) that is about the device as a whole.
pub trait Device {
    /// Its WWN, serial number or loop file, which tell it from a stranger when it is blank.
    fn serial(&self) -> Option<String>;
    /// What its label says. This holds nothing.
    fn owner(&self) -> Result<Option<Owner>>;
    /// The same, also if another program has put its signature on the device since.
    fn former_owner(&self) -> Result<Option<Owner>>;

    /// Its [`filesystem_id`](crate::Store::filesystem_id), read anew from its label. Two paths to one disk have the
    /// same, and so has a copy.
    fn fingerprint(&self) -> Result<Option<u64>>;

    /// Why it cannot become a member, whatever it holds.
    fn objection(&self) -> Option<String>;

    /// What makes it slower or less safe than it need be.
    fn warning(&self) -> Option<String>;

    /// Reads it anew, and writes nothing. One that has a label is held from then on, like a file by
    /// [`Store::lock`](crate::Store::lock). Until that is done for writing, every change fails.
    fn examine(&self, access: Access) -> Result<Condition>;
    /// Who else has it.
    fn occupant(&self) -> Result<Option<Occupant>>;
    /// Makes it an empty store, and holds it. The keys are random.
    fn format(&self, owner: Owner, keys: [u64; 2]) -> Result<()>;
    /// The same without twins and inner labels, so that releases from before those can use it.
    fn format_as_before(&self, owner: Owner, keys: [u64; 2]) -> Result<()>;

    /// Gives such a store the labels, and twins from now on. It must be held for writing.
    fn upgrade(&self) -> Result<()>;

    /// Lets files be read from a store that is ruined, or that another program has written over.
    fn open_remains(&self) -> Result<()>;

    /// Finds files without their directories, by reading all that is in use. The position at first is 0.
    fn records(&self, from: u64) -> Result<Records>;

    /// Whether it has freed blocks that the device has not been told of. This never waits for the device.
    fn has_discards(&self) -> bool;

    /// This never waits for the device either.
    fn reading(&self) -> Reading;
    /// Tells the device of up to 16 MiB of the freed blocks.
    fn discard_some(&self) -> Result<()>;

    /// Erases its labels and all signatures, and holds it.
    fn wipe(&self) -> Result<()>;
    /// Syncs all, and leaves nothing that only the journal has.
    fn rest(&self) -> Result<()>;
    /// Whether its label says that several hosts can reach it. It then takes changes only behind a fence.
    fn is_shared(&self) -> Result<bool>;
    /// Changes that. It must be held for writing.
    fn set_shared(&self, is_shared: bool) -> Result<()>;
    /// From now on each transfer fails unless the fence is open before and after it. A format makes it shared.
    fn set_fence(&self, fence: Fence);
    /// Where its lease lies. This keeps the device open, with any hold and fence that it has.
    fn lease_area(&self) -> Result<LeaseArea>;
    /// How many bad blocks of its own it has met since this was last asked. Files may be missing for that.
    fn take_bad_blocks(&self) -> u64;
    /// Rises with each change that is made durable. If it is less than it once was, the device has lost writes.
    /// Like the next, this never waits for the device.
    fn sequence(&self) -> u64;
    /// Lets its store have about so much memory from now on. This never waits for the device.
    #[doc(hidden)]
    fn set_memory(&self, _bytes: u64) {}

    /// Whether damage may hide free room from it until an audit has repaired that.
    fn needs_audit(&self) -> bool;
    /// Begins to check all of its own blocks, and its account of space. That ends when the result is dropped.
    /// One that `repairs` gives up the files that bad blocks hide.
    fn begin_audit(&self, repairs: bool) -> Result<Handle>;

    /// Begins an audit that repairs, but gives up nothing.
    fn begin_cautious_audit(&self) -> Result<Handle>;

    /// Whether the last such audit had to leave damage as it was.
    fn has_hidden_files(&self) -> bool;
    /// Does a short step of that. After the last, returns how many faults there were. `EUCLEAN` means that it
    /// is ruined.
    fn audit(&self, audit: &Handle) -> Result<Option<u64>>;
    /// How much is in use, from 0 to 1, of one of so many equal parts.
    fn fill(&self, part: u64, parts: u64) -> Result<f64>;
}
