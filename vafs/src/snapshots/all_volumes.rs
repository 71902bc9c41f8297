//! What is done to the snapshots of every volume in one change of the catalog.

use super::Snapshots;
use super::pins::no_snapshot;
use crate::error::Result;
use crate::format::catalog::{Catalog, Maker, Snap};
use crate::format::superblock::Features;
use crate::schedule::Schedule;
use crate::space::Need;
use crate::status::Snapshot;
use std::collections::BTreeSet;

#[doc(hidden)]
impl Snapshots {
    /// Owners choose their names by themselves, so theirs are passed over.
    pub(super) fn all_named<'a>(
        &self,
        catalog: &'a Catalog,
        names: &[&str],
    ) -> Result<Vec<&'a Snap>> {
        let names: BTreeSet<&str> = names.iter().copied().collect();
        let is_meant = |it: &&Snap| it.maker != Maker::Owner && names.contains(&*it.label.name);
        let found: Vec<_> = self.array.catalog_store().listed(catalog).filter(is_meant).collect();
        let found_names = found.iter().map(|it| &*it.label.name).collect();
        if let Some(name) = names.difference(&found_names).next() {
            return Err(no_snapshot(name));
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

    /// The rule that a volume begins with.
    pub fn schedule_for_new_volumes(&self) -> Schedule {
        self.array.catalog().new_volume_schedule
    }

    /// Gives each volume this rule, also those that are made later.
    pub fn set_schedule_in_all_volumes(&self, schedule: Schedule) -> Result<()> {
        if self.schedule_for_new_volumes() != schedule {
            self.array.members().writable()?;
            self.array.committer().require_feature(Features::NEW_VOLUME_SCHEDULE)?;
            self.array.catalog_store().edit_catalog(Need::Names, |catalog, _| {
                catalog.new_volume_schedule = schedule;
                Ok(())
            })?;
        }
        self.set_schedule_in(&self.array.catalog().all_volumes().collect(), schedule)
    }
}
