//! The snapshots that a volume's owner takes and deletes, by `mkdir` and `rmdir` in the volume's `.snapshots`.
//!
//! Space that only snapshots use does not count against the quota. So the owner can take no more snapshots once they
//! use a set amount. After that they can still grow as files change, but by no more than the size that the volume's
//! files had at the latest snapshot.

use super::Snapshots;
use super::take::MAX_SNAPSHOTS_IN_ALL;
use crate::catalog::shown_in;
use crate::error::{Result, require};
use crate::format::catalog::{Catalog, Maker};
use crate::format::send_stream::is_label_name;
use crate::space::Need;
use rustix::io::Errno;

/// The limit on owners' snapshots in all volumes together. The other half is left for the array's administrator.
const MAX_OWNERS_SNAPSHOTS: usize = MAX_SNAPSHOTS_IN_ALL / 2;

impl Snapshots {
    /// Fails with `EDQUOT` if the owner has reached a limit on the number of snapshots or on the space that they use.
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

    /// Takes a snapshot for `mkdir` in `.snapshots`. The kernel has that directory locked and updates its own cache, so
    /// nothing needs to be invalidated.
    pub(crate) fn create_as_owner(&self, name: &str) -> Result<()> {
        require(is_label_name(name), Errno::INVAL)?;
        let catalog = self.array.catalog();
        // Deleted snapshots count against the limits until their space has been freed.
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

    /// Marks a snapshot deleted for `rmdir` in `.snapshots`. Its space is freed later, in the background.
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
