//! Changes the superblock on all members as one step. That takes the [`UpdatePermit`].
//!
//! An update is written twice, and nothing acts on it before the second round is durable. So
//! whatever was acted on has a higher epoch, on every member in use, than anything that was not.

use super::home::SUPERBLOCKS;
use super::lease::Quorum;
use super::{Disk, Members};
use crate::block::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::format::superblock::{Features, Standing, Superblock};
use crate::ranges::coarsen;
use crate::types::{Slot, Slots};
use member_fs::{Access, Caching};
use rustix::io::Errno;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// The ranges of ids that a superblock holds at most: of missed changes, and each of orphans and of
/// unaligned objects.
const MAX_MISSED_RANGES: usize = 6000;
const MAX_ORPHAN_RANGES: usize = 500;

/// The right to change the superblock. An open array has one, and keeps it under the commit lock.
pub struct UpdatePermit(pub(super) ());

/// Writes over the older copy, so that a torn write leaves the newer.
fn write_copy(disk: &Disk, superblock: &Superblock, copy: u64) -> io::Result<()> {
    let name = SUPERBLOCKS[(copy % 2) as usize];
    let file = disk.io()?.open_file(&disk.home, name.as_ref(), Access::Create)?;
    let is_new = disk.io()?.stat(&file)?.len_bytes == 0;
    // Cached pages may be those of a write that failed.
    disk.io()?.drop_cache(&file);
    // Whole blocks, or the host would first read the last one from the disk.
    let mut bytes = superblock.encode(disk.stamp.slot);
    bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
    disk.write(&file, 0, [&bytes[..]], Caching::Keep)?;
    disk.io()?.sync_data(&file)?;
    if is_new {
        disk.io()?.sync(&disk.home)?;
    }
    disk.epoch.store(superblock.epoch, Relaxed);
    Ok(())
}

impl Members {
    /// How many members are absent, failed or stale.
    pub fn down(&self) -> usize {
        // Under one hold of the lock, or a member that joins meanwhile would count as down.
        let superblock = self.superblock.read();
        superblock.members.len() - self.sound_in(&superblock).len()
    }

    pub fn tolerance(&self) -> usize {
        self.superblock.read().weakest_parity.into()
    }

    /// Fails unless a change made now could be made durable with the promised safety.
    pub fn writable(&self) -> Result<()> {
        self.check_lease()?;
        if self.read_only().is_some() {
            return Err(Errno::ROFS.into());
        }
        self.check_enough()
    }

    /// Fails if more members are down than the array outlives.
    pub fn check_enough(&self) -> Result<()> {
        let down = self.down();
        let tolerance = self.tolerance();
        if down > tolerance {
            return Err(Error::Halted(format!(
                "{down} members are absent, failed or stale, and the array outlives {tolerance}; \
                 it takes no changes until enough of them are back"
            )));
        }
        Ok(())
    }

    /// Whether the superblock is out of date about who is in use.
    pub fn is_unsettled(&self) -> bool {
        self.unsettled.load(Relaxed)
            || !self.unmarked().is_empty()
            || self.lacks_substitutes_feature()
    }

    fn lacks_substitutes_feature(&self) -> bool {
        !self.superblock.read().features.has(Features::SUBSTITUTES)
            && self.disks(self.attached()).any(|disk| !disk.substitutes.is_empty())
    }

    /// Those that are detached and not yet marked.
    pub fn unmarked(&self) -> Slots {
        self.superblock.read().slots(|member| member.is_admitted()) - self.attached()
    }

    /// Marks every detached member as out, durably. This precedes any acknowledgement of a change
    /// that they missed. Past the tolerance nobody is marked, as nothing is acknowledged.
    pub fn settle(&self, permit: &UpdatePermit) -> Result<()> {
        self.writable()?;
        if self.is_unsettled() { self.update(permit, |_| {}) } else { Ok(()) }
    }

    /// If this fails after `edit` has run, the edit stands and the next `settle` writes it.
    pub fn update(&self, _: &UpdatePermit, edit: impl FnOnce(&mut Superblock)) -> Result<()> {
        self.mark_detached()?;
        self.amend(edit);
        self.write_out(Self::mark_detached)
    }

    /// An update that is made even with too many members down, and then marks nobody. It stops if a
    /// member goes that is not `excused`, since that would come back looking like an old backup.
    pub(super) fn update_regardless(
        &self,
        _: &UpdatePermit,
        excused: Slots,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        if self.read_only().is_some() {
            return Err(Errno::ROFS.into());
        }
        self.amend(edit);
        self.write_out(|members| match members.mark_detached() {
            Err(_) if (members.unmarked() - excused).is_empty() => Ok(()),
            marked => marked,
        })
    }

