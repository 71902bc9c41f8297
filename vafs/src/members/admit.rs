//! Takes members into use: those found at mount, those that return, and new ones.
//!
//! A member is first attached, which lets it be read wherever a checksum vouches for it. It is
//! admitted, and gets changes again, only when the log is empty.

use super::UpdatePermit;
use super::devices::{Sightings, note_serial};
use super::disk::Meter;
use super::initialise::{self, Initialised};
use super::probe::{Candidate, Probe, probe_all};
use super::queue::Queue;
use super::update::take_out;
use super::{Disk, EventKind, Members};
use crate::error::{Error, Result, refuse};
use crate::format::record::Stamp;
use crate::format::superblock::{Member, Origin, Predecessor, Standing, Superblock};
use crate::types::{Id, MAX_MEMBERS, Slot, Slots};
use member_fs::Access;
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use threads::Instant;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// Where absent members are looked for.
#[derive(Default)]
pub struct Watch {
    paths: Vec<PathBuf>,
    pub(super) sightings: Sightings,
    /// A member that keeps failing is left alone for longer each time: until when, and how long.
    shunned: [Option<(Instant, Duration)>; MAX_MEMBERS],
    /// Copied by something that dropped xattrs or hard links, and not marked again yet.
    bare: Slots,
    /// One of those that wait is an old backup, and the superblock on the members does not say so yet.
    has_evidence: bool,
    /// The repairs that members may have lost as they went, until the superblock says so.
    pub(super) doubted: BTreeMap<Slot, RangeSet<u64>>,
}

impl Watch {
    pub fn new(paths: &[PathBuf]) -> Self {
        let absolute = |path: &PathBuf| std::path::absolute(path).unwrap_or_else(|_| path.clone());
        Self { paths: paths.iter().map(absolute).collect(), ..Self::default() }
    }

    pub fn back_off(&mut self, slot: Slot, now: Instant) {
        let recent = self.shunned[slot.index()].filter(|&(until, _)| now < until + LONGEST_PAUSE);
        let pause = recent.map_or(FIRST_PAUSE, |(_, pause)| (pause * 2).min(LONGEST_PAUSE));
        self.shunned[slot.index()] = Some((now + pause, pause));
    }
}

/// Has catch-up visit every object, and check all that changed after the commit `since`.
fn miss_everything(superblock: &mut Superblock, slot: Slot, since: u64) {
    let all = Id::ROOT.0..superblock.next_id.max(Id::ROOT.0 + 1);
    if let Some(member) = superblock.members.get_mut(&slot) {
        let is_whole = member.standing == Standing::Ok && member.missed.is_empty();
        member.since = if is_whole { since } else { member.since.min(since) };
        member.missed.insert(all);
        member.partial = Default::default();
    }
    if since > 0 {
        superblock.uncover(slot);
    }
}

impl Members {
    /// Attaches a member that belongs to the array, and notes in memory what is amiss with it.
    pub fn take_in(&self, _: &UpdatePermit, candidate: Candidate) -> Result<()> {
        self.check_for_lost_writes(&candidate);
        let Candidate {
            store,
            home,
            log,
            slot,
            superblock: own,
            older,
            is_bare,
            fingerprint,
            substitutes,
            ..
        } = candidate;
        let superblock = self.superblock();
        let location = store.location().clone();
        let member = superblock.members.get(&slot).expect("the candidate was recognised");
        let expected_epoch =
            if member.is_admitted() { superblock.epoch } else { member.left_epoch };
        let is_old_backup = own.epoch + 1 < expected_epoch;
        let serial = store.device().map(|device| device.serial().unwrap_or_default());
        let has_moved = (&member.path, member.was_mount_point, superblock.serials.get(&slot))
            != (&location.path, location.is_mount_point, serial.as_ref());
        if older.is_none() && member.is_admitted() {
            self.meters[slot.index()].checksum_errors.fetch_add(1, Relaxed);
            self.note(
                EventKind::Repair,
                Some(slot),
                format!("{slot} has a bad copy of the superblock"),
            );
        }
        if is_bare {
            self.watch.lock().bare |= slot;
        }
        self.watch.lock().has_evidence |= is_old_backup;
        // Any update also rewrites both copies of the superblock.
        let differs = member.is_admitted() && (older.is_none() || own != *superblock);
        let known = superblock
            .origins
            .get(&slot)
            .filter(|it| it.fingerprint == fingerprint && !is_old_backup);
        let origin = known.copied().unwrap_or(Origin { fingerprint, since: superblock.checkpoint });
        if is_old_backup || is_bare || has_moved || differs || known.is_none() {
            self.amend(|superblock| {
                superblock.origins.insert(slot, origin);
                note_serial(superblock, slot, &*store);
                if is_old_backup {
                    take_out(superblock, slot, Standing::Out);
                    miss_everything(superblock, slot, own.checkpoint);
                } else if is_bare {
                    miss_everything(superblock, slot, superblock.checkpoint);
                }
                superblock.members.entry(slot).and_modify(|member| {
                    member.path = location.path;
                    member.was_mount_point = location.is_mount_point;
                });
            });
        }
        // Equal epochs can differ if both were cut short, so only an exact match needs no levelling.
        let same = (own.epoch, &own.members, own.log_nonce)
            == (superblock.epoch, &superblock.members, superblock.log_nonce);
        let epoch = if same { own.epoch } else { u64::MAX };
        let mut disk = self.new_disk(
            slot,
            (store, home, log),
            self.meters[slot.index()].clone(),
            origin.since,
        )?;
        disk.substitutes = substitutes;
        self.attach(disk, epoch)
    }

