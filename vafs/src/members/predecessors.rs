//! The disks that are being replaced while they still work.
//!
//! The new disk takes the member's place at once, and gets every change. The old one, its *predecessor*,
//! stays as it was and is only read, wherever a checksum or a commit number vouches for it. Between them
//! they hold all that the member should, so the array keeps its redundancy.

use super::disk::Meter;
use super::probe::{Candidate, Probe, probe_all};
use super::{Disk, EventKind, Lane, Members, UpdatePermit};
use crate::error::{Result, refuse};
use crate::format::superblock::{Member, Predecessor, Standing, Superblock};
use crate::options::Options;
use crate::types::{Id, Slot, Slots};
use member_fs::Access;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use threads::{Instant, Mutex};

/// One that is away is looked for this often.
const SEARCH_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Predecessors {
    disks: Mutex<BTreeMap<Slot, Arc<Disk>>>,
    attached: AtomicU32,
    searched_at: Mutex<Option<Instant>>,
}

pub fn is_predecessor(candidate: &Candidate, superblock: &Superblock) -> bool {
    let known = superblock.predecessors.get(&candidate.slot);
    known.is_some_and(|it| is(candidate, superblock, &it.member))
}

fn is(candidate: &Candidate, superblock: &Superblock, member: &Member) -> bool {
    candidate.superblock.array == superblock.array && candidate.identity() == Some(member.identity)
}

fn look_for(
    member: &Member,
    superblock: &Superblock,
    options: &Options,
    access: Access,
) -> Option<Candidate> {
    match probe_all(std::slice::from_ref(&member.path), options, access).ok()?.pop()? {
        Probe::Member(it) if is(&it, superblock, member) => Some(it),
        _ => None,
    }
}

/// A mount is given the old disk or the new one. This finds the other where it was last.
pub fn missing_pairs(
    candidates: &[Candidate],
    options: &Options,
    access: Access,
) -> Vec<Candidate> {
    let Some(superblock) = candidates.iter().map(|it| &it.superblock).max_by_key(|it| it.epoch)
    else {
        return Vec::new();
    };
    let pairs = superblock
        .predecessors
        .iter()
        .flat_map(|(slot, old)| [superblock.members.get(slot), Some(&old.member)]);
    pairs
        .flatten()
        .filter(|member| !candidates.iter().any(|it| is(it, superblock, member)))
        .filter_map(|member| look_for(member, superblock, options, access))
        .collect()
}

impl Members {
    pub fn with_predecessor(&self) -> Slots {
        Slots(self.predecessors.attached.load(Relaxed))
    }

    pub fn predecessor(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.predecessors.disks.lock().get(&slot).cloned()
    }

    /// Those whose predecessor is not busy with a slow sector.
    pub fn with_prompt_predecessor(&self) -> Slots {
        let is_prompt = |disk: Arc<Disk>| disk.queue.stuck_for() <= self.patience();
        self.with_predecessor()
            .iter()
            .filter(|&slot| self.predecessor(slot).is_some_and(is_prompt))
            .collect()
    }

