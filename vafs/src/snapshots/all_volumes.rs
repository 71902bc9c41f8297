//! Operations on the snapshots of all volumes at once (`--all-volumes`): measuring, deleting, holding and scheduling.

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
    /// Finds the snapshots with these names in all volumes, and fails if a name matches none. Snapshots that a volume's
    /// owner took are skipped, because an owner may have chosen the same name by chance.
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

    /// Like `measure`, but for the snapshots of every volume, ordered by the volume's path.
    pub fn measure_in_all_volumes(&self) -> Result<Vec<(Snapshot, u64)>> {
        self.measure_in(&self.of_all_volumes().iter().map(|it| it.volume).collect::<Vec<_>>())
    }

    /// Deletes the snapshots with these names in every volume. If one of them cannot be deleted, none is.
    pub fn delete_in_all_volumes(&self, names: &[&str]) -> Result<()> {
        self.delete_chosen(|catalog| self.all_named(catalog, names))
    }

    /// Protects the snapshots with this name in every volume from deletion, or lifts that protection.
    pub fn hold_in_all_volumes(&self, name: &str, is_held: bool) -> Result<()> {
        self.hold_chosen(is_held, |catalog| self.all_named(catalog, &[name]))
    }

    /// The snapshot schedule that a newly created volume gets.
    pub fn schedule_for_new_volumes(&self) -> Schedule {
        self.array.catalog().new_volume_schedule
    }

    /// Sets the snapshot schedule of every volume, including volumes that are created later.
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
