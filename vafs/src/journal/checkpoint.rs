//! Begins and ends a checkpoint. In between, `apply` puts its changes in place and `sync_placed` syncs the members.
//!
//! Those two steps need no commit lock, so later commits may be logged meanwhile. The end then frees only the entries from
//! before the beginning.

use super::log::Totals;
use super::{Journal, Log, Shortfall};
use crate::error::{Result, require};
use crate::format::change::{Change, Changes};
use crate::format::log_place::{ClosedStretch, LogPlace};
use crate::format::superblock::{Cursor, Standing, Superblock};
use crate::types::{ObjectId, Slot};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// Whether commits may run during a checkpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Company {
    Alone,
    BesideCommits,
}

/// A checkpoint that has begun. It has to be passed to `Journal::end_checkpoint`, even if one of its steps fails.
pub struct Checkpoint {
    pub(super) changes: Arc<Changes>,
    pub(super) totals: Totals,
    company: Company,
    /// The log's nonce, position and `overlay_bytes` at the beginning.
    nonce: u64,
    position: u64,
    overlay_bytes: u64,
    /// The objects that had sealed changes, whose streams may be in the subfiles already.
    sealed: BTreeSet<ObjectId>,
    /// See `Log::has_left_out`.
    has_left_out: bool,
    /// See `Disk::write_epoch`.
    write_epochs: BTreeMap<Slot, u64>,
}

/// What the members have made durable of a checkpoint.
pub struct Synced {
    shortfall: Shortfall,
    /// The progress of each member's catch-up: the objects that are done, and the place in the next.
    catch_up: BTreeMap<Slot, (RangeSet<u64>, Option<Cursor>)>,
    sequences: Vec<(Slot, u64)>,
}

impl Checkpoint {
    pub fn changes(&self) -> &Changes {
        &self.changes
    }

    pub fn commit(&self) -> u64 {
        self.totals.commit
    }

    /// Whether an object's subfiles are cut off after the last row that `change` uses. That must not cut off a later commit's
    /// streams. Beside commits it is therefore done only if `change` `reshapes` the subfiles, because streams wait for that.
    pub(super) fn trims(&self, id: ObjectId, change: &Change) -> bool {
        !self.sealed.contains(&id) && (self.company == Company::Alone || reshapes(change))
    }
}

/// Whether putting `change` in place may free, preallocate or cut off rows, and not only write them.
fn reshapes(change: &Change) -> bool {
    let may_shorten_header =
        !change.born && change.header.as_ref().is_some_and(|it| it.end_row == 0);
    may_shorten_header || !change.spaces.is_empty()
}

impl Journal {
    /// Begins a checkpoint of all that is committed. No other may be under way.
    pub fn begin_checkpoint(&self, log: &Log, company: Company) -> Result<Checkpoint> {
        log.writer.settle()?;
        let disks = self.members.disks().among(self.members.admitted());
        let write_epochs = disks.map(|disk| (disk.slot(), disk.write_epoch())).collect();
        let is_only_one = self.unapplied.read().placing.is_none();
        self.members.check_invariant(is_only_one, "two checkpoints are under way")?;
        let mut unapplied = self.unapplied.write();
        let changes = Arc::new(std::mem::take(&mut unapplied.logged));
        unapplied.placing = Some(changes.clone());
        Ok(Checkpoint {
            changes,
            totals: log.totals.clone(),
            company,
            position: log.position,
            overlay_bytes: log.overlay_bytes,
            nonce: self.members.superblock().log_nonce,
            sealed: unapplied.sealed.keys().copied().collect(),
            has_left_out: log.has_left_out,
            write_epochs,
        })
    }

    /// Whether the checkpoint under way reshapes a subfile to which a sealed change has streams.
    pub fn is_checkpoint_in_the_way(&self) -> bool {
        let unapplied = self.unapplied.read();
        let Some(placing) = &unapplied.placing else { return false };
        let mut streaming = unapplied.sealed.iter().filter(|it| !it.1.streams.is_empty());
        streaming.any(|(id, _)| placing.get(id).is_some_and(|it| reshapes(it)))
    }

    /// Syncs the members. Call this once the checkpoint's changes are in place, except for `shortfall`.
    pub fn sync_placed(&self, checkpoint: &Checkpoint, shortfall: Shortfall) -> Result<Synced> {
        let members = &self.members;
        shortfall.check(members)?;
        shortfall.undo_catch_up(members);
        // Beside commits, a member could miss an object again between now and the end. So catch-up's progress waits for a
        // checkpoint that runs alone, as those of a job do.
        let disks = members.disks().among(members.admitted());
        let disks = disks.filter(|_| checkpoint.company == Company::Alone);
        let catch_up = disks.map(|disk| (disk.slot(), disk.catch_up().take_unsaved())).collect();
        members
            .io()
            .write_each(members.admitted(), |disk| disk.sync_all().and_then(|()| disk.check()))?;
        let disks = members.disks().among(members.admitted());
        let sequences = disks.filter_map(|disk| Some((disk.slot(), disk.sequence()?))).collect();
        Ok(Synced { shortfall, catch_up, sequences })
    }

