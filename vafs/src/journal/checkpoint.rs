//! Ends a checkpoint: syncs the members, records which members missed which objects, and frees the log.

use super::{Journal, Log};
use crate::error::Result;
use crate::format::superblock::{Standing, Superblock};
use crate::members::{EventKind, Members, Obstacle};
use crate::types::{ObjectId, Slot, Slots};
use rangemap::RangeSet;
use std::collections::BTreeMap;

/// The objects that members could not store although space had been promised, because another program filled the member
/// or the member refused the subfile. Such a member stays in use, and is stale for those objects alone.
#[derive(Default)]
pub struct Shortfall {
    ids: BTreeMap<Slot, RangeSet<u64>>,
    /// The members that missed data, and not only names in the plain tree.
    lack_data: Slots,
    /// For each member, one object that it refused for a reason other than lack of space.
    refused: BTreeMap<Slot, ObjectId>,
    /// The members that lacked space or refused a subfile, as opposed to those whose sync was in doubt.
    full: Slots,
}

impl Shortfall {
    pub fn lack_data(&self) -> Slots {
        self.lack_data
    }

    pub fn add_names(&mut self, slot: Slot, ids: impl IntoIterator<Item = ObjectId>) {
        for id in ids {
            self.full |= slot;
            self.ids.entry(slot).or_default().insert(id.0..id.0 + 1);
        }
    }

    /// Notes that a member may have lost streams of an object that are no longer in memory.
    pub(super) fn add_unsynced(&mut self, slot: Slot, id: ObjectId) {
        self.lack_data |= slot;
        self.ids.entry(slot).or_default().insert(id.0..id.0 + 1);
    }

    pub fn add_data(&mut self, slot: Slot, short: Vec<(ObjectId, Obstacle)>) {
        for (id, obstacle) in short {
            self.lack_data |= slot;
            self.add_names(slot, [id]);
            if obstacle == Obstacle::Refused {
                self.refused.insert(slot, id);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    /// Records events about the shortfall. Fails if the array cannot spare the members that missed data, on top of the
    /// members that are already down.
    pub fn check(&self, members: &Members) -> Result<()> {
        for (slot, ObjectId(id)) in &self.refused {
            let message = format!(
                "{slot} refuses the subfile of inode {id}, which is too large for it or locked; \
                 shorten or delete that file"
            );
            members.history().note(EventKind::LowSpace, Some(*slot), message);
        }
        members.check_can_spare(self.lack_data).inspect_err(|_| {
            let message = "members have no room for changes that were accepted, which wait in \
                           memory; free space on the members, or delete the files that were \
                           written last";
            members.history().note(EventKind::LowSpace, None, message.into());
        })?;
        for slot in self.full.iter() {
            members.history().note(
                EventKind::LowSpace,
                Some(slot),
                format!("{slot} is full, and catches up once it has room"),
            );
        }
        Ok(())
    }

    /// Records in the superblock which objects each member missed. A member that missed data is marked as behind.
    pub fn mark(&self, superblock: &mut Superblock) {
        for (slot, ids) in &self.ids {
            let Some(member) = superblock.members.get_mut(slot) else { continue };
            if member.standing == Standing::Ok && member.missed.is_empty() {
                member.since = superblock.checkpoint;
            }
            if member.standing == Standing::Ok && self.lack_data.has(*slot) {
                member.standing = Standing::Behind;
            }
            member.missed.extend(ids.iter().cloned());
            member.partial = Default::default();
            if self.lack_data.has(*slot) {
                superblock.uncover(*slot);
            }
        }
    }

    /// Discards the progress that catch-up had made on these objects, since the members have missed them again.
    pub(super) fn undo_catch_up(&self, members: &Members) {
        for (disk, ids) in
            self.ids.iter().filter_map(|(&slot, ids)| Some((members.disks().get(slot)?, ids)))
        {
            disk.catch_up().undo(ids);
        }
    }
}

impl Journal {
    /// Syncs the members, and updates the superblock to start an empty log. Call this after `apply` has put the logged
    /// changes in place. `edit` is applied in the same update of the superblock.
    pub fn end_checkpoint(
        &self,
        log: &mut Log,
        shortfall: &Shortfall,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let members = &self.members;
        let previous = members.superblock();
        members
            .check_invariant(log.last_commit >= previous.checkpoint, "the checkpoint goes back")?;
        members
            .check_invariant(log.next_id >= previous.next_id, "an id could be given out again")?;
        shortfall.check(members)?;
        shortfall.undo_catch_up(members);
        let disks = members.disks().among(members.admitted());
        let catch_up: Vec<_> =
            disks.map(|disk| (disk.slot(), disk.catch_up().take_unsaved())).collect();
        members
            .io()
            .write_each(members.admitted(), |disk| disk.sync_all().and_then(|()| disk.check()))?;
        let sequences: Vec<_> = members
            .disks()
            .among(members.admitted())
            .filter_map(|disk| Some((disk.slot(), disk.sequence()?)))
            .collect();
        let essential: RangeSet<u64> = {
            let logged = &self.unapplied.read().logged;
            logged.iter().filter(|it| it.1.is_essential()).map(|(id, _)| id.0..id.0 + 1).collect()
        };
        log.writer
            .update(|superblock| {
                for (slot, (ids, partial)) in catch_up {
                    let Some(member) =
                        superblock.members.get_mut(&slot).filter(|member| member.is_admitted())
                    else {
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

                shortfall.mark(superblock);
                // Members that are not in use miss every id given out since the last checkpoint. That includes ids
                // whose objects a crash kept from being committed, for which a member may still hold streams.
                let passed = Some(superblock.next_id..log.next_id).filter(|it| !it.is_empty());
                let old = superblock.predecessors.values_mut().map(|it| &mut it.member);
                for member in superblock
                    .members
                    .values_mut()
                    .chain(old)
                    .filter(|member| !member.is_admitted())
                {
                    member.missed.extend(essential.iter().cloned().chain(passed.clone()));
                }
                if !essential.is_empty() {
                    superblock
                        .slots(|member| !member.is_admitted())
                        .iter()
                        .for_each(|slot| superblock.uncover(slot));
                }
                superblock.checkpoint = log.last_commit;
                superblock.next_id = log.next_id;
                superblock.usage = log.usage;
                superblock.begin_log(members.random());
                superblock.orphans = log.orphans.clone();
                superblock.balances = log.balances.clone();
                superblock.policy_pending = log.policy_pending.clone();
                superblock.sequences.extend(sequences);
                edit(superblock);
                log.position = 0;
                log.overlay_bytes = 0;
            })
            .inspect_err(|_| self.release(log))?;
        self.release(log);
        Ok(())
    }

    /// Drops the logged changes from the overlay, if the checkpoint has emptied the log. Readers need the overlay until
    /// the superblock in memory says which members missed those changes.
    fn release(&self, log: &Log) {
        if log.is_empty() {
            let _freed_after_unlocking = std::mem::take(&mut self.unapplied.write().logged);
        }
    }
}
