//! Takes members into use: those found at mount, those that return, and new ones.
//!
//! A member is first *attached*: it can then be read, and its data is used wherever it matches its checksum. It is
//! *admitted*, and gets changes again, only when the log is empty.

use super::{Disk, Members, SuperblockWriter, take_out};
use crate::error::{Error, Result};
use crate::format::record::Stamp;
use crate::format::superblock::{Origin, Standing, Superblock};
use crate::members::discovery::devices::note_serial;
use crate::members::discovery::probe::Candidate;
use crate::members::disk::{Meter, Queue};
use crate::members::history::EventKind;
use crate::members::initialise::{self, Initialised};
use crate::types::{ObjectId, Slot, Slots};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Marks every object as missed by a member, so that catch-up visits them all and checks whatever changed after the
/// commit `since`.
pub(super) fn miss_everything(superblock: &mut Superblock, slot: Slot, since: u64) {
    let all = ObjectId::ROOT.0..superblock.next_id.max(ObjectId::ROOT.0 + 1);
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

impl SuperblockWriter {
    /// Attaches a member of the array. If it has moved, was copied, is an old backup or has lost writes, records that
    /// in the superblock in memory.
    pub fn take_in(&self, candidate: Candidate) -> Result<()> {
        self.check_for_lost_writes(&candidate)?;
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
        let superblock = self.members.superblock();
        let location = store.location().clone();
        let member = superblock.members.get(&slot).expect("the candidate was recognised");
        let expected_epoch =
            if member.is_admitted() { superblock.epoch } else { member.left_epoch };
        let is_old_backup = own.epoch + 1 < expected_epoch;
        let serial = store.device().map(|device| device.serial().unwrap_or_default());
        let has_moved = (&member.path, member.was_mount_point, superblock.serials.get(&slot))
            != (&location.path, location.is_mount_point, serial.as_ref());
        if older.is_none() && member.is_admitted() {
            self.members.disks().meter(slot).checksum_errors.fetch_add(1, Relaxed);
            self.members.history().note(
                EventKind::Repair,
                Some(slot),
                format!("{slot} has a bad copy of the superblock"),
            );
        }
        if is_bare {
            self.unmarked_copies.update(|slots| slots | slot);
        }
        self.has_evidence.update(|had| had || is_old_backup);
        // A bad or different copy of the superblock only needs some update, because every update rewrites both copies.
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
            })?;
        }
        // Two interrupted updates can leave different superblocks with the same epoch. So unless the contents match
        // too, treat the member's epoch as unknown, and the next update first gives it the present superblock.
        let same = (own.epoch, &own.members, own.log_nonce)
            == (superblock.epoch, &superblock.members, superblock.log_nonce);
        let epoch = if same { own.epoch } else { u64::MAX };
        let mut disk = self.new_disk(
            slot,
            (store, home, log),
            self.members.disks().meter(slot).clone(),
            origin.since,
        )?;
        disk.substitutes = substitutes;
        self.attach(disk, epoch)
    }

    /// Handles a device that has come back without changes that it had acknowledged, as one that ignores flushes can.
    /// It is marked as stale for every object and taken out of use. If the array cannot do without it, it stays in use
    /// while catch-up compares it with the other members.
    fn check_for_lost_writes(&self, candidate: &Candidate) -> Result<()> {
        let slot = candidate.slot;
        // Skip the check when examining a shared array that another host owns, since that host is still writing to it.
        if self.members.ownership().tenure().is_none() && self.members.ownership().owner().is_some()
            || !candidate.has_lost_writes(&self.members.superblock())
        {
            return Ok(());
        }
        self.members.disks().meter(slot).io_errors.fetch_add(1, Relaxed);
        self.members.history().note(
            EventKind::Repair,
            Some(slot),
            format!(
                "{slot} has lost writes that it had called durable; check its cache and enclosure"
            ),
        );
        let can_spare = down_after_admission(&self.members) <= self.members.tolerance();
        self.amend(|superblock| {
            let Some(member) = superblock.members.get(&slot) else { return };
            if can_spare || member.is_admitted() || !member.missed.is_empty() {
                // This is safe even for a needed member: one whose standing is `Ok` counts as sound
                // despite missed objects.
                miss_everything(superblock, slot, 1);
            }
            if can_spare {
                take_out(superblock, slot, Standing::Out);
            }
            superblock.sequences.remove(&slot);
            // The device's inode numbers may have been reused, so subfile links to it must not be followed.
            superblock.origins.remove(&slot);
        })?;
        self.has_evidence.set(true);
        Ok(())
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
        let stamp = Stamp { array: self.members.array_id(), slot };
        let mut disk = Disk::new(
            initialised,
            stamp,
            meter,
            queue,
            self.members.disks().open_files(),
            links_since,
        );
        disk.remains = self.members.options().reads_remains.then(Default::default);
        Ok(disk)
    }

    pub(super) fn attach(&self, disk: Disk, epoch: u64) -> Result<()> {
        let slot = disk.stamp.slot;
        if let Some(tenure) = self.members.ownership().tenure() {
            tenure.renew_on(slot, &disk.location().path)?;
        }
        disk.epoch.store(epoch, Relaxed);
        self.members.disks.insert(disk);
        self.members.disks.tune_stores(&self.members.superblock());
        Ok(())
    }

    /// Admits the `waiting` members, so that they get changes again. The log must be empty, because from here on they
    /// are assumed to hold their share of it. Returns whether any member was admitted.
    pub fn admit(&self, waiting: Slots) -> Result<bool> {
        // With too many members down, an update cannot mark the detached ones as out. They would fall behind in epoch
        // and later be mistaken for old backups, so make no update.
        let unmarked = self.members.unmarked();
        if !unmarked.is_empty() && down_after_admission(&self.members) > self.members.tolerance() {
            return Ok(false);
        }
        // That a member is an old backup, a bad copy or has lost writes must be durable on the others first. Its own
        // superblock or mark file may be the only evidence, and is about to be overwritten.
        let bare = self.unmarked_copies.get();
        if self.has_evidence.get() || !bare.is_empty() {
            self.update_regardless(unmarked, |_| {})?;
            self.unmarked_copies.set(Slots::NONE);
            self.has_evidence.set(false);
        }
        self.members.io().write_each(bare & self.members.attached(), |disk| {
            initialise::set_mark(disk.io()?, disk.home(), disk.stamp).map_err(|(_, error)| error)
        })?;
        if waiting.is_empty() {
            return Ok(false);
        }
        self.level(waiting)?;
        let newcomers = waiting & self.members.attached();
        self.update_regardless(unmarked, |superblock| {
            for (_, member) in
                superblock.members.iter_mut().filter(|(slot, _)| newcomers.has(**slot))
            {
                member.standing =
                    if member.missed.is_empty() { Standing::Ok } else { Standing::Behind };
            }
            // Start a new log, so that an entry which a crash left only on the newcomers is never replayed.
            superblock.begin_log(self.members.random());
        })?;
        self.upgrade_devices(newcomers)?;

        for slot in newcomers.iter() {
            self.members.history().note(
                EventKind::Return,
                Some(slot),
                format!("{slot} is in use again"),
            );
        }
        Ok(true)
    }

    /// Makes catch-up check every object on these members, which stay in use meanwhile.
    pub fn recheck(&self, slots: Slots) -> Result<()> {
        self.update(|superblock| slots.iter().for_each(|slot| miss_everything(superblock, slot, 1)))
    }

    /// Stops using a member until the owner asks for it again.
    pub fn fail_by_hand(&self, slot: Slot) -> Result<()> {
        self.members.health().detach(slot);
        self.members.history().note(
            EventKind::Failure,
            Some(slot),
            format!("{slot} was failed by hand"),
        );
        self.update_regardless(self.members.unmarked(), |superblock| {
            take_out(superblock, slot, Standing::Failed)
        })
    }
}

/// How many members would be down once the attached ones are admitted. A member that is marked out but has missed
/// nothing is sound as soon as it is admitted.
pub fn down_after_admission(members: &Members) -> usize {
    let superblock = members.superblock();
    let whole =
        superblock.slots(|member| member.standing == Standing::Ok || member.missed.is_empty());
    superblock.members.len()
        - ((whole | members.disks().covered_in(&superblock)) & members.attached()).len()
}
