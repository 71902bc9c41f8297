//! The disks that are open: one for each attached member, and the old disks of members that are being replaced.
//!
//! The set only tracks what is open. [`Members`](super::Members) combines that with the superblock to say which members
//! are admitted or sound.

use super::disk::{Disk, Generation, Meter};
use crate::block::BLOCK;
use crate::format::superblock::Superblock;
use crate::types::{MAX_MEMBERS, ObjectId, Slot, Slots};
use rangemap::RangeSet;
use rustix::process::{Resource, getrlimit};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use threads::{Instant, Mutex, RwLock};

/// After a member fails, vafs pauses before looking for it again. The pause starts at `FIRST_PAUSE` and doubles with
/// each further failure, up to `LONGEST_PAUSE`.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// The memory that the stores on all devices share, in addition to their part of `--cache`.
const STORE_BYTES: u64 = 16 << 20;

pub struct DiskSet {
    disks: [RwLock<Option<Arc<Disk>>>; MAX_MEMBERS],
    /// A bit mask of the slots that have a disk, so that they can be read without a lock.
    attached: AtomicU32,
    predecessors: Mutex<BTreeMap<Slot, Arc<Disk>>>,
    with_predecessor: AtomicU32,
    meters: [Arc<Meter>; MAX_MEMBERS],
    /// A bit mask of the members that were detached for an I/O error or a hang, rather than merely found absent.
    erred: AtomicU32,
    /// For each member that has failed: when its pause ends, and the length of that pause.
    pauses: Mutex<[Option<(Instant, Duration)>; MAX_MEMBERS]>,
    /// For each detached member, the objects whose repairs were not yet synced and so may be lost. They are kept here
    /// until a superblock update adds them to what the member has missed.
    doubted: Mutex<BTreeMap<Slot, RangeSet<u64>>>,
    open_files: usize,
    cache_bytes: u64,
}

impl DiskSet {
    pub(super) fn new(superblock: &Superblock, cache_bytes: u64) -> Self {
        // Leave a margin below the descriptor limit: a subfile may take two, and shelves and checkpoints need some too.
        let descriptors =
            getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
        let meters: [Arc<Meter>; MAX_MEMBERS] = Default::default();
        for (slot, member) in &superblock.members {
            meters[slot.index()].checksum_errors.store(member.checksum_errors, Relaxed);
            meters[slot.index()].io_errors.store(member.io_errors, Relaxed);
        }
        Self {
            disks: Default::default(),
            attached: 0.into(),
            predecessors: Mutex::default(),
            with_predecessor: 0.into(),
            meters,
            erred: 0.into(),
            pauses: Mutex::default(),
            doubted: Mutex::default(),
            open_files: (descriptors / superblock.members.len().max(8) / 8).clamp(2, 128),
            cache_bytes,
        }
    }

    pub fn get(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.disks[slot.index()].read().clone()
    }

    /// The disks of the members in `slots`. Members that are not attached are skipped.
    pub fn among(&self, slots: Slots) -> impl Iterator<Item = Arc<Disk>> {
        slots.iter().filter_map(|slot| self.get(slot))
    }

    pub fn erred(&self) -> Slots {
        Slots(self.erred.load(Relaxed))
    }

    /// The most rows that a subfile can have, given the lowest file size limit among the attached members.
    pub fn max_rows(&self) -> u64 {
        let limits = self.among(self.attached()).map(|disk| disk.max_file_bytes());
        limits.min().unwrap_or(u64::MAX) / BLOCK
    }

    /// The total number of bytes read from all members so far.
    pub fn read_bytes(&self) -> u64 {
        self.meters.iter().map(|meter| meter.read_bytes.load(Relaxed)).sum()
    }

    pub(super) fn attached(&self) -> Slots {
        Slots(self.attached.load(Relaxed))
    }

    pub fn meter(&self, slot: Slot) -> &Arc<Meter> {
        &self.meters[slot.index()]
    }

    /// How many subfiles of one member may be open at once.
    pub fn open_files(&self) -> usize {
        self.open_files
    }

    /// Whether any member is known to have a slow sector in this object.
    pub fn have_slow_place_in(&self, id: ObjectId) -> bool {
        self.meters.iter().any(|meter| meter.slow_places.has_any(id))
    }

    /// The members among `slots` that may lack part of some object, because they have a substitute for an unreachable
    /// subfile and it has not been filled yet.
    pub fn unfilled(&self, slots: Slots) -> Slots {
        let disks = self.among(slots).filter(|disk| disk.substitutes.has_unfilled());
        disks.map(|disk| disk.stamp.slot).collect()
    }

    /// Every open disk, predecessors included.
    pub(super) fn all(&self) -> impl Iterator<Item = Arc<Disk>> {
        let old = self.with_predecessor().iter().filter_map(|slot| self.predecessor(slot));
        self.among(self.attached()).chain(old)
    }

    pub fn paths_in_use(&self) -> Vec<PathBuf> {
        self.all().map(|disk| disk.location().path.clone()).collect()
    }

    pub(super) fn insert(&self, disk: Disk) {
        let slot = disk.stamp.slot;
        let mut place = self.disks[slot.index()].write();
        *place = Some(Arc::new(disk));
        self.attached.fetch_or(Slots::from(slot).0, Relaxed);
        self.erred.fetch_and(!Slots::from(slot).0, Relaxed);
    }

