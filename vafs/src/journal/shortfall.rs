//! Collects what members in use could not store during a commit or a checkpoint, and records it in the superblock.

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