    /// Frees the checkpoint's entries by an update of the superblock, in which `edit` is applied too. If the checkpoint has
    /// failed, its changes wait for the next one.
    pub fn end_checkpoint(
        &self,
        log: &mut Log,
        checkpoint: &Checkpoint,
        synced: Result<Synced>,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let mut is_saved = false;
        let result = self.check_can_end(checkpoint, synced).and_then(|synced| {
            let Log { writer, place, position, overlay_bytes, .. } = log;
            writer.update(|superblock| {
                let later = checkpoint.position..*position;
                let later = ClosedStretch { nonce: checkpoint.nonce, blocks: later };
                *place = LogPlace::beside(later, self.log_blocks());
                *position = place.start;
                *overlay_bytes -= checkpoint.overlay_bytes;
                save(checkpoint, synced, superblock);
                superblock.move_log(place.clone(), self.members.random());
                edit(superblock);
                is_saved = true;
            })
        });
        // Readers need the overlay until the superblock in memory says which members missed those changes.
        let mut unapplied = self.unapplied.write();
        if is_saved {
            unapplied.placing = None
        } else {
            unapplied.take_back_placing()
        }
        result
    }

    fn check_can_end(&self, checkpoint: &Checkpoint, synced: Result<Synced>) -> Result<Synced> {
        let (members, synced, totals) = (&self.members, synced?, &checkpoint.totals);
        let previous = members.superblock();
        members
            .check_invariant(totals.commit >= previous.checkpoint, "the checkpoint goes back")?;
        members.check_invariant(
            totals.next_id >= previous.next_id,
            "an id could be given out again",
        )?;
        members.check_invariant(
            checkpoint.nonce == previous.log_nonce,
            "the log moves during a checkpoint",
        )?;
        // Further members may have dropped out or filled up since the shortfall was checked.
        members.check_can_spare(synced.shortfall.lack_data())?;
        // A member that goes out is taken to have every change up to the checkpoint's number. That would be untrue of a long
        // write that a side entry has left out. Its commit has then failed, and the usual cause is lack of space.
        require(!checkpoint.has_left_out, Errno::NOSPC)?;
        // Of two syncs of a whole filesystem only the first hears of lost writes, and that may have been a commit's.
        let mut disks = members.disks().among(members.admitted());
        let has_all =
            disks.all(|it| checkpoint.write_epochs.get(&it.slot()) == Some(&it.write_epoch()));
        require(has_all, Errno::NOSPC)?;
        synced.shortfall.undo_catch_up(members);
        Ok(synced)
    }
}

/// Records in `superblock` that a checkpoint is in place, and which members lack what.
fn save(checkpoint: &Checkpoint, synced: Synced, superblock: &mut Superblock) {
    for (slot, (ids, partial)) in synced.catch_up {
        let Some(member) = superblock.members.get_mut(&slot).filter(|it| it.is_admitted()) else {
            continue;
        };
        for range in ids {
            member.missed.remove(range);
        }
        member.partial = partial.unwrap_or(member.partial);
        if member.missed.is_empty() {
            member.standing = Standing::Ok;
            member.partial = Default::default();
        }
    }
    synced.shortfall.mark(superblock);

    let essential = checkpoint.changes.iter().filter(|it| it.1.is_essential());
    let essential: RangeSet<u64> = essential.map(|(id, _)| id.0..id.0 + 1).collect();
    // Members that are not in use miss every id given out since the last checkpoint. That includes ids whose objects a crash
    // kept from being committed, for which a member may still hold streams.
    let passed = Some(superblock.next_id..checkpoint.totals.next_id).filter(|it| !it.is_empty());
    let old = superblock.predecessors.values_mut().map(|it| &mut it.member);
    for member in superblock.members.values_mut().chain(old).filter(|it| !it.is_admitted()) {
        member.missed.extend(essential.iter().cloned().chain(passed.clone()));
    }
    if !essential.is_empty() {
        let absent = superblock.slots(|member| !member.is_admitted());
        absent.iter().for_each(|slot| superblock.uncover(slot));
    }
    checkpoint.totals.clone().save(superblock);
    superblock.sequences.extend(synced.sequences);
}
