//! Changes the superblock on all members as one step. Only the [`SuperblockWriter`] can.
//!
//! An update is written twice, and nothing acts on it before the second round is durable. So
//! whatever was acted on has a higher epoch, on every member in use, than anything that was not.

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

/// The ranges of ids that a superblock holds at most: of missed changes, and each of orphans and of
/// unaligned objects.
const MAX_MISSED_RANGES: usize = 6000;
const MAX_ORPHAN_RANGES: usize = 500;

/// The right to change the superblock. An open array has one, and keeps it under the commit lock.
pub struct SuperblockWriter {
    members: Arc<Members>,
    finder: Arc<Finder>,
    /// The members that were copied by something that drops xattrs or hard links, and have no new mark yet.
    unmarked_copies: Cell<Slots>,
    /// A member that waits is known to be an old backup, and the superblock on the members does not say so yet.
    has_evidence: Cell<bool>,
}

/// Writes over the older copy, so that a torn write leaves the newer.
fn write_copy(disk: &Disk, superblock: &Superblock, copy: u64) -> io::Result<()> {
    let name = SUPERBLOCKS[(copy % 2) as usize];
    let file = disk.io()?.open_file(disk.home(), name.as_ref(), Access::Create)?;
    let is_new = disk.io()?.stat(&file)?.len_bytes == 0;
    // Cached pages may be those of a write that failed.
    disk.io()?.drop_cache(&file);
    // Whole blocks, or the host would first read the last one from the disk.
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

    /// Marks every detached member as out, durably. This precedes any acknowledgement of a change
    /// that they missed. Past the tolerance nobody is marked, as nothing is acknowledged.
    pub fn settle(&self) -> Result<()> {
        self.members.writable()?;
        if self.members.is_unsettled() { self.update(|_| {}) } else { Ok(()) }
    }

    /// If this fails after `edit` has run, the edit stands and the next `settle` writes it.
    pub fn update(&self, edit: impl FnOnce(&mut Superblock)) -> Result<()> {
        self.mark_detached()?;
        self.amend(edit)?;
        self.write_out(Self::mark_detached)
    }

    /// An update that is made even with too many members down, and then marks nobody. It stops if a
    /// member goes that is not `excused`, since that would come back looking like an old backup.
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

    /// Changes the superblock in memory.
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

    /// Has catch-up check the whole of each object whose repair a member may have lost.
    fn add_doubted(&self, superblock: &mut Superblock) {
        for (slot, member) in
            superblock.members.iter_mut().filter(|(_, member)| !member.is_admitted())
        {
            let ids = self.members.disks.take_doubted(*slot);
            // What catch-up itself wrote is among what the member missed.
            if ids.iter().any(|ids| member.missed.gaps(ids).next().is_some()) {
                member.since = member.since.min(1);
                member.missed.extend(ids);
            }
        }
    }

    fn mark_detached(&self) -> Result<()> {
        // Read before the check: one that goes in between must not be marked past the tolerance.
        let unmarked = self.members.unmarked();
        self.members.writable()?;
        if !unmarked.is_empty() {
            self.amend(|superblock| {
                unmarked.iter().for_each(|slot| take_out(superblock, slot, Standing::Out))
            })?;
        }
        Ok(())
    }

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
            // Levelling first keeps all members in use within one epoch of each other, so that
            // one that lags by more is known to be an old backup. It must not pass an amendment
            // off as settled.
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

    /// Gives members the superblock as it is.
    fn level(&self, slots: Slots) -> Result<()> {
        let superblock = self.members.superblock();
        self.members
            .io()
            .overwrite_each(slots, move |disk| write_copy(disk, &superblock, superblock.epoch))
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
