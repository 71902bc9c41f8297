//! Gives out ids, none of them twice.
//!
//! An NFS client keeps the id of a new file even if a crash undoes its creation. So the superblock
//! holds a limit that stays ahead of the ids that programs have seen, and an open goes on from there.

use super::Array;
use crate::error::Result;
use crate::types::Id;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How far the limit is put ahead. Checkpoints move it on, so only the first new object waits for that.
const RESERVED_IDS: u64 = 16_384;
/// More than the operations that can be under way together will take.
const MARGIN_IDS: u64 = 4096;

pub struct Ids {
    next: AtomicU64,
    /// The limit that is durable, or 0 until this open has set one.
    limit: AtomicU64,
}

impl Ids {
    pub fn starting_at(next: u64) -> Self {
        Self { next: next.into(), limit: 0.into() }
    }

    pub fn take(&self) -> Id {
        Id(self.next.fetch_add(1, Relaxed))
    }

    pub fn note_durable(&self, limit: Option<u64>) {
        self.limit.fetch_max(limit.unwrap_or(0), Relaxed);
    }

    fn are_short(&self) -> bool {
        self.next.load(Relaxed) + MARGIN_IDS > self.limit.load(Relaxed)
    }
}

impl Array {
    /// No object has this id or a higher one.
    pub fn unused_id(&self) -> u64 {
        self.ids.next.load(Relaxed)
    }

    /// Precedes an operation that makes an object which programs will see. No object may be locked.
    pub fn reserve_ids(&self) -> Result<()> {
        if !self.ids.are_short() {
            return Ok(());
        }
        let log = self.log.lock();
        if self.ids.are_short() {
            let limit = self.unused_id() + RESERVED_IDS;
            self.members.update(&log.permit, |superblock| superblock.id_limit = limit)?;
            self.ids.note_durable(Some(limit));
        }
        Ok(())
    }

    /// The limit that a checkpoint writes, if ids are being given out.
    pub(super) fn next_id_limit(&self) -> Option<u64> {
        let ahead = if self.batches.state.lock().is_shut { 0 } else { RESERVED_IDS };
        (self.ids.limit.load(Relaxed) > 0).then(|| self.unused_id() + ahead)
    }

    /// Gives back the ids that were not needed, once the array is shut.
    pub fn release_ids(&self) {
        let log = self.log.lock();
        let limit = self.unused_id();
        if self.members.superblock().id_limit > limit {
            _ = self.members.update(&log.permit, |superblock| superblock.id_limit = limit);
        }
    }
}
