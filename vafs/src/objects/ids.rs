//! Allocates object ids, and never the same id twice.
//!
//! An NFS client remembers the id of a new file even if a crash undoes the file's creation. So the superblock holds a
//! limit that stays ahead of all ids that programs have seen. When the array is next opened, allocation starts at that
//! limit.

use crate::types::ObjectId;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// How far the limit is set ahead of the next id. Checkpoints keep advancing the limit, so normally only the first new
/// object has to wait for a superblock update.
const RESERVED_IDS: u64 = 16_384;
/// The limit is raised when fewer ids than this remain. This is more than all concurrent operations can take.
const MARGIN_IDS: u64 = 4096;

pub struct Ids {
    next: AtomicU64,
    /// The limit that is durable in the superblock, or 0 if none has been set since the array was opened.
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

    /// The new limit to write to the superblock, if the ids below the current limit are running out.
    pub fn wanted_limit(&self) -> Option<u64> {
        (self.unused() + MARGIN_IDS > self.limit.load(Relaxed))
            .then(|| self.unused() + RESERVED_IDS)
    }

    /// The limit for a checkpoint to write, or `None` if no limit has been set since the array was opened. The last
    /// checkpoint before closing (`is_last`) sets no ids aside.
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
