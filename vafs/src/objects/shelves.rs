//! Lists objects by the subfiles on the members' shelves, whether or not the objects have a name.

use super::Objects;
use crate::error::Result;
use crate::members::home::SHELF_IDS;
use crate::members::{Disk, Lane};
use crate::types::{ObjectId, Slots};
use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

impl Objects {
    /// The numbers of the shelves that any member has.
    pub fn shelves(&self) -> Result<BTreeSet<u64>> {
        let mut shelves =
            self.list_on_all(0..self.ids.unused() / SHELF_IDS + 1, SHELF_IDS, |disk| {
                disk.shelves()
            })?;
        shelves.split_off(&(self.ids.unused() / SHELF_IDS + 1));
        Ok(shelves)
    }

    /// The ids that have a subfile on a shelf of any member.
    pub fn ids_on(&self, shelf: u64) -> Result<BTreeSet<ObjectId>> {
        let all = (shelf * SHELF_IDS).max(ObjectId::ROOT.0)
            ..((shelf + 1) * SHELF_IDS).min(self.ids.unused());
        Ok(self
            .list_on_all(all, 1, move |disk| disk.ids_on(shelf))?
            .into_iter()
            .map(ObjectId)
            .collect())
    }

    /// Runs `list` on every attached member and merges the results, which are shelf numbers or object ids. Each number
    /// covers `ids` object ids. One up-to-date member is enough for a complete list. If none answers, the old disks of
    /// replaced members are listed too, and after any I/O error every number in `all` is assumed to exist.
    fn list_on_all(
        &self,
        all: Range<u64>,
        ids: u64,
        list: impl Fn(&Disk) -> io::Result<Vec<u64>> + Clone + Send + Sync + 'static,
    ) -> Result<BTreeSet<u64>> {
        let members = &self.members;
        let whole = members.superblock().slots(|member| member.missed.is_empty());
        let (mut numbers, mut answered, mut has_erred) = (BTreeSet::new(), Slots::NONE, false);
        for (slot, listed) in members.io().each(members.attached(), Lane::Bulk, list.clone()) {
            match listed {
                Ok(listed) => {
                    numbers.extend(listed);
                    answered |= slot;
                }
                Err(error) if error.is_shortage() => return Err(error),
                Err(_) => {
                    // A read error alone does not fail a member. Check whether this member is dead, so that it does not
                    // stop a job.
                    members.io().fail_the_dead(slot.into())?;
                    has_erred |= members.attached().has(slot);
                    // The member may still have objects that were deleted in its absence, and would bring them back. So
                    // include every number that it missed.
                    let superblock = members.superblock();
                    let member = superblock.members.get(&slot).filter(|it| it.since > 0);
                    let has_missed = |number: &u64| {
                        member.is_some_and(|it| {
                            it.missed.overlaps(&(number * ids..(number + 1) * ids))
                        })
                    };
                    numbers.extend(all.clone().filter(has_missed));
                }
            }
        }
        if (answered & whole).is_empty() {
            for listed in members.io().on_predecessors(list) {
                has_erred |= listed.map(|listed| numbers.extend(listed)).is_err();
            }
            numbers.extend(all.filter(|_| has_erred));
        }
        Ok(numbers)
    }
}
