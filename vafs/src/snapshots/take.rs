//! The operations that change only the catalog: taking snapshots, holding them, and marking them deleted.

use super::{Snapshots, Stale};
use crate::catalog::{Inode, NEW_INDEX, SNAPSHOTS_NAME, SnapshotTag, shown_in, snapshots_dir};
use crate::error::{Result, refuse};
use crate::format::catalog::{Catalog, Maker, Snap};
use crate::format::send_stream::{Label, is_label_name};
use crate::objects::Depth;
use crate::space::Need;
use crate::status::Snapshot;
use crate::types::{Id, MAX_NAME_BYTES, ObjectId, Time};
use std::collections::BTreeSet;

const MAX_SNAPSHOTS: usize = 10_000;
/// The limit for all volumes together. Each snapshot needs its own `SnapshotTag`, and their number is limited.
pub const MAX_SNAPSHOTS_IN_ALL: usize = 30_000;

pub fn described(catalog: &Catalog, snapshot: &Snap) -> Snapshot {
    Snapshot {
        name: snapshot.label.name.clone(),
        volume: catalog.path_of(snapshot.volume).into(),
        time: snapshot.label.time.seconds,
        id: format!("{:032x}", snapshot.label.uuid),
        automatic: snapshot.maker == Maker::Schedule,
        held: snapshot.is_held,
        by_owner: snapshot.maker == Maker::Owner,
    }
}

/// Makes a snapshot name from `prefix` and the time in UTC, such as `auto-2025-01-31-120000`. If that name is taken, it
/// appends `-2`, `-3` and so on.
fn name_by_time(prefix: &str, time: Time, is_taken: impl Fn(&str) -> bool) -> String {
    let stamp = jiff::Timestamp::from_second(time.seconds).unwrap_or_default();
    let first = format!("{prefix}{}", stamp.strftime("%Y-%m-%d-%H%M%S"));
    let mut names = [first.clone()].into_iter().chain((2..).map(|n| format!("{first}-{n}")));
    names.find(|it| !is_taken(it)).unwrap_or(first)
}

impl Snapshots {
    pub(super) fn is_taken(&self, catalog: &Catalog, name: &str) -> bool {
        shown_in(catalog, self.volume).any(|it| it.label.name == name && it.maker != Maker::Patch)
    }

    /// Fails unless one more snapshot can be taken under this name.
    pub(super) fn check_vacancy(&self, catalog: &Catalog, name: &str) -> Result<()> {
        if !is_label_name(name) {
            refuse!(
                "{name:?} cannot be a snapshot's name, which is that of a directory: 1 to \
                 {MAX_NAME_BYTES} bytes, with no slash or control character, and not . or .."
            );
        }
        self.check_volume(catalog)?;
        let place = || match self.volume {
            ObjectId::ROOT => String::new(),
            volume => format!(" in the volume {:?}", catalog.path_of(volume)),
        };
        if self.is_taken(catalog, name) {
            refuse!(
                "there is a snapshot {name:?}{} already; delete it, or choose another name",
                place()
            );
        }
        if catalog.snapshots.iter().filter(|it| it.volume == self.volume).count() >= MAX_SNAPSHOTS {
            refuse!(
                "there are {MAX_SNAPSHOTS} snapshots{}, which is the most; delete some first",
                place()
            );
        }
        if catalog.snapshots.len() >= MAX_SNAPSHOTS_IN_ALL {
            refuse!(
                "the volumes have {MAX_SNAPSHOTS_IN_ALL} snapshots, which is the most; delete some first"
            );
        }
        Ok(())
    }

    /// Makes the label for a snapshot taken now, and checks that the snapshot can be added. Without `name`, the
    /// snapshot is named by `prefix` and the time in UTC.
    pub(super) fn new_label(
        &self,
        catalog: &Catalog,
        name: Option<&str>,
        prefix: &str,
    ) -> Result<Label> {
        let label = self.label_by_time(catalog, prefix);
        let name = name.map_or(label.name, str::to_owned);
        self.check_vacancy(catalog, &name).map(|()| Label { name, ..label })
    }

    /// Like `new_label` without a name, but does not check the limits on the number of snapshots.
    pub(super) fn label_by_time(&self, catalog: &Catalog, prefix: &str) -> Label {
        let members = self.array.members();
        let time = Time::of_clock();
        let name = name_by_time(prefix, time, |it| self.is_taken(catalog, it));
        Label {
            uuid: u128::from(members.random()) << 64 | u128::from(members.random()),
            name,
            time,
        }
    }

