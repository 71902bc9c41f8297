//! Empties a member that has left the array.

use super::Disk;
use crate::members::home::{OBJECTS, SHADOWED, STAGING, STRAYS, SUBSTITUTES};
use crate::members::initialise::clear;
use crate::types::ObjectId;
use std::io;

impl Disk {
    /// Removes every subfile, then what else is ours under `.vafs`, then that if it is empty. If bad
    /// sectors have kept some names, the superblock stays to tell a mount what those files are.
    pub fn erase(&self, has_names_left: bool) -> io::Result<()> {
        self.substitutes.ids().into_iter().try_for_each(|id| self.put_back(id))?;
        for shelf in self.unless_unreadable(|| self.shelves())?.unwrap_or_default() {
            for id in self.unless_unreadable(|| self.ids_on(shelf))?.unwrap_or_default() {
                self.remove_subfile(ObjectId(id))?;
            }
            self.remove_shelf(shelf)?;
        }
        for name in [OBJECTS, STAGING, SHADOWED, STRAYS, SUBSTITUTES] {
            _ = self.io()?.remove_dir(&self.home, name.as_ref());
        }
        if !has_names_left {
            _ = clear(self.io()?);
        }
        self.sync_all()
    }
}
