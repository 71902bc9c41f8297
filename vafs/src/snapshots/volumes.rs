//! Turns an empty directory into a volume, changes a volume's limits, and turns it back into a plain directory.
//!
//! The directory keeps its id throughout, and the parent volume's snapshots always show it as empty. So neither
//! conversion is a change to those snapshots, and a send stream that contains the directory still applies.

use super::{Snapshots, Stale};
use crate::catalog::{Nesting, SNAPSHOTS_NAME, snapshots_dir};
use crate::commit::Touch;
use crate::error::{Result, refuse};
use crate::format::catalog::Catalog;
use crate::format::header::{MAX_INLINE_XATTR_BYTES, XattrMap};
use crate::format::storage_class::{Balance, MAX_VOLUMES, StorageClass};
use crate::format::volume_entry::{SnapshotsDir, VolumeEntry};
use crate::objects::{Depth, Locked};
use crate::space::Need;
use crate::status::VolumeLimits;
use crate::types::{Attr, Kind, MAX_NAME_BYTES, ObjectId, Size, Time};
use crate::volumes::with_overhead;
use std::collections::BTreeSet;
use std::path::{Component, Path};
use std::sync::Arc;

const MAX_PATH_BYTES: usize = 1024;
/// How often a recount is tried. Even while changes wait, closing a deleted file destroys it and changes the volume's
/// usage, and then the count has to start again.
const MAX_RECOUNTS: usize = 8;

/// Checks a path from the array's root, and normalises it to the form that the catalog stores, such as `/home/ann`.
pub fn volume_path(path: &Path) -> Result<String> {
    let mut text = String::new();
    for component in
        path.components().filter(|it| !matches!(it, Component::RootDir | Component::CurDir))
    {
        let is_plain = |name: &&str| {
            name.len() <= MAX_NAME_BYTES
                && ![SNAPSHOTS_NAME, ".."].contains(name)
                && !name.contains(char::is_control)
        };
        let Some(name) = component.as_os_str().to_str().filter(is_plain) else {
            refuse!(
                "{path:?} cannot be a volume's path, whose names are text of up to {MAX_NAME_BYTES} \
                 bytes, without control characters, and not .. or {SNAPSHOTS_NAME}"
            );
        };
        text.extend(["/", name]);
    }
    match text.len() {
        0 => Ok("/".into()),
        1..=MAX_PATH_BYTES => Ok(text),
        len => {
            refuse!("a volume's path has at most {MAX_PATH_BYTES} bytes, and this one has {len}")
        }
    }
}

impl Snapshots {
    pub(crate) fn find_volume(&self, path: &Path) -> Result<ObjectId> {
        let (path, catalog) = (volume_path(path)?, self.array.catalog());
        match catalog.all_volumes().find(|&volume| catalog.path_of(volume) == path) {
            Some(volume) => Ok(volume),
            None => refuse!(
                "there is no volume {path:?}; `vafs volume list` shows them, by their paths from the array's root"
            ),
        }
    }

    pub(super) fn check_volume(&self, catalog: &Catalog) -> Result<()> {
        if catalog.dir_of(self.volume).is_none() {
            refuse!("the volume has been deleted");
        }
        Ok(())
    }

    /// The `[parent, child]` pairs of directories on the path from this volume's root to the nested volume `root`.
    pub(super) fn steps_to(&self, root: ObjectId, entry: &VolumeEntry) -> Vec<[ObjectId; 2]> {
        let all = [ObjectId::ROOT].into_iter().chain(entry.way.iter().copied()).chain([root]);
        let dirs: Vec<ObjectId> = all.skip_while(|&dir| dir != self.volume).collect();
        dirs.windows(2).map(|pair| [pair[0], pair[1]]).collect()
    }

    /// Fails unless a volume can have these limits. `volume` is `None` for one that is about to be created.
    pub(crate) fn check_limits(
        &self,
        catalog: &Catalog,
        volume: Option<ObjectId>,
        limits: &VolumeLimits,
    ) -> Result<()> {
        let VolumeLimits { quota_bytes, reserved_bytes, owner_snapshot_bytes, .. } = *limits;
        if quota_bytes.max(owner_snapshot_bytes).max(Some(reserved_bytes))
            > Some(VolumeLimits::MAX_BYTES)
        {
            refuse!("a limit is at most {}", Size(VolumeLimits::MAX_BYTES));
        }
        if let Some(quota_bytes) = quota_bytes.filter(|&quota| quota < reserved_bytes) {
            refuse!(
                "a reservation of {} is more than the quota of {} lets the volume write",
                Size(reserved_bytes),
                Size(quota_bytes)
            );
        }
        if volume.is_none() && catalog.volumes.len() >= MAX_VOLUMES {
            refuse!("there are {MAX_VOLUMES} volumes, which is the most");
        }
        let balance = volume.map(|it| self.array.quotas().balance(it)).unwrap_or_default();
        let claim = |bytes: u64| {
            with_overhead(bytes.saturating_sub(balance.used_bytes() + balance.snapshot_bytes()))
        };
        let old_bytes =
            volume.and_then(|it| catalog.volumes.get(&it)).map_or(0, |it| it.limits.reserved_bytes);
        let (more_bytes, free_bytes) = (
            claim(reserved_bytes).saturating_sub(claim(old_bytes)),
            self.array.space().capacity().free_bytes,
        );
        if more_bytes > free_bytes {
            refuse!(
                "a reservation of {} takes {} more with its checksums, and only {} is free and not reserved",
                Size(reserved_bytes),
                Size(more_bytes),
                Size(free_bytes)
            );
        }
        Ok(())
    }

