//! Goes by the subfiles that lie on the members' shelves, whether or not a name leads to them.

use super::Volume;
use crate::error::Result;
use crate::journal::Log;
use crate::members::Lane;
use crate::members::home::SHELF_IDS;
use crate::words::{Id, Slots};
use std::collections::BTreeSet;

impl Volume {
    /// The ids that have a subfile on a shelf of any of these members.
    pub fn ids_on(&self, shelf: u64, slots: Slots) -> Result<BTreeSet<Id>> {
        let mut ids = BTreeSet::new();
        for (slot, listed) in
            self.members.each(slots, Lane::ReadAhead, move |disk| disk.ids_on(shelf))
        {
            match listed {
                Ok(listed) => ids.extend(listed.into_iter().map(Id)),
                Err(error) => {
                    // A read error fails no member, but a dead one must not stop a job.
                    self.members.write_each(slot.into(), |disk| disk.check())?;
                    if self.members.attached().has(slot) {
                        return Err(error);
                    }
                }
            }
        }
        Ok(ids)
    }

    /// Removes the subfiles that streams made for objects that were never committed.
    pub fn remove_unborn(&self, log: &Log, slots: Slots) -> Result<()> {
        let next_id = log.next_id;
        self.members.write_each(slots, move |disk| {
            for shelf in disk.shelves()?.into_iter().filter(|&shelf| shelf >= next_id / SHELF_IDS) {
                disk.ids_on(shelf)?
                    .into_iter()
                    .filter(|&id| id >= next_id)
                    .try_for_each(|id| disk.remove_subfile(Id(id)))?;
            }
            Ok(())
        })
    }
}
