//! Ends objects that have no name left: when their last hold goes, or else after a crash.

use super::{Array, Depth, Touch};
use crate::error::Result;
use crate::members::home::SHELF_IDS;
use crate::members::space::Need;
use crate::types::Id;
use rangemap::RangeSet;

impl Array {
    /// Ends an object that nobody holds, if it has no name.
    pub fn reap(&self, id: Id) -> Result<()> {
        let Some(mut object) =
            self.lock(id, Depth::ConfirmedOrRecord).ok().filter(|object| object.attr().links == 0)
        else {
            return Ok(());
        };
        let mut spill = object.spill(Depth::Record).unwrap_or(None);
        let transaction = self.begin(&mut [&mut object], Touch::Record)?;
        for spill in spill.iter_mut() {
            transaction.include(spill, Touch::Record)?;
        }
        for object in spill.iter_mut().chain([&mut object]) {
            object.destroy();
        }
        Ok(())
    }

    /// Ends the nameless objects among these ids. Nobody may hold them.
    pub(super) fn reap_all(&self, orphans: &RangeSet<u64>) -> Result<()> {
        if orphans.is_empty() {
            return Ok(());
        }
        let has_orphans =
            |shelf: &u64| orphans.overlaps(&(shelf * SHELF_IDS..(shelf + 1) * SHELF_IDS));
        for shelf in self.shelves()?.into_iter().filter(has_orphans) {
            let ids = self.ids_on(shelf)?;
            for id in ids.into_iter().filter(|id| orphans.contains(&id.0)) {
                self.make_room(Need::Relief).and_then(|()| self.reap(id))?;
            }
        }
        Ok(())
    }
}