    pub(super) fn remove(&self, slot: Slot) -> Option<Arc<Disk>> {
        if let Some(disk) = self.get(slot) {
            let repairs = disk.unsynced_repairs.lock();
            self.doubted.lock().entry(slot).or_default().extend(&repairs.recent | &repairs.syncing);
        }
        let mut place = self.disks[slot.index()].write();
        self.attached.fetch_and(!Slots::from(slot).0, Relaxed);
        place.take()
    }

    pub(super) fn take_doubted(&self, slot: Slot) -> RangeSet<u64> {
        self.doubted.lock().remove(&slot).unwrap_or_default()
    }

    /// Records that a member was detached for an I/O error or a hang, and starts a pause before it is looked for again.
    pub(super) fn note_failure(&self, slot: Slot, now: Instant) {
        self.erred.fetch_or(Slots::from(slot).0, Relaxed);
        let pause = &mut self.pauses.lock()[slot.index()];
        let recent = pause.filter(|&(until, _)| now < until + LONGEST_PAUSE);
        let length = recent.map_or(FIRST_PAUSE, |(_, length)| (length * 2).min(LONGEST_PAUSE));
        *pause = Some((now + length, length));
    }

    pub(super) fn is_paused(&self, slot: Slot, now: Instant) -> bool {
        self.pauses.lock()[slot.index()].is_some_and(|(until, _)| now < until)
    }

    pub fn with_predecessor(&self) -> Slots {
        Slots(self.with_predecessor.load(Relaxed))
    }

    pub fn predecessor(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.predecessors.lock().get(&slot).cloned()
    }

    /// The members whose predecessor is open and holds everything that the new disk still lacks.
    pub fn covered_in(&self, superblock: &Superblock) -> Slots {
        let covering = superblock.predecessors.iter().filter(|it| it.1.covers);
        covering.map(|it| *it.0).collect::<Slots>() & self.with_predecessor()
    }

    pub(super) fn insert_predecessor(&self, disk: Disk) {
        let slot = disk.stamp.slot;
        self.predecessors.lock().insert(slot, Arc::new(disk));
        self.with_predecessor.fetch_or(Slots::from(slot).0, Relaxed);
    }

    pub(super) fn remove_predecessor(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.with_predecessor.fetch_and(!Slots::from(slot).0, Relaxed);
        self.predecessors.lock().remove(&slot)
    }

    pub(super) fn disk_with(&self, slot: Slot, generation: Generation) -> Option<Arc<Disk>> {
        match generation {
            Generation::Present | Generation::Original => self.get(slot),
            Generation::Predecessor | Generation::PredecessorsOriginal => self.predecessor(slot),
        }
    }

    /// The members that may have a subfile of object `id` in the given generation.
    pub fn with_subfile(&self, id: ObjectId, generation: Generation) -> Slots {
        let may_have = |disk: Arc<Disk>| !generation.is_original() || disk.substitutes.has(id);
        let slots = (self.attached() | self.with_predecessor()).iter();
        slots.filter(|&slot| self.disk_with(slot, generation).is_some_and(may_have)).collect()
    }

    /// The earlier subfiles of an object that may still exist (originals and those on predecessors), newest first.
    pub fn earlier_subfiles(&self, id: ObjectId) -> Vec<(Slot, Generation)> {
        let of = |generation| {
            self.with_subfile(id, generation).iter().map(move |slot| (slot, generation))
        };
        Generation::EARLIER.into_iter().flat_map(of).collect()
    }

    /// The part of `--cache` that goes to the stores on devices.
    pub fn cache_bytes_of_stores(&self) -> u64 {
        let has_device = self.among(self.attached()).any(|disk| disk.is_device());
        if has_device { self.cache_bytes / 8 } else { 0 }
    }

    /// Divides the stores' memory evenly among the array's members, and tells them how long a member's share of a segment
    /// is. Call this whenever a member is attached.
    pub(super) fn tune_stores(&self, superblock: &Superblock) {
        let count = superblock.members.len().max(self.attached().len()) as u64;
        let memory_bytes = (STORE_BYTES + self.cache_bytes_of_stores()) / count;
        let data = count.saturating_sub(superblock.parity.into()).max(1);
        let share_bytes = superblock.sizing.segment_bytes() / data;
        self.among(self.attached()).for_each(|disk| disk.tune_store(memory_bytes, share_bytes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::members::example_superblock;

    #[test]
    fn a_member_that_keeps_failing_is_left_alone_for_twice_as_long_each_time() {
        let (disks, slot, mut now) =
            (DiskSet::new(&example_superblock(3, 1), 0), Slot(1), Instant::now());
        for seconds in [1, 2, 4, 8] {
            disks.note_failure(slot, now);
            assert!(disks.is_paused(slot, now + Duration::from_millis(seconds * 1000 - 1)));
            assert!(!disks.is_paused(Slot(0), now));
            now = now + Duration::from_secs(seconds);
            assert!(!disks.is_paused(slot, now));
        }
        now = now + Duration::from_secs(3600);
        disks.note_failure(slot, now);
        assert!(!disks.is_paused(slot, now + Duration::from_secs(1)), "a quiet hour is forgiven");
    }
}
