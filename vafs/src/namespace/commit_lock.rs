//! The commit lock, as the layers above may use it.
//!
//! Whoever holds it is alone in committing, in making checkpoints and in changing the superblock.
//! It is the only way to the log and to the [`UpdatePermit`], so none of that can be done without.

use super::Array;
use crate::error::Result;
use crate::format::superblock::Superblock;
use crate::journal::Log;
use crate::members::UpdatePermit;
use rangemap::RangeSet;
use std::time::Duration;
use threads::{MutexGuard, RwLockReadGuard};

pub struct CommitLock<'a> {
    array: &'a Array,
    log: MutexGuard<'a, Log>,
}

/// While this lives, no checkpoint writes to a subfile.
pub struct CheckpointBarrier<'a> {
    _in_place: RwLockReadGuard<'a, ()>,
}

impl Array {
    /// No object may be locked.
    pub fn lock_commits(&self) -> CommitLock<'_> {
        CommitLock { array: self, log: self.log.lock() }
    }

    pub fn try_lock_commits(&self) -> Option<CommitLock<'_>> {
        self.log.try_lock().map(|log| CommitLock { array: self, log })
    }

    /// Makes a read-only feature durable, before its first use. No object may be locked.
    pub fn require_feature(&self, feature: u64) -> Result<()> {
        let log = self.log.lock();
        match self.members.superblock().features.read_only & feature {
            0 => self.members.update(&log.permit, |it| it.features.read_only |= feature),
            // An update that failed may have set it in memory alone.
            _ => self.members.settle(&log.permit),
        }
    }

    /// Lets a repair be written after its object was let go of. Taken before the object.
    pub fn hold_off_checkpoints(&self) -> CheckpointBarrier<'_> {
        CheckpointBarrier { _in_place: self.in_place.read() }
    }
}

impl CommitLock<'_> {
    pub fn permit(&self) -> &UpdatePermit {
        &self.log.permit
    }

    pub fn last_commit(&self) -> u64 {
        self.log.last_commit
    }

    /// Whether all that is committed is in place.
    pub fn is_log_empty(&self) -> bool {
        self.log.is_empty()
    }

    /// Covers the committed objects that have no name.
    pub fn orphans(&self) -> RangeSet<u64> {
        self.log.orphans.clone()
    }

    /// Ends the open batch, and makes it durable.
    pub(super) fn commit(&mut self) -> Result<()> {
        self.array.commit_and_free_log(&mut self.log, Duration::ZERO)
    }

    /// Makes every change so far durable and puts it in place.
    pub fn sync(&mut self) -> Result<()> {
        self.array.sync_locked(&mut self.log)
    }

    /// The same, with an edit of the superblock that becomes durable in the same update.
    pub fn sync_with(&mut self, edit: impl FnOnce(&mut Superblock)) -> Result<()> {
        self.array.sync_with(&mut self.log, edit)
    }

    /// Puts in place what is committed already.
    pub fn empty_log(&mut self) -> Result<()> {
        if self.log.is_empty() { Ok(()) } else { self.array.free_log(&mut self.log) }
    }

    /// Lets the members that are attached and wait take changes again.
    pub fn admit_waiting(&mut self) -> Result<()> {
        let members = &self.array.members;
        if !members.waiting().is_empty() {
            self.empty_log()?;
        }
        if self.log.is_empty() {
            let waiting = members.waiting();
            self.array.admit(&self.log, waiting)?;
            self.array.remove_unborn(&self.log, waiting)?;
        }
        members.settle(self.permit())
    }
}
