//! A volume's quota as programs see it: what `df` shows, and whether a request fits.
//!
//! The kernel drops its hold on a deleted file only after `unlink` has returned, and the file counts against the quota
//! until then. A program that deletes a file must still be able to use that space at once. So the code here waits
//! briefly for such files to be freed, or leaves them out of the count.

use super::Fs;
use crate::block::BLOCK;
use crate::catalog::{Inode, changeable};
use crate::error::{Result, require};
use crate::format::storage_class::StorageClass;
use crate::status::Capacity;
use crate::types::{Id, ObjectId};
use rustix::io::Errno;
use std::time::Duration;
use threads::Instant;

/// How long to wait for a deleted file that is already closed to be freed.
const CLOSED_PATIENCE: Duration = Duration::from_millis(500);
/// How long to wait for a deleted file that still seems open. The kernel may not have reported its close yet.
const OPEN_PATIENCE: Duration = Duration::from_millis(20);
const POLL: Duration = Duration::from_millis(1);

/// What `df` shows for one place in the array.
#[derive(Clone)]
pub struct DiskFree {
    pub capacity: Capacity,
    /// How much can really be written there. In a volume, this may be less than the unused quota that `capacity` shows.
    pub available_bytes: u64,
}

impl Fs {
    /// Lists the objects that are deleted but still held, in the volumes that `is_meant` selects.
    fn deleted_in(&self, is_meant: impl Fn(ObjectId) -> bool) -> Vec<ObjectId> {
        let mut ids = self.array.holds().orphans();
        ids.retain(|&id| {
            self.array.objects().class_of(id).is_ok_and(|class| is_meant(class.volume))
        });
        ids
    }

    /// Waits briefly for the kernel to drop its holds on deleted objects in the volumes that `is_meant` selects.
    /// Returns false, without waiting, if the array is not mounted.
    pub(super) fn await_deleted(&self, is_meant: impl Fn(ObjectId) -> bool) -> bool {
        if self.snapshots.is_open(ObjectId::ROOT).is_none() {
            return false;
        }
        let (began, mut ids) = (Instant::now(), self.deleted_in(is_meant));
        // Only one thread at a time waits for open files to be closed. A deleted file may stay open for days, and must
        // not delay every thread.
        let turn = self.awaiting_close.try_lock();
        let may_close = || turn.is_some() && began.elapsed() < OPEN_PATIENCE;
        loop {
            ids.retain(|&id| {
                self.is_about_to_end(id) || self.array.holds().is_orphan(id) && may_close()
            });
            if ids.is_empty() || began.elapsed() > CLOSED_PATIENCE {
                return true;
            }
            threads::sleep(POLL);
        }
    }

    /// Whether a deleted object is closed and can be expected to be freed at any moment. An object that is still there
    /// after `CLOSED_PATIENCE` is held in another way, for example as a working directory.
    fn is_about_to_end(&self, id: ObjectId) -> bool {
        self.array.holds().let_go_at(id).is_some_and(|at| at.elapsed() < CLOSED_PATIENCE)
            && self.snapshots.is_open(id) == Some(false)
    }

    pub(crate) fn note_closed(&self, id: Id) {
        changeable(id).into_iter().for_each(|id| self.array.holds().note_closed(id));
    }

    fn quota_of(&self, volume: ObjectId) -> Option<u64> {
        self.array.catalog().volumes.get(&volume)?.limits.quota_bytes
    }

    /// Fails with `EDQUOT` or `ENOSPC` unless a file of the storage class `class` could grow by `bytes`. The request
    /// may exceed the free space, but not the quota, by `slack_bytes`.
    pub(super) fn check_fits(
        &self,
        class: StorageClass,
        bytes: u64,
        slack_bytes: u64,
    ) -> Result<()> {
        let left = |quota: u64| {
            quota.saturating_sub(self.array.quotas().balance(class.volume).used_bytes())
        };
        require(
            self.quota_of(class.volume).is_none_or(|quota| bytes <= left(quota)),
            Errno::DQUOT,
        )?;
        self.array.space().refresh();
        require(
            bytes <= self.array.space().capacity_for(class).free_bytes + slack_bytes,
            Errno::NOSPC,
        )
    }

    /// Returns a volume's usage in bytes, leaving out the files among `deleted` that are about to be freed.
    pub(super) fn used_soon(&self, volume: ObjectId, deleted: &[ObjectId]) -> u64 {
        // Keep the files locked, so that none is freed between summing their blocks and reading the volume's usage.
        let objects = self.lock_all(deleted.iter().copied().filter(|&id| self.is_about_to_end(id)));
        let blocks: u64 = objects
            .iter()
            .filter(|it| it.is_confirmed() && it.attr().links == 0)
            .map(|it| it.charged_blocks())
            .sum();
        self.array.quotas().balance(volume).used_bytes().saturating_sub(blocks * BLOCK)
    }

    /// Returns what `df` shows for the inode `number`. Inside a volume, the total is the volume's quota, or its usage
    /// plus the available space if it has no quota.
    pub(crate) fn disk_free(&self, number: Id, is_open: impl Fn(Id) -> bool + Copy) -> DiskFree {
        let class = self.array.objects().class_of(Inode::of(number).object()).unwrap_or_default();
        let mut capacity = self.capacity_soon(StorageClass::default(), is_open);
        let fits = if class == StorageClass::default() {
            capacity
        } else {
            self.capacity_soon(class, is_open)
        };
        let mut available_bytes = fits.free_bytes;
        if class.volume != ObjectId::ROOT {
            let used_bytes =
                self.used_soon(class.volume, &self.deleted_in(|it| it == class.volume));
            let quota_bytes = self.quota_of(class.volume).unwrap_or(used_bytes + available_bytes);
            capacity.total_bytes = quota_bytes;
            capacity.free_bytes = quota_bytes.saturating_sub(used_bytes);
            available_bytes = available_bytes.min(capacity.free_bytes);
        }
        DiskFree { capacity, available_bytes }
    }
}
