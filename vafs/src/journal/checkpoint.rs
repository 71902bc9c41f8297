//! Ends a checkpoint: syncs the members, records who missed what, and frees the log.

use super::{Journal, Log};
use crate::error::Result;
use crate::format::superblock::{Standing, Superblock};
use crate::members::{Happening, Members, Obstacle};
use crate::words::{Id, Slot, Slots};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::BTreeMap;

/// The objects that members had no room for, although space had been secured: something else
/// filled them, or they refused it. Such a member stays in use, and is stale for those objects alone.
#[derive(Default)]
pub struct Shortfall {
    ids: BTreeMap<Slot, RangeSet<u64>>,
    /// Those that lack more than names.
    pub lack_data: Slots,
    /// One object that each refused, rather than lacked room for.
    refused: BTreeMap<Slot, Id>,
}

impl Shortfall {
    pub fn add_names(&mut self, slot: Slot, ids: impl IntoIterator<Item = Id>) {
        ids.into_iter().for_each(|id| self.ids.entry(slot).or_default().insert(id.0..id.0 + 1));
    }

    pub fn add_data(&mut self, slot: Slot, unstored: Vec<(Id, Obstacle)>) {
        for (id, obstacle) in unstored {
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

    /// Fails if the array cannot do without these members as well.
    pub fn check(&self, members: &Members) -> Result<()> {
        for (slot, Id(id)) in &self.refused {
            let message = format!(
                "{slot} refuses the subfile of inode {id}, which is too large for it or locked; \
                 shorten or delete that file"
            );
            members.note(Happening::LowSpace, Some(*slot), message);
        }
        let short = self.lack_data & members.sound();
        if !short.is_empty() && members.down() + short.len() > members.tolerance() {
            return Err(Errno::NOSPC.into());
        }
        for slot in self.ids.keys() {
            members.note(
                Happening::LowSpace,
                Some(*slot),
                format!("{slot} is full, and catches up once it has room"),
            );
        }
        Ok(())
    }

    pub fn mark(&self, table: &mut Superblock) {
        for (slot, ids) in &self.ids {
            let Some(seat) = table.seats.get_mut(slot) else { continue };
            if seat.standing == Standing::Ok && seat.missed.is_empty() {
                seat.since = table.checkpoint;
            }
            if seat.standing == Standing::Ok && self.lack_data.has(*slot) {
                seat.standing = Standing::Behind;
            }
            seat.missed.extend(ids.iter().cloned());
            seat.partial = Default::default();
        }
    }

    /// What catch-up had done for these objects no longer holds.
    pub(super) fn undo_mending(&self, members: &Members) {
        for (disk, ids) in
            self.ids.iter().filter_map(|(&slot, ids)| Some((members.disk(slot)?, ids)))
        {
            let mut mended = disk.mended.lock();
            ids.iter().for_each(|range| mended.ids.remove(range.clone()));
            mended.set_back();
        }
    }
}

impl Journal {
    /// Follows `apply`. `edit` is made in the same update of the superblock.
    pub fn end_checkpoint(
        &self,
        log: &mut Log,
        shortfall: &Shortfall,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let members = &self.members;
        shortfall.check(members)?;
        shortfall.undo_mending(members);
        let disks = members.disks(members.writers());
        let mended: Vec<_> =
            disks.map(|disk| (disk.stamp.slot, disk.mended.lock().take())).collect();
        members
            .write_each(members.writers(), |disk| disk.sync_all().and_then(|()| disk.check()))?;
        let essential: RangeSet<u64> = {
            let logged = &self.layers.read().logged;
            logged.iter().filter(|it| it.1.is_essential()).map(|(id, _)| id.0..id.0 + 1).collect()
        };
        members
            .update(|table| {
                for (slot, (ids, partial)) in mended {
                    let Some(seat) = table.seats.get_mut(&slot).filter(|seat| seat.takes_changes())
                    else {
                        continue;
                    };
                    ids.into_iter().for_each(|range| seat.missed.remove(range));
                    seat.partial = partial.unwrap_or(seat.partial);
                    if seat.missed.is_empty() {
                        (seat.standing, seat.partial) = (Standing::Ok, Default::default());
                    }
                }
                shortfall.mark(table);
                for seat in table.seats.values_mut().filter(|seat| !seat.takes_changes()) {
                    seat.missed.extend(essential.iter().cloned());
                }
                (table.checkpoint, table.next_id, table.usage) =
                    (log.last_commit, log.next_id, log.usage);
                (table.log_nonce, table.orphans) = (members.random(), log.orphans.clone());
                edit(table);
                (log.position, log.overlay_bytes) = (0, 0);
            })
            .inspect_err(|_| self.release(log))?;
        self.release(log);
        Ok(())
    }

    /// Only once the table in memory says who missed them may readers lose sight of the changes.
    fn release(&self, log: &Log) {
        if log.is_empty() {
            let _freed_after_unlocking = std::mem::take(&mut self.layers.write().logged);
        }
    }
}
