//! Ends objects that have no name left: when their last hold goes, or else after a crash.

use super::{Depth, Touch, Volume};
use crate::error::Result;
use crate::members::home::SHELF_IDS;
use crate::members::space::Need;
use crate::words::Id;
use rangemap::RangeSet;
use std::collections::BTreeSet;
use std::ops::Range;

impl Volume {
    /// Ends an object that nobody holds, if it has no name.
    pub fn reap(&self, id: Id) -> Result<()> {
        let Some(mut object) =
            self.lock(id, Depth::Salvaged).ok().filter(|object| object.attr().links == 0)
        else {
            return Ok(());
        };
        let mut spill = object.spill(Depth::Record).unwrap_or(None);
        let step = self.begin(&mut [&mut object], Touch::Record)?;
        spill.iter_mut().try_for_each(|spill| step.include(spill, Touch::Record))?;
        spill.iter_mut().chain([&mut object]).for_each(|object| object.destroy());
        Ok(())
    }

    /// Ends the nameless objects among these ids. Nobody may hold them.
    pub(super) fn reap_all(&self, orphans: &RangeSet<u64>) -> Result<()> {
        let shelves_of = |ids: &Range<u64>| ids.start / SHELF_IDS..=(ids.end - 1) / SHELF_IDS;
        for shelf in orphans.iter().flat_map(shelves_of).collect::<BTreeSet<_>>() {
            let ids = self.ids_on(shelf, self.members.attached())?;
            for id in ids.into_iter().filter(|id| orphans.contains(&id.0)) {
                self.make_room(Need::Relief).and_then(|()| self.reap(id))?;
            }
        }
        Ok(())
    }
}
