//! Changes the superblock on all members as one atomic step. Only the [`SuperblockWriter`] can do so.
//!
//! An update is written in two rounds, each with a new epoch, and nothing acts on it before the second
//! round is durable. So on every member in use, an update that was acted on has a higher epoch than any
//! earlier update that was cut short.

mod admit;
mod replace;
mod upgrade;

pub(crate) use admit::down_after_admission;
pub(crate) use replace::superseded;

use super::discovery::Finder;
use super::home::SUPERBLOCKS;
use super::lease::Quorum;
use super::{Disk, Members};
use crate::block::BLOCK_BYTES;
use crate::error::Result;
use crate::format::superblock::{Features, Standing, Superblock};
use crate::ranges::coarsen;
use crate::types::{Slot, Slots};
use member_fs::{Access, Caching};
use rustix::io::Errno;
use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// The most ranges of ids that a superblock holds. `MAX_MISSED_RANGES` is shared among the members' missed changes.
/// `MAX_ORPHAN_RANGES` applies separately to orphans, to objects whose policy is pending, and to the changes that
/// predecessors have missed.
const MAX_MISSED_RANGES: usize = 6000;
const MAX_ORPHAN_RANGES: usize = 500;

/// The right to change the superblock. An open array has exactly one writer, and keeps it under the commit lock.
pub struct SuperblockWriter {
    members: Arc<Members>,
    finder: Arc<Finder>,
    /// The members that were copied by a tool that drops xattrs or hard links, and have no new mark file yet.
    unmarked_copies: Cell<Slots>,
    /// Whether a member was found to be an old backup or to have lost writes, and the superblock on the
    /// members may not say so yet.
    has_evidence: Cell<bool>,
}

/// Writes the superblock over the older of a member's two copies, so that a torn write leaves the newer one intact.
fn write_copy(disk: &Disk, superblock: &Superblock, copy: u64) -> io::Result<()> {
    let name = SUPERBLOCKS[(copy % 2) as usize];
    let file = disk.io()?.open_file(disk.home(), name.as_ref(), Access::Create)?;
    let is_new = disk.io()?.stat(&file)?.len_bytes == 0;
    // Drop the host's cached pages, which may be left over from a write that failed.
    disk.io()?.drop_cache(&file);
    // Pad to whole blocks. Otherwise the host would read the last block from the disk before writing it.
    let mut bytes = superblock.encode(disk.stamp.slot);
    bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
    disk.write(&file, 0, [&bytes[..]], Caching::Keep)?;
    disk.io()?.sync_data(&file)?;
    if is_new {
        disk.io()?.sync(disk.home())?;
    }
    disk.epoch.store(superblock.epoch, Relaxed);
    Ok(())
}

impl SuperblockWriter {
    pub(super) fn new(members: Arc<Members>, finder: Arc<Finder>) -> Self {
        Self { members, finder, unmarked_copies: Cell::default(), has_evidence: Cell::default() }
    }

    /// Durably marks every detached member as out, and writes any other pending change to the superblock. Call this
    /// before acknowledging a change that those members missed. If too many members are down, this fails and marks
    /// none, which is safe because no change is acknowledged then.
    pub fn settle(&self) -> Result<()> {
        self.members.writable()?;
        if self.members.is_unsettled() { self.update(|_| {}) } else { Ok(()) }
    }

    /// Applies `edit` to the superblock and makes it durable on all members in use. If this fails after `edit` has run,
    /// the edit stays in memory and the next `settle` writes it.
    pub fn update(&self, edit: impl FnOnce(&mut Superblock)) -> Result<()> {
        self.mark_detached()?;
        self.amend(edit)?;
        self.write_out(Self::mark_detached)
    }

    /// Like `update`, but goes ahead even if too many members are down, and in that case marks none of them as out. It
    /// fails if a member outside `excused` is then detached too, because that member would fall behind in epoch and be
    /// mistaken for an old backup when it returns.
    fn update_regardless(&self, excused: Slots, edit: impl FnOnce(&mut Superblock)) -> Result<()> {
        if self.members.read_only().is_some() {
            return Err(Errno::ROFS.into());
        }
        self.amend(edit)?;
        self.write_out(|writer| match writer.mark_detached() {
            Err(_) if (writer.members.unmarked() - excused).is_empty() => Ok(()),
            marked => marked,
        })
    }