    /// Runs work that reads on each predecessor.
    pub fn on_predecessors<T: Send + 'static>(
        &self,
        work: impl Fn(&Disk) -> io::Result<T> + Clone + Send + 'static,
    ) -> Vec<Result<T>> {
        let run = |slot| {
            self.finish(self.start_on(
                (slot, self.predecessor(slot)),
                Lane::Bulk,
                (Id(0), 0),
                work.clone(),
            ))
        };
        self.with_predecessor().iter().map(run).collect()
    }

    /// The members that lack nothing which their predecessors do not have.
    pub fn covered_in(&self, superblock: &Superblock) -> Slots {
        let covering = superblock.predecessors.iter().filter(|it| it.1.covers);
        covering.map(|it| *it.0).collect::<Slots>() & self.with_predecessor()
    }

    /// Goes on reading a member's disk under a meter of its own, so that its errors do not count against
    /// the new one.
    pub(super) fn make_predecessor(&self, old: &Disk) -> Result<()> {
        let meter = Meter { slow_places: old.meter.slow_places.take(), ..Meter::default() };
        let mut disk = self.new_disk(old.stamp.slot, old.parts(), Arc::new(meter), u64::MAX)?;
        disk.substitutes = old.substitutes.copy();
        self.keep_as_predecessor(Arc::new(disk));
        Ok(())
    }

    fn keep_as_predecessor(&self, disk: Arc<Disk>) {
        let slot = disk.stamp.slot;
        self.close_predecessor(slot);
        self.predecessors.disks.lock().insert(slot, disk);
        self.predecessors.attached.fetch_or(Slots::from(slot).0, Relaxed);
    }

    pub(super) fn attach_predecessor(&self, candidate: Candidate) -> Result<()> {
        let Candidate { store, home, log, slot, substitutes, .. } = candidate;
        let mut disk =
            self.new_disk(slot, (store, home, log), Arc::<Meter>::default(), u64::MAX)?;
        disk.substitutes = substitutes;
        let path = &disk.location().path;
        if self.superblock().predecessors.get(&slot).is_some_and(|it| it.member.path != *path) {
            self.amend(|it| {
                _ = it.predecessors.entry(slot).and_modify(|it| it.member.path = path.clone())
            });
        }
        self.keep_as_predecessor(Arc::new(disk));
        Ok(())
    }

    pub(super) fn close_predecessor(&self, slot: Slot) {
        self.predecessors.attached.fetch_and(!Slots::from(slot).0, Relaxed);
        let disk = self.predecessors.disks.lock().remove(&slot);
        disk.into_iter().for_each(|disk| self.close(disk));
    }

    /// Attaches those that have come back. They have not changed, so they are as good as before.
    pub fn look_for_predecessors(&self) -> Result<()> {
        let superblock = self.superblock();
        let mut away = superblock
            .predecessors
            .iter()
            .filter(|it| !self.with_predecessor().has(*it.0))
            .peekable();
        let is_due =
            self.predecessors.searched_at.lock().is_none_or(|at| at.elapsed() >= SEARCH_INTERVAL);
        if away.peek().is_none() || !is_due {
            return Ok(());
        }
        *self.predecessors.searched_at.lock() = Some(Instant::now());
        let in_use = self.paths_in_use();
        away.filter(|it| {
            !in_use.contains(&it.1.member.path) && !self.is_taken_by_another(&it.1.member.path)
        })
        .filter_map(|it| look_for(&it.1.member, &superblock, &self.options, Access::Read))
        .try_for_each(|candidate| self.attach_predecessor(candidate))
    }

    /// The members that need their predecessors no more. While any file is damaged, an old disk
    /// may have its last copy.
    pub fn superseded(&self) -> Slots {
        let superblock = self.superblock();
        if superblock.predecessors.is_empty() || self.has_damage() {
            return Slots::NONE;
        }
        let whole =
            superblock.slots(|member| member.standing == Standing::Ok && member.missed.is_empty());
        superblock.predecessors.keys().copied().collect::<Slots>() & whole & self.attached()
    }

    pub fn release_predecessors(&self, permit: &UpdatePermit) -> Result<()> {
        for slot in self.superseded().iter() {
            // The path of one that is away may be another disk's by now.
            let path = self
                .predecessor(slot)
                .map(|disk| format!(" ({:?})", disk.location().path))
                .unwrap_or_default();
            self.update(permit, |superblock| _ = superblock.predecessors.remove(&slot))?;
            self.close_predecessor(slot);
            let message =
                format!("the old disk of {slot}{path} is no longer used, and can be taken out");
            self.note(EventKind::Completion, Some(slot), message);
        }
        Ok(())
    }

    /// Gives a predecessor its place back. It returns like any member that was away.
    pub fn reinstate(&self, permit: &UpdatePermit, slot: Slot) -> Result<()> {
        let Predecessor { member, .. } = self.superblock().predecessors[&slot].clone();
        if !self.with_predecessor().has(slot) {
            refuse!(
                "the old disk of {slot} ({:?}) is gone, so its replacement has to go on",
                member.path
            );
        }
        if self.sound().has(slot) && self.down() >= self.tolerance() {
            refuse!(
                "another member is down, so the array cannot do without the new disk of {slot}"
            );
        }
        self.detach(slot);
        self.watch_path(&member.path);
        let updated = self.update(permit, |superblock| {
            let leaving = superblock.members.get(&slot).is_some_and(|new| new.leaving);
            superblock.members.insert(slot, Member { leaving, ..member });
            superblock.predecessors.remove(&slot);
            superblock.sequences.remove(&slot);
            superblock.origins.remove(&slot);
        });
        self.close_predecessor(slot);
        updated
    }
}