    /// Changes the superblock in memory.
    pub(super) fn amend(&self, edit: impl FnOnce(&mut Superblock)) {
        let mut next = Superblock::clone(&self.superblock());
        edit(&mut next);
        debug_assert!(next.epoch >= self.superblock().epoch, "the epoch goes back");
        debug_assert!(
            next.weakest_parity <= next.parity,
            "more losses are tolerated than new data outlives"
        );
        self.add_doubted(&mut next);
        if self.lacks_substitutes_feature() {
            next.features.read_only |= Features::SUBSTITUTES;
        }
        next.predecessors.retain(|slot, _| next.members.contains_key(slot));
        let share = MAX_ORPHAN_RANGES / next.predecessors.len().max(1);
        next.predecessors.values_mut().for_each(|it| coarsen(&mut it.member.missed, share));
        next.origins.retain(|slot, _| next.members.contains_key(slot));
        next.serials.retain(|slot, _| next.members.contains_key(slot));
        next.sequences.retain(|slot, _| next.members.contains_key(slot));
        let share = MAX_MISSED_RANGES / next.slots(|member| !member.missed.is_empty()).len().max(1);
        for (slot, member) in &mut next.members {
            coarsen(&mut member.missed, share);
            let meter = &self.meters[slot.index()];
            member.checksum_errors = meter.checksum_errors.load(Relaxed);
            member.io_errors = meter.io_errors.load(Relaxed);
        }
        coarsen(&mut next.orphans, MAX_ORPHAN_RANGES);
        coarsen(&mut next.unaligned, MAX_ORPHAN_RANGES);
        self.history.lock().save(&mut next);
        self.space.lock().save_sizes(&mut next);
        self.unsettled.store(true, Relaxed);
        self.tenure().inspect(|tenure| tenure.expect_quorum(Quorum::of(&next)));
        *self.superblock.write() = Arc::new(next);
    }

    /// Has catch-up check the whole of each object whose repair a member may have lost.
    fn add_doubted(&self, superblock: &mut Superblock) {
        let doubted = &mut self.watch.lock().doubted;
        for (slot, member) in
            superblock.members.iter_mut().filter(|(_, member)| !member.is_admitted())
        {
            let ids = doubted.remove(slot).unwrap_or_default();
            // What catch-up itself wrote is among what the member missed.
            if ids.iter().any(|ids| member.missed.gaps(ids).next().is_some()) {
                member.since = member.since.min(1);
                member.missed.extend(ids);
            }
        }
    }

    fn mark_detached(&self) -> Result<()> {
        // Read before the check: one that goes in between must not be marked past the tolerance.
        let unmarked = self.unmarked();
        self.writable()?;
        if !unmarked.is_empty() {
            self.amend(|superblock| {
                unmarked.iter().for_each(|slot| take_out(superblock, slot, Standing::Out))
            });
        }
        Ok(())
    }

    fn write_out(&self, mark_detached: impl Fn(&Self) -> Result<()>) -> Result<()> {
        loop {
            mark_detached(self)?;
            let admitted = self.admitted();
            let epoch = self.superblock().epoch;
            let lags = |&slot: &Slot| {
                self.disk(slot).is_some_and(|disk| disk.epoch.load(Relaxed) != epoch)
            };
            // Levelling first keeps all members in use within one epoch of each other, so that
            // one that lags by more is known to be an old backup. It must not pass an amendment
            // off as settled.
            self.amend(|superblock| superblock.settled = false);
            self.level(admitted.iter().filter(lags).collect())?;
            for settled in [false, true] {
                if self.admitted() == admitted {
                    self.amend(|superblock| {
                        (superblock.epoch, superblock.settled) = (superblock.epoch + 1, settled)
                    });
                    self.level(admitted)?;
                }
            }
            if self.admitted() == admitted {
                debug_assert!(
                    self.disks(admitted)
                        .all(|disk| disk.epoch.load(Relaxed) == self.superblock().epoch),
                    "an update is acted on before every member in use has it"
                );
                self.unsettled.store(false, Relaxed);
                self.tenure().inspect(|tenure| tenure.settle_quorum());
                return Ok(());
            }
        }
    }

    /// Gives members the superblock as it is.
    pub(super) fn level(&self, slots: Slots) -> Result<()> {
        let superblock = self.superblock();
        self.overwrite_each(slots, move |disk| write_copy(disk, &superblock, superblock.epoch))
    }
}

/// Records that a member stops taking changes.
pub fn take_out(superblock: &mut Superblock, slot: Slot, standing: Standing) {
    let checkpoint = superblock.checkpoint;
    let epoch = superblock.epoch;
    let Some(member) = superblock.members.get_mut(&slot) else { return };
    if member.standing == Standing::Ok && member.missed.is_empty() {
        member.since = checkpoint;
    }
    if member.is_admitted() {
        member.left_epoch = epoch;
    }
    member.standing = standing;
    member.partial = Default::default();
}
