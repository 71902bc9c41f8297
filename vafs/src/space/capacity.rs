//! Computes how much more data the array can take, as `df` shows it, and raises an event when space is low.
//!
//! The figure leaves out the space that checksums, a rebuild and a restripe will need, and includes the space that
//! deletions are about to free. So a program can really write that much.

use super::ledger::{Ledger, RestripeProgress};
use super::placement::{Placing, data_that_fits};
use super::{FreeSpace, Need};
use crate::block::BLOCK;
use crate::format::storage_class::StorageClass;
use crate::format::superblock::{Standing, Superblock};
use crate::members::EventKind;
use crate::status::Capacity;
use crate::tally::{Tally, data_capacity};
use crate::types::{ObjectId, Size, Slot};

/// The space for the second copy of a segment that a restripe is moving. Even the last move needs it, and on small
/// members the margin cannot lend that much.
fn moving_bytes(superblock: &Superblock) -> u64 {
    superblock.sizing.segment_bytes().min(superblock.usage.bytes())
}

impl Ledger {
    /// Estimates how many bytes a member holds when it is up to date. Members fill in proportion to their sizes, but no
    /// member holds more than the smallest of the M+1 largest.
    fn share_of(&self, superblock: &Superblock, slot: Slot) -> u64 {
        let parity = usize::from(superblock.weakest_parity);
        let mut sizes: Vec<_> = superblock.members.keys().map(|&slot| self.size(slot)).collect();
        sizes.sort_unstable();
        let limit = sizes.iter().rev().nth(parity).copied().unwrap_or(0);
        let all: u64 = sizes.iter().map(|&size| size.min(limit)).sum();
        let part = self.size(slot).min(limit) as f64 / all.max(1) as f64;
        (superblock.raw_bytes(sizes.len(), parity) as f64 * part) as u64
    }

    fn used(&self, slot: Slot) -> Option<u64> {
        let space = self.measured[slot.index()]?.space;
        Some(space.total_bytes.saturating_sub(space.free_bytes))
    }

    /// Updates the estimates of the space that rebuilds and a restripe still need. Call this after each measurement.
    pub(super) fn plan_for_jobs(&mut self, superblock: &Superblock) {
        self.rebuilding = Tally::default();
        for (&slot, member) in &superblock.members {
            if let Some(used) = self.used(slot).filter(|_| member.standing == Standing::Behind) {
                self.rebuilding[slot.index()] =
                    self.share_of(superblock, slot).saturating_sub(used);
            }
        }
        self.restripe = self.restripe_progress(superblock);
    }

    fn restripe_progress(&self, superblock: &Superblock) -> RestripeProgress {
        if self.restripe.generation == superblock.generation {
            return self.restripe;
        }
        let done_bytes = superblock.restripe.map_or(0, |cursor| cursor.done_bytes);
        RestripeProgress { generation: superblock.generation, usage: superblock.usage, done_bytes }
    }

    /// Estimates the extra space, in bytes of data, that the rest of a restripe needs. That is more than 0 for a
    /// restripe onto fewer members or to more parity.
    fn restripe_needs(&self, superblock: &Superblock) -> u64 {
        if superblock.restripe.is_none() {
            return 0;
        }
        let RestripeProgress { usage, done_bytes, .. } = self.restripe_progress(superblock);
        let usage = if usage.bytes() < superblock.usage.bytes() { usage } else { superblock.usage };
        let [(old_bytes, old_size), (new_bytes, new_size)] = [
            (superblock.slots(|_| true), superblock.weakest_parity),
            (superblock.slots(|member| !member.leaving), superblock.parity),
        ]
        .map(|(slots, parity)| {
            let size = data_capacity(slots.iter().map(|slot| self.size(slot)), parity.into());
            (usage.data_bytes(slots.len(), parity.into()) as f64, size.max(1) as f64)
        });
        // The new layout reuses the space that the old layout gives up, so only the difference is needed.
        let more_bytes = new_bytes - old_bytes * new_size / old_size;
        let left = 1.0 - done_bytes as f64 / usage.bytes().max(1) as f64;
        if more_bytes <= 0.0 {
            return 0;
        }
        ((more_bytes + new_bytes / 64.0) * left) as u64 + moving_bytes(superblock)
    }

    /// Whether promising `bytes` would leave too little space for the current restripe to finish.
    pub(super) fn would_starve_restripe(
        &self,
        superblock: &Superblock,
        bytes: &Tally,
        placing: Placing,
    ) -> bool {
        let needs = self.restripe_needs(superblock);
        let left = |slot: Slot| self.room(slot, placing).saturating_sub(bytes[slot.index()]);
        let staying = || superblock.slots(|member| !member.leaving).iter();
        needs > 0
            && bytes.iter().any(|&bytes| bytes > 0)
            && data_capacity(staying().map(left), superblock.parity.into()) < needs
    }
}