    pub(crate) fn create_volume(
        &self,
        path: &str,
        limits: VolumeLimits,
        owner: Option<(u32, u32)>,
    ) -> Result<()> {
        self.between_patches(|| self.found(path, limits, owner)).map(drop)
    }

    /// The ids of the directories along a path, not including the array's root.
    fn trail(&self, path: &str) -> Result<Vec<ObjectId>> {
        let mut ids = vec![ObjectId::ROOT];
        for name in path.split('/').skip(1) {
            match self.array.lock(ids[ids.len() - 1], Depth::Confirmed)?.find(name.as_bytes())? {
                Some((id, Kind::Directory)) => ids.push(id),
                _ => refuse!("{path:?} is not a directory"),
            }
        }
        Ok(ids.split_off(1))
    }

    /// Turns an empty directory into a volume, and returns its id. The caller must hold the `patching` lock.
    pub(super) fn found(
        &self,
        path: &str,
        limits: VolumeLimits,
        owner: Option<(u32, u32)>,
    ) -> Result<ObjectId> {
        let gate = self.locks.gate.write();
        let mut way = self.trail(path)?;
        let id = way.pop().unwrap_or(ObjectId::ROOT);
        let edit = |catalog: &mut Catalog, dir: &mut Locked<'_>| {
            if catalog.dir_of(id).is_some() {
                refuse!("{path:?} is a volume already; `vafs volume set` changes its limits");
            }
            if !dir.listing()?.is_empty() {
                refuse!(
                    "{path:?} is not empty, and a volume begins empty; make it elsewhere, and move the files in"
                );
            }
            if dir.has_history() {
                refuse!(
                    "snapshots show {path:?} as it was earlier; `rmdir` it, and create the volume again"
                );
            }
            self.check_limits(catalog, None, &limits)?;
            if dir.spill(Depth::Record)?.is_some() {
                refuse!(
                    "{path:?} has over {} of xattrs; set them once it is a volume",
                    Size(MAX_INLINE_XATTR_BYTES as u64)
                );
            }
            let stub_xattrs = dir.xattrs()?.clone();
            let (stub, (contents, _)) = (dir.attr(), dir.contents()?);
            let entry = VolumeEntry {
                path: path.into(),
                way: way.clone(),
                parent: contents.class().volume,
                stub: Attr { size_bytes: 0, used_blocks: 0, ..stub },
                stub_xattrs,
                since: contents.changed(),
                limits,
                dir: SnapshotsDir {
                    mtime: Time::of_clock(),
                    schedule: catalog.new_volume_schedule,
                    ..SnapshotsDir::default()
                },
            };
            catalog.volumes.insert(id, entry.into());
            Ok(())
        };
        self.array.catalog_store().edit_catalog_and_dir(id, Need::Names, edit, |dir| {
            dir.set_volume(id);
            let attr = dir.attr_mut();
            (attr.uid, attr.gid) = owner.unwrap_or((attr.uid, attr.gid));
        })?;
        drop(gate);
        self.tell_kernel(Stale { objects: vec![id.into()], names: Vec::new() }, true);
        Ok(id)
    }

    pub(crate) fn set_limits(&self, edit: impl Fn(&mut VolumeLimits)) -> Result<()> {
        self.array.catalog_store().edit_catalog(Need::Relief, |catalog, _| {
            self.check_volume(catalog)?;
            let mut limits = catalog.volumes[&self.volume].limits;
            edit(&mut limits);
            self.check_limits(catalog, Some(self.volume), &limits)?;
            catalog
                .volumes
                .entry(self.volume)
                .and_modify(|entry| Arc::make_mut(entry).limits = limits);
            Ok(())
        })
    }

    /// Turns a volume that has no files or snapshots back into a plain directory, equal to the stub directory that the
    /// parent's snapshots show for it.
    pub(crate) fn dissolve(&self) -> Result<()> {
        let id = self.volume;
        self.between_patches(|| {
            self.reclaim()?;
            let _gate = self.locks.gate.write();
            let catalog = self.array.catalog();
self.check_volume(&catalog)?;
let VolumeEntry { path, parent, stub, stub_xattrs, since, .. } = &*catalog.volumes[&id];
let edit = |catalog: &mut Catalog, dir: &mut Locked<'_>| {
    let has_snapshots = catalog.snapshots.iter().any(|it| it.volume == id) || dir.has_history();
    if has_snapshots || !dir.listing()?.is_empty() {
        refuse!("something was added to {path:?} meanwhile; stop what uses it, and try again");
    }
    catalog.volumes.remove(&id);
    Ok(())
};
edit(&mut Catalog::clone(&catalog), &mut self.array.lock(id, Depth::Confirmed)?)?;
self.set_root_xattrs(stub_xattrs)?;
self.correct_balance()?;
self.array.catalog_store().edit_catalog_and_dir(id, Need::Relief, edit, |dir| {
dir.set_volume(*parent);
                dir.empty_listing();
                *dir.attr_mut() = *stub;
                dir.contents().into_iter().for_each(|(contents, _)| contents.set_changed(*since));
            })
        })?;
        let names = vec![(id.into(), SNAPSHOTS_NAME.into())];
        self.tell_kernel(Stale { objects: vec![id.into(), snapshots_dir(id)], names }, true);
        Ok(())
    }

    fn set_root_xattrs(&self, xattrs: &XattrMap) -> Result<()> {
        self.array.change(Need::Relief, || {
            let mut root = self.array.lock(self.volume, Depth::Confirmed)?;
            let spill = root.spill_to_end()?;
            let transaction = self.array.begin(&mut [&mut root], Touch::Visible)?;
            transaction.set_xattrs(&mut root, spill, xattrs.clone(), Need::Relief)
        })
    }

    /// Counts the blocks of the volume's files, and corrects its recorded usage. Changes to the volume wait meanwhile.
    pub(crate) fn recount(&self) -> Result<()> {
        self.between_patches(|| {
            let _frozen = self.freeze();
            self.correct_balance()
        })?;
        self.array.committer().commit()
    }

    /// Makes the volume's recorded usage match a fresh count. It can only be wrong after the deletion of a file that
    /// was lost completely, because that file's size was unknown.
    fn correct_balance(&self) -> Result<()> {
        let (array, volume) = (&*self.array, self.volume);
        for _ in 0..MAX_RECOUNTS {
            let balance = array.quotas().balance(volume);
            let blocks = self.count_blocks()? as i64;
            if balance.blocks != array.quotas().balance(volume).blocks {
                continue;
            }
            let has_snapshots = array.catalog().snapshots.iter().any(|it| it.volume == volume);
            let excess = Balance {
                blocks: balance.blocks - blocks,
                kept_bytes: if has_snapshots { 0 } else { balance.kept_bytes },
            };
            if excess == Balance::default() {
                return Ok(());
            }
            return array.change(Need::Relief, || {
                let mut root = array.lock(volume, Depth::Confirmed)?;
                let _transaction = array.begin(&mut [&mut root], Touch::Storage)?;
                root.write_off(excess);
                Ok(())
            });
        }
        refuse!("files that were deleted are still being closed; try again")
    }

    fn count_blocks(&self) -> Result<u64> {
        let (array, volume) = (&*self.array, self.volume);
        let mut ids = BTreeSet::from([volume]);
        let is_whole = array.paths().descend(volume.into(), Nesting::Stub, |_, _, id| {
            ids.extend((!array.catalog_store().is_volume(id)).then_some(id));
            true
        });
        array.closing().check()?;
        if !is_whole {
            refuse!("a directory in the volume cannot be read; `vafs scrub` names it");
        }
        let is_own = |id: &ObjectId| {
            array
                .objects()
                .class_of(*id)
                .is_ok_and(|StorageClass { volume: own, .. }| own == volume)
        };
        // Count orphans too. Even one that nobody holds any more is charged until it has been destroyed.
        array.committer().commit()?;
        let unnamed =
            array.committer().lock().log().orphans().clone().into_iter().flatten().map(ObjectId);
        let is_unnamed =
            |&id: &ObjectId| array.lock(id, Depth::Record).is_ok_and(|it| it.attr().links == 0);
        ids.extend(
            array.holds().orphans().into_iter().chain(unnamed.filter(is_unnamed)).filter(is_own),
        );
        let blocks = |id| {
            let object = array.lock(id, Depth::ConfirmedOrRecord)?;
            let spill = object.spill_to_end()?;
            Ok(object.charged_blocks() + spill.map_or(0, |spill| spill.charged_blocks()))
        };
        // A completely lost object counts as one block, because that is what deleting it will subtract.
        ids.into_iter().map(|id| Ok(array.objects().unless_damaged(blocks(id))?.unwrap_or(1))).sum()
    }
}
