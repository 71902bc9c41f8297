//! The snapshots that a volume's owner takes and removes, by `mkdir` and `rmdir` in its `.snapshots`.
//!
//! No quota counts what snapshots hold. So the owner can take none once they hold a set amount, and can
//! then add to them no more than the files that the volume had at the last.

use super::Snapshots;
use super::take::MAX_SNAPSHOTS_IN_ALL;
use crate::catalog::shown_in;
use crate::error::{Result, require};
use crate::format::catalog::{Catalog, Maker};
use crate::format::send_stream::is_label_name;
use crate::space::Need;
use rustix::io::Errno;

/// The rest is for whoever runs the array.
const MAX_OWNERS_SNAPSHOTS: usize = MAX_SNAPSHOTS_IN_ALL / 2;

impl Snapshots {
    fn check_caps(&self, catalog: &Catalog) -> Result<()> {
        let limits = catalog.volumes.get(&self.volume).ok_or(Errno::NOENT)?.limits;
        let of_owners = || catalog.snapshots.iter().filter(|it| it.maker == Maker::Owner);
        let count = of_owners().filter(|it| it.volume == self.volume).count();
        let has_any = catalog.snapshots.iter().any(|it| it.volume == self.volume);
        let held_bytes =
            if has_any { self.array.quotas().balance(self.volume).snapshot_bytes() } else { 0 };
        let is_within = count < limits.owner_snapshots as usize
            && of_owners().count() < MAX_OWNERS_SNAPSHOTS
            && limits
                .owner_snapshot_bytes
                .or(limits.quota_bytes)
                .is_none_or(|most| held_bytes < most);
        require(is_within, Errno::DQUOT)
    }

    /// The kernel holds the directory meanwhile, and so needs no telling.
    pub(crate) fn create_as_owner(&self, name: &str) -> Result<()> {
        require(is_label_name(name), Errno::INVAL)?;
        let catalog = self.array.catalog();
        // Those that were just removed count until their space is free.
        if self.check_caps(&catalog).is_err() && catalog.snapshots.iter().any(|it| it.is_deleted) {
            self.reclaim()?;
        }
        self.check_caps(&self.array.catalog())?;
        self.flush_kernel();
        let _gate = self.admit(|patched| patched == self.volume)?;
        self.array.catalog_store().edit_catalog(Need::Names, |catalog, commit| {
            require(!self.is_taken(catalog, name), Errno::EXIST)?;
            self.check_caps(catalog)?;
            let label = self.new_label(catalog, Some(name), "").map_err(|_| Errno::DQUOT)?;
            self.add(catalog, commit, label, Maker::Owner);
            Ok(())
        })
    }

    /// Its space is freed afterwards.
    pub(crate) fn delete_as_owner(&self, name: &str) -> Result<()> {
        let deleted = self.mark_deleted(|catalog| {
            let mut own = shown_in(catalog, self.volume).filter(|it| it.maker != Maker::Patch);
            let snapshot = own.find(|it| it.label.name == name).ok_or(Errno::NOENT)?;
            require(snapshot.maker == Maker::Owner && !snapshot.is_held, Errno::PERM)?;
            require(!self.is_in_use(catalog, snapshot), Errno::BUSY)?;
            Ok([snapshot.serial].into())
        });
        deleted.map(drop)
    }
}
