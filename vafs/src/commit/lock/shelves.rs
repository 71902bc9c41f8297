//! Removes empty shelves, and the subfiles of objects that were never committed. The commit lock ensures that no commit
//! writes to them meanwhile.

use super::CommitLock;
use crate::error::Result;
use crate::members::home::SHELF_IDS;
use crate::types::{ObjectId, Slots};

impl CommitLock<'_> {
    /// Removes a shelf from the members on which it is empty. The shelf of the next new object is kept.
    pub fn remove_shelf(&self, shelf: u64) -> Result<()> {
        if shelf == self.log().next_id() / SHELF_IDS {
            return Ok(());
        }
        self.committer
            .members
            .io()
            .write_each(self.committer.members.admitted(), move |disk| disk.remove_shelf(shelf))
    }

    /// Removes the subfiles that streams made for objects that were never committed.
    pub fn remove_unborn(&self, slots: Slots) -> Result<()> {
        let next_id = self.log().next_id();
        // If ids have been skipped, the next commit moves `next_id` past these subfiles. Nothing would find them again
        // if a power cut undid their removal, so the removal has to be synced.
        let must_last = self.committer.objects.ids().unused() > next_id;
        self.committer.members.io().write_each(slots, move |disk| {
            let shelves = disk.unless_unreadable(|| disk.shelves())?.unwrap_or_default();
            for shelf in shelves.into_iter().filter(|&shelf| shelf >= next_id / SHELF_IDS) {
                let ids = disk.unless_unreadable(|| disk.ids_on(shelf))?.unwrap_or_default();
                for id in ids.into_iter().filter(|&id| id >= next_id) {
                    disk.remove_subfile(ObjectId(id))?;
                }
                if shelf > next_id / SHELF_IDS {
                    disk.remove_shelf(shelf)?;
                }
            }
            if must_last { disk.sync_all() } else { Ok(()) }
        })
    }
}