impl FreeSpace {
    /// Estimates how many bytes of the array a member holds. If every member has a disk to itself, the disk's used
    /// space gives the answer, unless the member is being rebuilt.
    pub fn held_on(&self, slot: Slot) -> u64 {
        let superblock = self.members.superblock();
        let ledger = self.ledger.lock();
        let raw_bytes =
            superblock.raw_bytes(superblock.members.len(), superblock.weakest_parity.into());
        let is_own_disk = superblock.members.values().all(|member| member.was_mount_point);
        let is_filled = ledger.rebuilding[slot.index()] == 0;
        match ledger.used(slot).filter(|_| is_own_disk && is_filled) {
            Some(used) => {
                used.saturating_sub(superblock.sizing.log_blocks as u64 * BLOCK).min(raw_bytes)
            }
            None => ledger.share_of(&superblock, slot),
        }
    }

    /// How much free space a member would have if it held none of the array's data.
    pub fn room_when_empty(&self, slot: Slot) -> u64 {
        let room = self.ledger.lock().room(slot, Need::Data);
        room + self.held_on(slot)
    }

    /// Whether `raw_bytes`, spread over all members, fit for this volume. They may use the part of the margin that is
    /// open to names.
    pub fn has_room_for(&self, raw_bytes: u64, volume: ObjectId) -> bool {
        let staying = self.members.staying();
        let share = raw_bytes.div_ceil(staying.len() as u64);
        let data_bytes = share * (staying.len() - self.members.parity()) as u64;
        let class = StorageClass { volume, ..StorageClass::default() };
        let placing = Placing { class, ..Need::Names.into() };
        data_bytes <= self.capacity_for(class).free_bytes
            || staying.iter().all(|slot| share <= self.ledger.lock().room(slot, placing))
    }

    pub fn note_restriped(&self, generation: u64, done_bytes: u64) {
        let restripe = &mut self.ledger.lock().restripe;
        if restripe.generation == generation {
            restripe.done_bytes = done_bytes;
        }
    }

    pub fn capacity(&self) -> Capacity {
        self.capacity_for(StorageClass::default())
    }

    /// Like `capacity`, but gives the free space for objects of this storage class. Quotas are not taken into account.
    pub fn capacity_for(&self, class: StorageClass) -> Capacity {
        let placing = Placing { class, ..Need::Data.into() };
        let superblock = self.members.superblock();
        let ledger = self.ledger.lock();
        let staying = superblock.slots(|member| !member.leaving);
        let parity = usize::from(superblock.parity);
        let total_bytes = data_capacity(staying.iter().map(|slot| ledger.size(slot)), parity);
        let free_inodes = ledger.free_inodes(staying).min(1 << 40);
        let rooms = staying.iter().map(|slot| (slot, ledger.room(slot, placing))).collect();
        let freeing = ledger.freeing.values().sum::<u64>();
        let needs = ledger.restripe_needs(&superblock);
        let owed = ledger.owed;
        drop(ledger);
        let own_parity = class.policy.parity(staying.len(), parity);
        let scaled = |bytes: u64| {
            bytes / (staying.len() - parity) as u64 * (staying.len() - own_parity) as u64
        };
        let fits = data_that_fits(rooms, owed, own_parity, superblock.sizing);
        let mut free_bytes =
            (fits + scaled(freeing)).saturating_sub(scaled(needs)).min(total_bytes);
        // If every member has a disk to itself, the disks' used space shows how the old layout is really spread over
        // them, which `needs` can only estimate.
        if needs > 0 && superblock.members.values().all(|member| member.was_mount_point) {
            let empty = staying.iter().map(|slot| (slot, self.room_when_empty(slot))).collect();
            let stored = superblock.data_bytes(staying.len(), parity);
            let in_the_end = data_that_fits(empty, owed, parity, superblock.sizing) + freeing;
            let taken = stored + stored / 64 + moving_bytes(&superblock);
            free_bytes = free_bytes.min(in_the_end.saturating_sub(taken));
        }
        Capacity {
            total_bytes,
            free_bytes,
            total_inodes: free_inodes + superblock.usage.objects(),
            free_inodes,
        }
    }

    /// Raises an event if free space has just fallen below 5%. Call this only when the figure is stable: after a
    /// checkpoint, or while no change is in progress.
    pub fn watch_for_low_space(&self) {
        // During a restripe the figure is too low, because the most recently moved segments are stored twice.
        if self.members.read_only().is_some() || self.members.superblock().restripe.is_some() {
            return;
        }
        let Capacity { total_bytes, free_bytes, .. } = self.capacity();
        let mut ledger = self.ledger.lock();
        // Space becomes low below 5% and stays low until 10%, so that hovering near one threshold does not raise
        // repeated events.
        let was_low = ledger.is_low;
        ledger.is_low = free_bytes < total_bytes / if was_low { 10 } else { 20 };
        let has_become_low = ledger.is_low && !was_low;
        drop(ledger);
        if has_become_low {
            let message = format!("only {} of {} is free", Size(free_bytes), Size(total_bytes));
            self.members.history().note(EventKind::LowSpace, None, message);
        }
    }
}
