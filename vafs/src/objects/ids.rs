//! Gives out ids, none of them twice.
//!
//! An NFS client keeps the id of a new file even if a crash undoes its creation. So the superblock
//! holds a limit that stays ahead of the ids that programs have seen, and an open goes on from there.

use crate::types::ObjectId;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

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

    pub fn take(&self) -> ObjectId {
        ObjectId(self.next.fetch_add(1, Relaxed))
    }

    pub fn note_durable(&self, limit: Option<u64>) {
        self.limit.fetch_max(limit.unwrap_or(0), Relaxed);
    }

    /// No object has this id or a higher one.
    pub fn unused(&self) -> u64 {
        self.next.load(Relaxed)
    }

    /// The limit that the superblock has to be given, if the ids below the present one are running out.
    pub fn wanted_limit(&self) -> Option<u64> {
        (self.unused() + MARGIN_IDS > self.limit.load(Relaxed))
            .then(|| self.unused() + RESERVED_IDS)
    }

    /// The limit that a checkpoint writes, if ids are being given out. The last checkpoint reserves none.
    pub fn limit_for_checkpoint(&self, is_last: bool) -> Option<u64> {
        let ahead = if is_last { 0 } else { RESERVED_IDS };
        (self.limit.load(Relaxed) > 0).then(|| self.unused() + ahead)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_id_is_given_out_beyond_the_durable_limit() {
        let (ids, mut limit, mut updates) = (Ids::starting_at(100), 0, 0);
        assert_eq!(
            ids.limit_for_checkpoint(false),
            None,
            "an open that makes nothing moves no limit"
        );
        for _ in 0..40_000 {
            if let Some(wanted) = ids.wanted_limit() {
                (limit, updates) = (wanted, updates + 1);
                ids.note_durable(Some(wanted));
            }
            assert!(ids.take().0 < limit);
        }
        assert_eq!((updates, ids.limit_for_checkpoint(true)), (4, Some(40_100)));
    }
}