    /// A device that ignores a flush can come back without changes that it has acknowledged. It is then stale for
    /// everything. If the array cannot do without it, it stays in use while it is compared with the others.
    fn check_for_lost_writes(&self, candidate: &Candidate) {
        let slot = candidate.slot;
        // Its owner goes on while a shared array is looked at.
        if self.tenure().is_none() && self.owner().is_some()
            || !candidate.has_lost_writes(&self.superblock())
        {
            return;
        }
        self.meters[slot.index()].io_errors.fetch_add(1, Relaxed);
        self.note(
            EventKind::Repair,
            Some(slot),
            format!(
                "{slot} has lost writes that it had called durable; check its cache and enclosure"
            ),
        );
        let can_spare = self.down_after_admission() <= self.tolerance();
        self.amend(|superblock| {
            let Some(member) = superblock.members.get(&slot) else { return };
            if can_spare || member.is_admitted() || !member.missed.is_empty() {
                // A member that is ok and misses something still counts as sound.
                miss_everything(superblock, slot, 1);
            }
            if can_spare {
                take_out(superblock, slot, Standing::Out);
            }
            superblock.sequences.remove(&slot);
            // Its inodes may be others by now.
            superblock.origins.remove(&slot);
        });
        self.watch.lock().has_evidence = true;
    }

    /// No link leads to a new member until it has been found at a mount, and has its origin.
    fn attach_new(&self, slot: Slot, initialised: Initialised) -> Result<()> {
        let disk = self.new_disk(slot, initialised, self.meters[slot.index()].clone(), u64::MAX)?;
        self.attach(disk, u64::MAX)
    }

    pub(super) fn new_disk(
        &self,
        slot: Slot,
        initialised: Initialised,
        meter: Arc<Meter>,
        links_since: u64,
    ) -> Result<Disk> {
        let queue =
            Queue::new(&slot.to_string()).map_err(Error::at(&initialised.0.location().path))?;
        let stamp = Stamp { array: self.array, slot };
        let mut disk = Disk::new(initialised, stamp, meter, queue, self.open_files, links_since);
        disk.remains = self.options.reads_remains.then(Default::default);
        Ok(disk)
    }

    fn attach(&self, disk: Disk, epoch: u64) -> Result<()> {
        let slot = disk.stamp.slot;
        if let Some(tenure) = self.tenure() {
            tenure.renew_on(slot, &disk.location().path)?;
        }
        disk.epoch.store(epoch, Relaxed);
        let mut place = self.disks[slot.index()].write();
        *place = Some(Arc::new(disk));
        self.attached.fetch_or(Slots::from(slot).0, Relaxed);
        self.erred.fetch_and(!Slots::from(slot).0, Relaxed);
        drop(place);
        self.share_store_memory();
        Ok(())
    }

    /// Those that are attached and wait to be admitted.
    pub fn waiting(&self) -> Slots {
        self.attached() & self.superblock.read().slots(|member| !member.is_admitted())
    }