    /// Adds a snapshot of `commit` to a catalog that is being edited. It skips serials whose tag is still in use,
    /// either by another snapshot or in an inode number that the kernel holds.
    pub(super) fn add(
        &self,
        catalog: &mut Catalog,
        commit: u64,
        label: Label,
        maker: Maker,
    ) -> Snap {
        let mut snapshot = Snap {
            serial: catalog.last_serial + 1,
            commit,
            label,
            dead_list: NEW_INDEX,
            maker,
            is_held: false,
            is_deleted: false,
            measured: None,
            volume: self.volume,
        };
        if snapshot.serial >= SnapshotTag::COUNT {
            let held = self.array.holds().all().into_iter().filter_map(|id| Inode::of(id).tag());
            let taken: BTreeSet<SnapshotTag> =
                catalog.snapshots.iter().map(SnapshotTag::of).chain(held).collect();
            while taken.contains(&SnapshotTag::of(&snapshot))
                && (taken.len() as u64) < SnapshotTag::COUNT
            {
                snapshot.serial += 1;
            }
        }
        catalog.last_serial = snapshot.serial;
        self.touch_dir(catalog, self.volume);
        catalog.snapshots.push(snapshot.clone());
        snapshot
    }

    pub(super) fn touch_dir(&self, catalog: &mut Catalog, volume: ObjectId) {
        if let Some(dir) = catalog.dir_mut(volume) {
            dir.mtime = Time::of_clock();
        }
    }

    /// What the kernel must forget after this volume has gained snapshots, or after the snapshots in `gone` (volume and
    /// name) were deleted.
    pub(super) fn stale_names(&self, gone: &[(ObjectId, String)]) -> Stale {
        let mut names: Vec<_> =
            gone.iter().map(|(volume, name)| (snapshots_dir(*volume), name.into())).collect();
        let objects: BTreeSet<Id> =
            names.iter().map(|it| it.0).chain([snapshots_dir(self.volume)]).collect();
        if self.array.holds().has(snapshots_dir(ObjectId::ROOT))
            && self.within(ObjectId::ROOT).list().is_empty()
        {
            names.push((Id::ROOT, SNAPSHOTS_NAME.into()));
        }
        Stale { objects: objects.into_iter().collect(), names }
    }

    /// The snapshots, in the order in which they were taken or received.
    pub fn list(&self) -> Vec<Snapshot> {
        let catalog = self.array.catalog();
        self.array
            .catalog_store()
            .listed_in(&catalog, self.volume)
            .map(|it| described(&catalog, it))
            .collect()
    }

    /// Whether the volume's root has a real entry called `.snapshots`, which hides the snapshots.
    pub fn are_covered(&self) -> bool {
        let found = self
            .array
            .lock(self.volume, Depth::Confirmed)
            .and_then(|mut it| it.find(SNAPSHOTS_NAME.as_bytes()));
        matches!(found, Ok(Some(_)))
    }

    /// Takes a snapshot, named by the time if no name is given. It is durable when this returns.
    pub fn create(&self, name: Option<&str>) -> Result<Snapshot> {
        self.flush_kernel();
        let gate = self.admit(|patched| patched == self.volume)?;
        let snapshot =
            self.array.catalog_store().edit_catalog(Need::Names, |catalog, commit| {
                let label = self.new_label(catalog, name, "")?;
                let snapshot = self.add(catalog, commit, label, Maker::Admin);
                Ok(described(catalog, &snapshot))
            })?;
        drop(gate);
        self.tell_kernel(self.stale_names(&[]), true);
        Ok(snapshot)
    }

    /// Frees a name by renaming the owner's snapshot that has it to `owner-TIME`. Returns whether there was one.
    fn clear_name(&self, catalog: &mut Catalog, name: &str) -> bool {
        let is_in_the_way = |it: &Snap| {
            it.volume == self.volume
                && it.maker == Maker::Owner
                && it.label.name == name
                && !it.is_deleted
        };
        let Some(index) = catalog.snapshots.iter().position(is_in_the_way) else { return false };
        let time = catalog.snapshots[index].label.time;
        catalog.snapshots[index].label.name =
            name_by_time("owner-", time, |it| it == name || self.is_taken(catalog, it));
        true
    }

