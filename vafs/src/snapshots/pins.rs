//! Pins keep a snapshot from being deleted while a send, receive, diff, rollback or restore uses it.

use super::Snapshots;
use crate::error::{Error, Result, refuse};
use crate::format::catalog::{Catalog, Intent, Snap};
use crate::types::ObjectId;

/// The serials of the pinned snapshots. A serial appears once for each pin.
#[derive(Default)]
pub struct PinCounts(Vec<u64>);

pub struct Pin<'a> {
    snapshots: &'a Snapshots,
    pub(super) snapshot: Snap,
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let PinCounts(serials) = &mut *self.snapshots.locks.pins.lock();
        if let Some(index) = serials.iter().position(|&it| it == self.snapshot.serial) {
            serials.swap_remove(index);
        }
    }
}

pub fn no_snapshot(name: &str) -> Error {
    Error::Refused(format!("there is no snapshot {name:?}; `vafs snapshot list` shows them"))
}

impl Snapshots {
    pub(super) fn named<'a>(&self, catalog: &'a Catalog, name: &str) -> Result<&'a Snap> {
        match self
            .array
            .catalog_store()
            .listed_in(catalog, self.volume)
            .find(|it| it.label.name == name)
        {
            Some(snapshot) => Ok(snapshot),
            None if self.volume == ObjectId::ROOT => Err(no_snapshot(name)),
            None => {
                refuse!("the volume {:?} has no snapshot {name:?}", catalog.path_of(self.volume))
            }
        }
    }

    pub(super) fn pin(&self, name: &str) -> Result<Pin<'_>> {
        self.pin_chosen(|catalog| self.named(catalog, name).cloned())
    }

    /// Pins the snapshot with this serial. Returns `None` if the snapshot has been deleted.
    pub(super) fn pin_serial(&self, serial: u64) -> Option<Pin<'_>> {
        let choose = |catalog: &Catalog| {
            let index = catalog.snapshots.binary_search_by_key(&serial, |it| it.serial).ok();
            let snapshot = index.map(|index| &catalog.snapshots[index]).filter(|it| !it.is_deleted);
            snapshot.cloned().ok_or_else(|| no_snapshot(""))
        };
        self.pin_chosen(choose).ok()
    }

    pub(super) fn pin_chosen(
        &self,
        choose: impl FnOnce(&Catalog) -> Result<Snap>,
    ) -> Result<Pin<'_>> {
        let _removal = self.locks.removal.lock();
        let snapshot = choose(&self.array.catalog())?;
        self.locks.pins.lock().0.push(snapshot.serial);
        Ok(Pin { snapshots: self, snapshot })
    }

    /// The caller must hold the `removal` lock, so that no new pin can appear.
    pub(super) fn is_pinned(&self, snapshot: &Snap) -> bool {
        self.locks.pins.lock().0.contains(&snapshot.serial)
    }

    /// Whether a snapshot is pinned, or needed by an unfinished rollback or revert. The caller must hold the `removal`
    /// lock.
    pub(super) fn is_in_use(&self, catalog: &Catalog, snapshot: &Snap) -> bool {
        self.is_pinned(snapshot)
            || catalog.patched == snapshot.volume
                && catalog.intent == Some(Intent::Revert { to: snapshot.commit })
            || catalog.patched == snapshot.volume
                && matches!(catalog.intent, Some(Intent::Rollback { before, to, .. }) if [before, to].contains(&snapshot.commit))
    }
}
