//! Ends objects that have no name left: when their last hold goes, or else after a crash.

use super::Array;
use crate::commit::Touch;
use crate::error::Result;
use crate::format::header::XattrMap;
use crate::members::home::SHELF_IDS;
use crate::objects::{Depth, Locked};
use crate::space::Need;
use crate::types::ObjectId;
use rangemap::RangeSet;

impl Array {
    /// Ends an object that nobody holds, if it has no name.
    pub fn reap(&self, id: ObjectId) -> Result<()> {
        let object = self.lock(id, Depth::ConfirmedOrRecord).ok();
        let Some(mut object) = object.filter(|it| it.attr().links == 0 && !it.record().is_retired)
        else {
            return Ok(());
        };
        let mut spill = object.spill_to_end().unwrap_or(None);
        let transaction = self.committer().begin_for(Need::Relief, &mut [], Touch::Record)?;
        let touch = if transaction.tracks_changes() { Touch::Visible } else { Touch::Record };
        transaction.include(&mut object, touch)?;
        if object.has_history() && spill.is_some() {
            transaction.set_xattrs(&mut object, spill, XattrMap::new(), Need::Relief)?;
        } else if let Some(spill) = &mut spill {
            transaction.include_spill(spill, touch)?;
            transaction.end_spill(spill);
        }
        transaction.end(&mut object);
        Ok(())
    }

    /// Ends the nameless objects among these ids, each at once or else with its last hold.
    pub fn reap_all(&self, orphans: &RangeSet<u64>) -> Result<()> {
        if orphans.is_empty() {
            return Ok(());
        }
        let has_orphans =
            |shelf: &u64| orphans.overlaps(&(shelf * SHELF_IDS..(shelf + 1) * SHELF_IDS));
        for shelf in self.objects().shelves()?.into_iter().filter(has_orphans) {
            let ids = self.objects().ids_on(shelf)?;
            for id in ids.into_iter().filter(|id| orphans.contains(&id.0)) {
                self.closing().check()?;
                let is_unheld = |object: Locked<'_>| {
                    object.attr().links == 0
                        && !object.record().is_retired
                        && self.holds().orphan(id)
                };
                if self.lock(id, Depth::ConfirmedOrRecord).is_ok_and(is_unheld) {
                    self.committer().await_batch(Need::Relief)?;
                    // One that cannot be read just now stays, for the snapshots that may show it.
                    self.objects().unless_damaged(self.reap(id))?;
                }
            }
        }
        Ok(())
    }
}