    /// Changes the superblock in memory only. `write_out` makes the change durable.
    fn amend(&self, edit: impl FnOnce(&mut Superblock)) -> Result<()> {
        let mut next = Superblock::clone(&self.members.superblock());
        edit(&mut next);
        self.members.check_invariant(
            next.epoch >= self.members.superblock().epoch,
            "the epoch goes back",
        )?;
        self.members.check_invariant(
            next.weakest_parity <= next.parity,
            "more losses are tolerated than new data outlives",
        )?;
        self.add_doubted(&mut next);
        if self.members.lacks_substitutes_feature() {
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
            let meter = self.members.disks().meter(*slot);
            member.checksum_errors = meter.checksum_errors.load(Relaxed);
            member.io_errors = meter.io_errors.load(Relaxed);
        }
        coarsen(&mut next.orphans, MAX_ORPHAN_RANGES);
        coarsen(&mut next.policy_pending, MAX_ORPHAN_RANGES);
        self.members.history.save(&mut next);
        next.sizes_bytes.extend(self.members.sizes_bytes.lock().iter().copied());
        next.sizes_bytes.retain(|slot, _| next.members.contains_key(slot));
        self.members.unsettled.store(true, Relaxed);
        self.members.ownership().tenure().inspect(|tenure| tenure.expect_quorum(Quorum::of(&next)));
        *self.members.superblock.write() = Arc::new(next);
        Ok(())
    }

    /// Adds the objects whose repairs a detached member may have lost to what it has missed, so that catch-up checks
    /// each of them in full.
    fn add_doubted(&self, superblock: &mut Superblock) {
        for (slot, member) in
            superblock.members.iter_mut().filter(|(_, member)| !member.is_admitted())
        {
            let ids = self.members.disks.take_doubted(*slot);
            // Repairs made by catch-up itself need nothing more, because their objects are still listed as missed.
            if ids.iter().any(|ids| member.missed.gaps(ids).next().is_some()) {
                member.since = member.since.min(1);
                member.missed.extend(ids);
            }
        }
    }

    fn mark_detached(&self) -> Result<()> {
        // Read this before the check. Otherwise a member that is detached in between could be marked as out although
        // that leaves too many members down.
        let unmarked = self.members.unmarked();
        self.members.writable()?;
        if !unmarked.is_empty() {
            self.amend(|superblock| {
                unmarked.iter().for_each(|slot| take_out(superblock, slot, Standing::Out))
            })?;
        }
        Ok(())
    }

    /// Writes the superblock in memory to all admitted members, in two rounds. Starts over if a member
    /// is detached meanwhile.
    fn write_out(&self, mark_detached: impl Fn(&Self) -> Result<()>) -> Result<()> {
        let _span =
            tracing::debug_span!("superblock", epoch = self.members.superblock().epoch).entered();
        loop {
            mark_detached(self)?;
            let admitted = self.members.admitted();
            let epoch = self.members.superblock().epoch;
            let lags = |&slot: &Slot| {
                self.members.disks().get(slot).is_some_and(|disk| disk.epoch.load(Relaxed) != epoch)
            };
            // First bring lagging members up to the present epoch. That keeps all members in use within one epoch of
            // each other, so a member that lags by more is known to be an old backup. Clear `settled` beforehand,
            // because this write includes changes that have not been through both rounds.
            self.amend(|superblock| superblock.settled = false)?;
            self.level(admitted.iter().filter(lags).collect())?;
            for settled in [false, true] {
                if self.members.admitted() == admitted {
                    self.amend(|superblock| {
                        (superblock.epoch, superblock.settled) = (superblock.epoch + 1, settled)
                    })?;
                    self.level(admitted)?;
                }
            }
            if self.members.admitted() == admitted {
                let epoch = self.members.superblock().epoch;
                let all_have_it = self
                    .members
                    .disks()
                    .among(admitted)
                    .all(|disk| disk.epoch.load(Relaxed) == epoch);
                self.members.check_invariant(
                    all_have_it,
                    "an update is acted on before every member in use has it",
                )?;
                self.members.unsettled.store(false, Relaxed);
                self.members.ownership().tenure().inspect(|tenure| tenure.settle_quorum());
                return Ok(());
            }
        }
    }

    /// Writes the superblock in memory to the members in `slots`, without raising its epoch.
    fn level(&self, slots: Slots) -> Result<()> {
        let superblock = self.members.superblock();
        self.members
            .io()
            .overwrite_each(slots, move |disk| write_copy(disk, &superblock, superblock.epoch))
    }
}

/// Records in `superblock` that a member stops getting changes, and from which commit and epoch on.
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