    /// Takes a snapshot of every volume at the same instant, all with the same name. If a volume's owner has a snapshot
    /// with that name, it is renamed to `owner-TIME`.
    pub fn create_in_all_volumes(&self, name: Option<&str>) -> Result<Vec<Snapshot>> {
        self.flush_kernel();
        let gate = self.admit(|_| true)?;
        let (snapshots, stale) =
            self.array.catalog_store().edit_catalog(Need::Names, |catalog, commit| {
                let is_taken =
                    |name: &str| catalog.snapshots.iter().any(|it| it.label.name == name);
                let name = name
                    .map_or_else(|| name_by_time("", Time::of_clock(), is_taken), str::to_owned);
                let volumes: Vec<ObjectId> = catalog.all_volumes().collect();
                let mut stale = Stale {
                    objects: volumes.iter().copied().map(snapshots_dir).collect(),
                    names: Vec::new(),
                };
                let take = |&volume: &ObjectId| {
                    let it = self.within(volume);
                    if it.clear_name(catalog, &name) {
                        stale.names.push((snapshots_dir(volume), name.clone().into()));
                    }
                    let label = it.new_label(catalog, Some(&name), "")?;
                    let snapshot = it.add(catalog, commit, label, Maker::Admin);
                    Ok(described(catalog, &snapshot))
                };
                Ok((volumes.iter().map(take).collect::<Result<Vec<_>>>()?, stale))
            })?;
        drop(gate);
        self.tell_kernel(stale, true);
        Ok(snapshots)
    }

    /// Protects a snapshot from deletion, or lifts that protection.
    pub fn hold(&self, name: &str, is_held: bool) -> Result<()> {
        self.hold_chosen(is_held, |catalog| Ok(vec![self.named(catalog, name)?]))
    }

    pub(super) fn hold_chosen(
        &self,
        is_held: bool,
        choose: impl Fn(&Catalog) -> Result<Vec<&Snap>>,
    ) -> Result<()> {
        self.array.catalog_store().edit_catalog(Need::Relief, |catalog, _| {
            let serials: BTreeSet<u64> = choose(catalog)?.iter().map(|it| it.serial).collect();
            for snapshot in catalog.snapshots.iter_mut().filter(|it| serials.contains(&it.serial)) {
                snapshot.is_held = is_held;
            }
            Ok(())
        })
    }

    /// Deletes all these snapshots or none, and returns once their space is free.
    pub fn delete(&self, names: &[&str]) -> Result<()> {
        self.delete_chosen(|catalog| names.iter().map(|name| self.named(catalog, name)).collect())
    }

    /// Fails if a snapshot is held or in use. The caller must hold the `removal` lock.
    pub(super) fn check_deletable(&self, catalog: &Catalog, it: &Snap) -> Result<()> {
        let snapshot = match it.volume {
            ObjectId::ROOT => format!("snapshot {:?}", it.label.name),
            volume => format!("snapshot {:?} of {:?}", it.label.name, catalog.path_of(volume)),
        };
        if it.is_held {
            refuse!("{snapshot} is held; `vafs snapshot hold --release` lets it be deleted");
        }
        if self.is_in_use(catalog, it) {
            refuse!("{snapshot} is in use by a send, receive, diff or rollback");
        }
        Ok(())
    }

    pub(super) fn delete_chosen(
        &self,
        choose: impl Fn(&Catalog) -> Result<Vec<&Snap>>,
    ) -> Result<()> {
        let gone = self.mark_deleted(|catalog| {
            let serial = |it: &Snap| self.check_deletable(catalog, it).map(|()| it.serial);
            choose(catalog)?.into_iter().map(serial).collect()
        })?;
        self.tell_kernel(self.stale_names(&gone), true);
        self.reclaim()
    }

    /// Marks as deleted the snapshots whose serials `choose` returns. Returns the volume and name of each. Their space
    /// is freed later, by `reclaim`.
    pub(super) fn mark_deleted(
        &self,
        choose: impl Fn(&Catalog) -> Result<BTreeSet<u64>>,
    ) -> Result<Vec<(ObjectId, String)>> {
        let _removal = self.locks.removal.lock();
        if choose(&self.array.catalog())?.is_empty() {
            return Ok(Vec::new());
        }
        self.array.catalog_store().edit_catalog(Need::Relief, |catalog, _| {
            let serials = choose(catalog)?;
            let mut names = Vec::new();
            for snapshot in catalog.snapshots.iter_mut().filter(|it| serials.contains(&it.serial)) {
                snapshot.is_deleted = true;
                names.push((snapshot.volume, snapshot.label.name.clone()));
            }
            names.iter().for_each(|it| self.touch_dir(catalog, it.0));
            Ok(names)
        })
    }
}
