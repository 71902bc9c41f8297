//! Deletes orphans, the objects that have no name left: when their last hold is released, or else after a crash.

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
    /// Deletes an object if it has no name, or retires it if snapshots show it. Nobody may hold the object.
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

    /// Deletes the objects among these ids that have no name. An object that is still held is only marked as an orphan,
    /// and is deleted when its last hold is released.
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
                    // An object that cannot be read just now is kept, because snapshots may show it.
                    self.objects().unless_damaged(self.reap(id))?;
                }
            }
        }
        Ok(())
    }
}