    /// Lets waiting members take changes again. The log must be empty, since from here on it is
    /// taken for granted that they hold their share of it.
    pub fn admit(&self, permit: &UpdatePermit, waiting: Slots) -> Result<()> {
        // An update that cannot mark those that are gone would make them look like old backups.
        let unmarked = self.unmarked();
        if !unmarked.is_empty() && self.down_after_admission() > self.tolerance() {
            return Ok(());
        }
        // What is known against them must be durable before their own superblock, which may be
        // the only evidence, is overwritten.
        let (bare, has_evidence) = {
            let watch = self.watch.lock();
            (watch.bare, watch.has_evidence)
        };
        if has_evidence || !bare.is_empty() {
            self.update_regardless(permit, unmarked, |_| {})?;
            let mut watch = self.watch.lock();
            watch.bare = Slots::NONE;
            watch.has_evidence = false;
        }
        self.write_each(bare & self.attached(), |disk| {
            initialise::set_mark(disk.io()?, &disk.home, disk.stamp).map_err(|(_, error)| error)
        })?;
        if waiting.is_empty() {
            return Ok(());
        }
        self.level(waiting)?;
        let newcomers = waiting & self.attached();
        self.update_regardless(permit, unmarked, |superblock| {
            for (_, member) in
                superblock.members.iter_mut().filter(|(slot, _)| newcomers.has(**slot))
            {
                member.standing =
                    if member.missed.is_empty() { Standing::Ok } else { Standing::Behind };
            }
            // An entry that only they hold, cut off by a crash, must not come back to life.
            superblock.begin_log(self.random());
        })?;
        self.upgrade_devices(newcomers)?;
        self.measure_space();
        for slot in newcomers.iter() {
            self.note(EventKind::Return, Some(slot), format!("{slot} is in use again"));
        }
        Ok(())
    }

    /// The paths that were given at mount and are not in use, at least as they are spelled.
    pub fn unused_paths(&self) -> Vec<PathBuf> {
        let in_use = self.paths_in_use();
        let mut paths = self.watch.lock().paths.clone();
        paths.retain(|path| !in_use.contains(path));
        paths
    }

    pub fn paths_in_use(&self) -> Vec<PathBuf> {
        let old = self.with_predecessor().iter().filter_map(|slot| self.predecessor(slot));
        self.disks(self.attached()).chain(old).map(|disk| disk.location().path.clone()).collect()
    }

    /// Whether a candidate is a detached member of this array, and may come back.
    pub fn recognises(&self, candidate: &Candidate) -> Result<bool> {
        let superblock = self.superblock();
        let member = superblock
            .members
            .get(&candidate.slot)
            .filter(|_| candidate.superblock.array == self.array);
        if member.is_none_or(|member| Some(member.identity) != candidate.identity())
            || self.attached().has(candidate.slot)
        {
            return Ok(false);
        }
        if candidate.has_forked_from(&superblock)
            || candidate.superblock.epoch > superblock.epoch + 1
        {
            refuse!(
                "{:?} was written without the other members, and is never merged with them; to \
                 give up what it holds, empty it and run `vafs rebuild`",
                candidate.path()
            );
        }
        Ok(true)
    }

    /// Finds members that have come back to a path that was given at mount, or to any if the array finds its devices.
    pub fn look_for_returned(&self) -> Vec<Candidate> {
        let superblock = self.superblock();
        let now = Instant::now();
        let shunned = self.watch.lock().shunned;
        let is_due = |slot: &Slot| shunned[slot.index()].is_none_or(|(until, _)| until <= now);
        let awaited: Slots = (superblock.slots(|member| member.standing != Standing::Failed)
            - self.attached())
        .iter()
        .filter(is_due)
        .collect();
        if awaited.is_empty() {
            return Vec::new();
        }
        let is_failed = |path: &PathBuf| {
            superblock
                .members
                .values()
                .any(|member| member.standing == Standing::Failed && member.path == *path)
        };
        let access = if self.read_only().is_some() { Access::Read } else { Access::Write };
        let mut paths = self.unused_paths();
        let has_devices = !superblock.serials.is_empty();
        paths.retain(|path| !(is_failed(path) || has_devices && self.is_taken_by_another(path)));
        // Under the name of a failed one there may be another by now.

        let found: Vec<_> =
            self.found_devices(false).into_iter().filter(|path| !paths.contains(path)).collect();
        let paths = paths.into_iter().chain(found);
        let probes = paths.filter_map(|path| probe_all(&[path], &self.options, access).ok()?.pop());
        let returned = probes.filter_map(|probe| match probe {
            Probe::Member(it) if awaited.has(it.slot) && self.recognises(&it).unwrap_or(false) => {
                Some(it)
            }
            _ => None,
        });
        returned.collect()
    }

