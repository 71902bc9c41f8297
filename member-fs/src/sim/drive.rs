//! The state of one simulated disk, which its store and the test both act on.

use super::volume::Volume;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// A way for a call to go wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Any call fails with `EIO`.
    Error,
    /// A read fails with `EIO`.
    ReadError,
    /// A write or a sync fails with `EIO`.
    WriteError,
    /// A sync fails with `EIO`. The pages that it was to write stay in the cache, as if clean.
    FailedWriteback,
    /// A write succeeds and changes nothing.
    LostWrite,
    /// A write succeeds, but lands this many bytes further on.
    MisplacedWrite(i64),
    /// Any call takes this long.
    Delay(Duration),
    /// A write takes this long.
    SlowWrite(Duration),
}

/// What a disk has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// All calls.
    pub calls: u64,
    /// The calls that change or sync something.
    pub changes: u64,
    /// The bytes read from files.
    pub read_bytes: u64,
    /// The bytes written to files.
    pub written_bytes: u64,
    /// The calls that met an injected fault.
    pub faults: u64,
}

/// A fault that waits for its calls.
pub(super) struct Trap {
    pub fault: Fault,
    pub inode: Option<u64>,
    pub times: u64,
}

pub(super) struct Open {
    pub inode: u64,
    pub writable: bool,
    /// The disk's index and its mounting.
    pub origin: (usize, u64),
    pub _pin: Arc<()>,
}

pub(super) struct Drive {
    pub path: PathBuf,
    pub volume: Volume,
    pub is_plugged: bool,
    /// Its one file is the bytes of a block device.
    pub is_device: bool,
    /// The blocks of that which cannot be read until they are written.
    pub pending_blocks: BTreeSet<u64>,

    /// Stores and handles work only while this is what it was when they were opened.
    pub mounting: u64,
    /// Each with the host that it counts on.
    pub locks: Vec<(Option<usize>, std::sync::Weak<Open>)>,
    pub traps: Vec<Trap>,
    pub counters: Counters,
}

impl Drive {
    pub fn new(path: PathBuf, total_bytes: u64) -> Self {
        let volume = Volume::new(total_bytes);
        let (mounting, locks, traps, counters) = Default::default();
        Self {
            path,
            volume,
            is_plugged: true,
            is_device: false,
            pending_blocks: BTreeSet::new(),
            mounting,
            locks,
            traps,
            counters,
        }
    }

    pub fn revoke_handles(&mut self) {
        self.mounting += 1;
        self.locks.clear();
        self.volume.unpin_all();
    }

    pub fn inode(&self, path: &Path) -> u64 {
        self.volume
            .resolve(path)
            .unwrap_or_else(|errno| panic!("{path:?} in {:?}: {errno}", self.path))
    }
}
