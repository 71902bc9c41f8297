//! The state of one simulated disk, which its store and the test both act on.

use super::sectors::{INODE_PAGE, Sectors};
use super::volume::Volume;
use crate::bare::SlowBlocks;
use rustix::io::Errno;
use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use threads::Instant;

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
    /// Like `FailedWriteback`, but with `ENOSPC`, as on a network share or a thin volume.
    FullWriteback,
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

/// An injected fault, which strikes the next `times` matching calls.
pub(super) struct Trap {
    pub fault: Fault,
    pub inode: Option<u64>,
    pub times: u64,
}

pub(super) struct Open {
    pub inode: u64,
    pub writable: bool,
    /// The disk's index, and its `Drive::mounting` when this handle was opened.
    pub origin: (usize, u64),
    pub _pin: Arc<()>,
}

pub(super) struct Drive {
    pub path: PathBuf,
    pub volume: Volume,
    pub is_plugged: bool,
    /// Whether this disk simulates a block device. It then has one file, which holds the device's bytes.
    pub is_device: bool,
    pub sectors: Sectors,
    /// The time until which the drive answers nothing, because it is retrying a sector or discarding.
    pub busy_until: Option<Instant>,
    /// Like `busy_until`, but not reset by a restart, because the old process's simulated calls keep waiting.
    pub calls_end_at: Option<Instant>,
    /// How long the drive takes to discard one MiB.
    pub discard_time: Duration,
    /// The slow blocks that the simulated process remembers for this drive. A restart clears them.
    pub slow_blocks: Arc<SlowBlocks>,
    /// The reads that met a bad sector.
    pub bad_reads: u64,

    /// A counter that rises whenever handles are revoked. Stores and handles work only while it has the value that it
    /// had when they were opened.
    pub mounting: u64,
    /// The locked handles, each with the id of its host. Locks conflict only within one host.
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
            sectors: Sectors::default(),
            busy_until: None,
            calls_end_at: None,
            discard_time: Duration::ZERO,
            slow_blocks: Arc::default(),
            bad_reads: 0,
            mounting,
            locks,
            traps,
            counters,
        }
    }

    pub fn be_busy(&mut self, time: Duration) {
        if !time.is_zero() {
            self.busy_until =
                Some(self.busy_until.into_iter().fold(Instant::now(), Instant::max) + time);
            self.calls_end_at = self.calls_end_at.max(self.busy_until);
        }
    }

    pub fn read_pages(&mut self, inode: u64, pages: RangeInclusive<u64>) -> rustix::io::Result<()> {
        let (took, is_read) = self.sectors.read(inode, pages);
        self.be_busy(took);
        self.bad_reads += u64::from(!is_read || !took.is_zero());
        if is_read { Ok(()) } else { Err(Errno::IO) }
    }

    /// Simulates reading an inode's sector. For a directory, that sector also stands for its entries.
    pub fn read_inode(&mut self, inode: u64) -> rustix::io::Result<()> {
        self.read_pages(inode, INODE_PAGE..=INODE_PAGE)
    }

    /// Reads a directory, and the inode that a name in it leads to if there is one.
    pub fn read_name(&mut self, dir: u64, name: &OsStr) -> rustix::io::Result<()> {
        self.read_inode(dir)?;
        self.volume.find(dir, name).map_or(Ok(()), |inode| self.read_inode(inode))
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
