//! What is done to the snapshots of every volume in one change of the catalog.

use super::Snapshots;
use crate::error::{Result, refuse};
use crate::format::catalog::{Catalog, Maker, Snap};
use crate::schedule::Schedule;
use crate::status::Snapshot;
use std::collections::BTreeSet;

#[doc(hidden)]
impl Snapshots {
    /// Owners choose their names by themselves, so theirs are passed over.
    fn all_named<'a>(&self, catalog: &'a Catalog, names: &[&str]) -> Result<Vec<&'a Snap>> {
        let names: BTreeSet<&str> = names.iter().copied().collect();
        let is_meant = |it: &&Snap| it.maker != Maker::Owner && names.contains(&*it.label.name);
        let found: Vec<_> = self.array.listed(catalog).filter(is_meant).collect();
        let found_names = found.iter().map(|it| &*it.label.name).collect();
        if let Some(name) = names.difference(&found_names).next() {
            refuse!("there is no snapshot {name:?}; `vafs snapshot list` shows them");
        }
        Ok(found)
    }

    /// Like [`measure`](Self::measure), by the paths of the volumes.
    pub fn measure_in_all_volumes(&self) -> Result<Vec<(Snapshot, u64)>> {
        self.measure_in(&self.of_all_volumes().iter().map(|it| it.volume).collect::<Vec<_>>())
    }

    /// Deletes the snapshots of these names, all or none.
    pub fn delete_in_all_volumes(&self, names: &[&str]) -> Result<()> {
        self.delete_chosen(|catalog| self.all_named(catalog, names))
    }

    /// Holds the snapshots of this name, or lets them be deleted again.
    pub fn hold_in_all_volumes(&self, name: &str, is_held: bool) -> Result<()> {
        self.hold_chosen(is_held, |catalog| self.all_named(catalog, &[name]))
    }

    /// Gives each volume this rule.
    pub fn set_schedule_in_all_volumes(&self, schedule: Schedule) -> Result<()> {
        self.set_schedule_in(&self.array.catalog().all_volumes().collect(), schedule)
    }
}
