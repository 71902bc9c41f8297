//! Empties a member that has left the array.

use super::Disk;
use crate::members::home::{OBJECTS, SHADOWED, STAGING, STRAYS, SUBSTITUTES};
use crate::members::initialise::clear;
use crate::types::ObjectId;
use std::io;

impl Disk {
    /// Removes every subfile, then vafs's other files under `.vafs`, and then `.vafs` itself if it is empty.
    ///
    /// `has_names_left` says that bad sectors kept some names of the plain tree from being removed. The superblock and
    /// the log then stay, so that a later mount can tell what those files are.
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