    /// Has catch-up check all of a member that stays in use meanwhile.
    pub fn recheck(&self, permit: &UpdatePermit, slots: Slots) -> Result<()> {
        self.update(permit, |superblock| {
            slots.iter().for_each(|slot| miss_everything(superblock, slot, 1))
        })
    }

    /// Stops using a member until the owner asks for it again.
    pub fn fail_by_hand(&self, permit: &UpdatePermit, slot: Slot) -> Result<()> {
        self.detach(slot);
        self.note(EventKind::Failure, Some(slot), format!("{slot} was failed by hand"));
        self.update_regardless(permit, self.unmarked(), |superblock| {
            take_out(superblock, slot, Standing::Failed)
        })
    }

    /// Records an initialised store in place of whatever had the slot. It then waits to be admitted.
    /// A disk that is in use there becomes its predecessor, which takes an empty log.
    pub fn record_replacement(
        &self,
        permit: &UpdatePermit,
        slot: Slot,
        initialised: Initialised,
    ) -> Result<()> {
        let covers =
            self.superblock().members.get(&slot).is_some_and(|it| it.standing == Standing::Ok);
        // One that is half filled has less to give than the disk that it was to replace.
        let is_kept = self.admitted().has(slot) && (covers || !self.with_predecessor().has(slot));
        let has_predecessor = self
            .disk(slot)
            .filter(|_| is_kept)
            .map(|old| self.make_predecessor(&old))
            .transpose()?
            .is_some();
        // One that is away may come back, with the last copy of a damaged file.
        let is_awaited = !has_predecessor
            && self.has_damage()
            && !self.superblock().predecessors.contains_key(&slot)
            && self
                .superblock()
                .members
                .get(&slot)
                .is_some_and(|it| it.path != initialised.0.location().path);
        self.detach(slot);
        let member = self.new_member(slot, &initialised, Standing::Out);
        self.update(permit, |superblock| {
            superblock.uncover(slot);
            if let Some(member) =
                superblock.members.get(&slot).filter(|_| has_predecessor || is_awaited).cloned()
            {
                superblock
                    .predecessors
                    .insert(slot, Predecessor { member, covers: covers && has_predecessor });
            }
            let leaving = superblock.members.get(&slot).is_some_and(|old| old.leaving);
            superblock.members.insert(slot, Member { leaving, ..member });
            superblock.sequences.remove(&slot);
            superblock.origins.remove(&slot);
            note_serial(superblock, slot, &*initialised.0);
            miss_everything(superblock, slot, 0);
        })
        .inspect_err(|_| {
            if !self.superblock().predecessors.contains_key(&slot) {
                self.close_predecessor(slot)
            }
        })?;
        self.attach_new(slot, initialised)
    }

    /// Records initialised stores in free slots, and makes `edit` in the same update. No layout names
    /// them yet, so they lack no data and count as sound at once.
    pub fn record_additions(
        &self,
        permit: &UpdatePermit,
        added: Vec<(Slot, Initialised)>,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let mut next = Superblock::clone(&self.superblock());
        for (slot, initialised) in &added {
            next.members.insert(*slot, self.new_member(*slot, initialised, Standing::Ok));
            note_serial(&mut next, *slot, &*initialised.0);
            let checkpoint = next.checkpoint;
            miss_everything(&mut next, *slot, checkpoint);
        }
        edit(&mut next);
        for (slot, initialised) in added {
            self.attach_new(slot, initialised)?;
        }
        self.update(permit, |superblock| {
            *superblock = Superblock { epoch: superblock.epoch, ..next }
        })?;
        self.measure_space();
        Ok(())
    }

    fn new_member(&self, slot: Slot, initialised: &Initialised, standing: Standing) -> Member {
        let location = initialised.0.location();
        let meter = &self.meters[slot.index()];
        meter.checksum_errors.store(0, Relaxed);
        meter.io_errors.store(0, Relaxed);
        meter.refused_names.store(0, Relaxed);
        meter.has_come_round.store(false, Relaxed);
        meter.slow_places.take();
        self.watch_path(&location.path);
        initialise::new_member(location, self.random(), standing)
    }

    pub fn watch_path(&self, path: &Path) {
        let mut watch = self.watch.lock();
        if !watch.paths.iter().any(|known| known == path) {
            watch.paths.push(path.to_owned());
        }
    }
}
