//! The redo log, and the changes that are not yet in place on the members.
//!
//! A change is *sealed* in memory, *committed* by writing it to the log, and put in place in the subfiles by a
//! *checkpoint*. Until that checkpoint has ended, the change stays in memory, in the *overlay*, where reads find it. So
//! a commit or a checkpoint that fails can simply be tried again, and replay only has to fill the overlay. Only the long
//! streams of a large commit leave memory earlier; see `streams`.
//!
//! The methods that take a [`Log`] run under the commit lock, because that lock guards the `Log`. A [`Checkpoint`] needs it
//! only to begin and to end.
//!
//! The journal deals in rows and members, and does not interpret layouts or names. It only passes on to the members the
//! hints of a `Change` about which rows are seldom read. It guarantees that a commit is whole or absent after
//! any crash, even with M members gone.

mod apply;
mod checkpoint;
mod commit;
mod frames;
mod log;
mod overlay;
mod replay;
mod shortfall;
mod side_entry;
mod streams;

pub(crate) use checkpoint::{Checkpoint, Company, Synced};
pub(crate) use commit::Entry;
pub(crate) use log::Log;
pub(crate) use overlay::Overlay;
pub(crate) use shortfall::Shortfall;
pub(crate) use streams::Streams;

use crate::block::BLOCK;
use crate::error::Result;
use crate::members::{Disk, Members};
use overlay::Unapplied;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use threads::RwLock;

pub(crate) struct Journal {
    members: Arc<Members>,
    unapplied: RwLock<Unapplied>,
    /// A warning from replay. It is kept here so that the owner sees it even if the array is read-only for another
    /// reason.
    warning: OnceLock<&'static str>,
    has_lost_streams: AtomicBool,
}

impl Journal {
    pub fn new(members: Arc<Members>) -> Self {
        Self {
            members,
            unapplied: RwLock::default(),
            warning: OnceLock::new(),
            has_lost_streams: false.into(),
        }
    }

    pub fn warning(&self) -> Option<&'static str> {
        self.warning.get().copied()
    }

    /// The normal size of each member's log.
    fn log_blocks(&self) -> u64 {
        self.members.sizing().log_blocks as u64
    }

    /// How many bytes one commit may log. This is at most a quarter of the log, so that it fits in a log that is half full.
    pub fn entry_budget_bytes(&self) -> u64 {
        let needed = self.members.superblock().members.len() - self.members.parity();
        let capacity = self.log_blocks() * needed as u64 * BLOCK;
        (capacity / 4).min(self.members.options().cache_bytes / 8)
    }

    /// How far each member's log may have to grow past its normal size if one transaction logs `logged_bytes`.
    pub fn overflow_bytes(&self, logged_bytes: u64) -> u64 {
        let share_bytes =
            logged_bytes / (self.members.superblock().members.len() - self.members.parity()) as u64;
        if share_bytes > self.log_blocks() * BLOCK / 8 { share_bytes } else { 0 }
    }

    /// How many blocks the next entries may take on each member, before they meet older entries or the end of the log.
    pub fn room_blocks(&self, log: &Log) -> u64 {
        log.place.limit().unwrap_or(u64::MAX).min(self.log_blocks()).saturating_sub(log.position)
    }

    /// Shrinks the log files to their normal size, if long entries have made them grow and the log is empty.
    pub fn trim(&self, log: &mut Log) -> Result<()> {
        let limit = self.log_blocks() * BLOCK;
        if !log.is_empty() || !std::mem::take(&mut log.may_have_grown) {
            return Ok(());
        }
        let trim = move |disk: &Disk| {
            let len_bytes = disk.io()?.stat(disk.log())?.len_bytes;
            if len_bytes > limit { disk.shrink(disk.log(), len_bytes, limit) } else { Ok(()) }
        };
        self.members.io().write_each(self.members.admitted(), move |disk| {
            disk.unless_unreadable(|| trim(disk)).map(drop)
        })
    }

    /// Whether the log or the overlay is so full that the next commit has to wait for a checkpoint.
    pub fn needs_checkpoint(&self, log: &Log) -> bool {
        self.is_fuller_than(log, 1)
    }

    /// Whether a checkpoint should begin now, to be over before a commit needs it.
    pub fn wants_checkpoint(&self, log: &Log) -> bool {
        self.is_fuller_than(log, 2)
    }

    /// Whether the log or the overlay holds more than its limit divided by `divisor`.
    fn is_fuller_than(&self, log: &Log, divisor: u64) -> bool {
        log.used_blocks() > self.log_blocks() / 2 / divisor
            || log.overlay_bytes > self.members.options().cache_bytes / 8 / divisor
    }
}
