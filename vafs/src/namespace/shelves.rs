//! Goes by the subfiles that lie on the members' shelves, whether or not a name leads to them.

use super::Array;
use crate::error::Result;
use crate::journal::Log;
use crate::members::home::SHELF_IDS;
use crate::members::{Disk, Lane};
use crate::types::{Id, Slots};
use std::collections::BTreeSet;
use std::io;

impl Array {
    /// The numbers of the shelves that any member has.
    pub fn shelves(&self) -> Result<BTreeSet<u64>> {
        let mut shelves = self.list_on_all(|disk| disk.shelves())?;
        shelves.split_off(&(self.unused_id() / SHELF_IDS + 1));
        Ok(shelves)
    }

    /// The ids that have a subfile on a shelf of any member.
    pub fn ids_on(&self, shelf: u64) -> Result<BTreeSet<Id>> {
        Ok(self.list_on_all(move |disk| disk.ids_on(shelf))?.into_iter().map(Id).collect())
    }

    fn list_on_all(
        &self,
        list: impl Fn(&Disk) -> io::Result<Vec<u64>> + Send + Sync + 'static,
    ) -> Result<BTreeSet<u64>> {
        let mut numbers = BTreeSet::new();
        for (slot, listed) in self.members.each(self.members.attached(), Lane::Bulk, list) {
            match listed {
                Ok(listed) => numbers.extend(listed),
                Err(error) => {
                    // A read error fails no member, but a dead one must not stop a job.
                    self.members.fail_the_dead(slot.into())?;
                    if self.members.attached().has(slot) {
                        return Err(error);
                    }
                }
            }
        }
        Ok(numbers)
    }

    /// Removes a shelf from the members on which it is empty.
    pub fn remove_shelf(&self, shelf: u64) -> Result<()> {
        let log = self.log.lock();
        if shelf == log.next_id / SHELF_IDS {
            return Ok(());
        }
        self.members.write_each(self.members.admitted(), move |disk| disk.remove_shelf(shelf))
    }

    /// Removes the subfiles that streams made for objects that were never committed.
    pub(super) fn remove_unborn(&self, log: &Log, slots: Slots) -> Result<()> {
        let next_id = log.next_id;
        // The next commit passes over their ids, so nothing would find them if a power cut undid this.
        let must_last = self.unused_id() > next_id;
        self.members.write_each(slots, move |disk| {
            for shelf in disk.shelves()?.into_iter().filter(|&shelf| shelf >= next_id / SHELF_IDS) {
                for id in disk.ids_on(shelf)?.into_iter().filter(|&id| id >= next_id) {
                    disk.remove_subfile(Id(id))?;
                }
                if shelf > next_id / SHELF_IDS {
                    disk.remove_shelf(shelf)?;
                }
            }
            if must_last { disk.sync_all() } else { Ok(()) }
        })
    }
}
