//! Restores chosen paths from a snapshot. Files that were added since the snapshot are not removed.
//!
//! A file that is still at its path, or has been deleted, returns to its old version as in a rollback. A file that has
//! moved stays where it is, and a copy is made at the old path. The recorded intent is a revert from the start, so an
//! interrupted restore is undone, not finished.

use super::Snapshots;
use super::delta::{ItemSink, put_object};
use super::intent::unchanged;
use super::patch::{Pass, Patcher};
use super::receive::stage;
use super::revert::Cause;
use super::room_needed::MAKE_ROOM;
use super::take::described;
use crate::array::Array;
use crate::commit::Touch;
use crate::error::{Error, Result, refuse};
use crate::format::catalog::{Catalog, Intent, Maker};
use crate::format::send_stream::Item;
use crate::format::superblock::Features;
use crate::objects::{Depth, View};
use crate::space::Need;
use crate::status::Snapshot;
use crate::stripe::PRESENT;
use crate::types::{Kind, ObjectId};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Forwards the items of a snapshot's object to a patcher, and replaces the object's id and link count.
struct Recast<'a, 'b> {
    patcher: &'a mut Patcher<'b>,
    id: ObjectId,
    links: u32,
}

impl ItemSink for Recast<'_, '_> {
    fn put(&mut self, mut item: Item<ObjectId>) -> Result<()> {
        if let Item::Object { id, attr, .. } = &mut item {
            (*id, attr.links) = (self.id, self.links);
        }
        self.patcher.put(item)
    }

    fn put_lost(&mut self, bytes: Range<u64>) -> Result<()> {
        self.patcher.put_lost(bytes)
    }

    fn fail(&mut self, _: ObjectId, error: Error) -> Result<()> {
        self.patcher.fail(self.id, error)
    }
}

struct Restorer<'a, 'b> {
    snapshots: &'a Snapshots,
    array: &'a Array,
    patcher: &'a mut Patcher<'b>,
    /// The commit of the snapshot that files are restored from.
    at: u64,
    /// Maps each restored file that has hard links in the snapshot to its present id, so that its other names are
    /// linked to the same file.
    linked: BTreeMap<ObjectId, ObjectId>,
}

impl Restorer<'_, '_> {
    fn links_of(&self, id: ObjectId) -> Result<u32> {
        Ok(self.array.lock(id, Depth::ConfirmedOrRecord)?.attr().links)
    }

    fn add_links(&mut self, id: ObjectId, more: i32) -> Result<()> {
        self.patcher.stale.objects.push(id.into());
        self.patcher.set_links(id, self.links_of(id)?.saturating_add_signed(more))
    }

    /// Gives the object `id` the attributes and contents that `source` has in the snapshot, but with this link count.
    /// `id` may be `source` itself. `is_new` means that `id` was just created as a copy.
    fn fill(&mut self, (id, is_new): (ObjectId, bool), source: ObjectId, links: u32) -> Result<()> {
        let view = View { id: source, at: self.at };
        self.patcher.pass = Pass::Objects;
        let in_place = (id == source).then_some(PRESENT);
        let mut put = || {
            in_place.map_or(Ok(()), |_| self.patcher.expect(view))?;
            put_object(
                self.array,
                (view, is_new),
                in_place,
                &mut Recast { patcher: self.patcher, id, links },
            )
        };
        self.array.objects().persistently(&mut put).or_else(|error| self.patcher.fail(id, error))
    }

    /// Makes an object that is already at the right path equal to `source` in the snapshot. Its link count stays.
    fn refresh(&mut self, id: ObjectId, source: ObjectId) -> Result<()> {
        if id != source
            || self.array.lock(id, Depth::Confirmed)?.first_commit_at(self.at) != PRESENT
        {
            self.fill((id, false), source, self.links_of(id)?)
        } else {
            Ok(())
        }
    }

    /// Returns an object that equals `source` in the snapshot, ready to get a name in `dir`. That is a file restored
    /// earlier under another name, `source` itself if it was deleted, or else a new copy. Its link count already
    /// includes the new name.
    fn provide(&mut self, dir: ObjectId, source: ObjectId, kind: Kind) -> Result<ObjectId> {
        if let Some(&id) = self.linked.get(&source) {
            return self.add_links(id, 1).map(|()| id);
        }
        let mut object = self.array.lock(source, Depth::Confirmed)?;
        let (attr, is_nameless) = (object.attr_at(self.at)?, object.attr().links == 0);
        let xattrs = object.xattrs_at(self.at)?.into_owned();
        drop(object);
        // A deleted file that a program still has open must not change, so it is copied instead.
        let is_open =
            self.array.holds().has(source.into()) && self.snapshots.is_open(source) != Some(false);
        let is_nameless = is_nameless && !is_open;
        let id = if is_nameless {
            source
        } else {
            stage(self.array, self.array.objects().class_of(dir)?, &attr, &xattrs)?
        };
        self.fill((id, !is_nameless), source, if kind == Kind::Directory { 2 } else { 1 })?;
        self.linked.extend((kind != Kind::Directory && attr.links > 1).then_some((source, id)));
        Ok(id)
    }

    /// Restores one directory entry, but nothing below it. If the entry is a directory whose contents can be restored
    /// next, returns that directory's present id.
    fn entry(
        &mut self,
        dir: ObjectId,
        name: &[u8],
        (source, kind): (ObjectId, Kind),
    ) -> Result<Option<ObjectId>> {
        self.patcher.check_goes_on()?;
        let old = self.array.lock(dir, Depth::Confirmed)?.find(name)?;
        let is_dir = kind == Kind::Directory;
        match old {
            _ if self.array.catalog_store().is_volume(source) => return Ok(None),
            Some((id, _)) if self.array.catalog_store().is_volume(id) => {
                refuse!("the volume {:?} is in the way", self.array.paths().path_of(id))
            }
            Some((id, Kind::Directory)) if !is_dir => refuse!(
                "{:?} is a directory now, and a file in the snapshot; move it away first",
                self.array.paths().path_of(id)
            ),
            Some((id, Kind::Directory)) => return Ok(Some(id)),
            Some((id, _)) if self.linked.get(&source) == Some(&id) => return Ok(None),
            Some((id, _)) if id == source && !self.linked.contains_key(&source) => {
                let links = self.array.objects().attr_of(View { id, at: self.at })?.links;
                self.linked.extend((links > 1).then_some((id, id)));
                return self.refresh(id, source).map(|()| None);
            }
            _ => {}
        }
        let id = self.provide(dir, source, kind)?;
        self.patcher.pass = Pass::Attach;
        self.patcher.put(Item::Name { dir, name: name.into(), target: Some((id, kind)) })?;
        old.map_or(Ok(()), |(old, _)| self.add_links(old, -1))?;
        self.touch(dir, is_dir)?;
        Ok(is_dir.then_some(id))
    }

    /// Updates a directory's times and link count. Call this after adding a name to it.
    fn touch(&mut self, dir: ObjectId, is_subdir: bool) -> Result<()> {
        self.patcher.stale.objects.push(dir.into());
        self.array.change(Need::Names, || {
            let mut object = self.array.lock(dir, Depth::Confirmed)?;
            let transaction = self.array.begin(&mut [&mut object], Touch::Visible)?;
            let attr = object.attr_mut();
            (attr.mtime, attr.ctime) = (transaction.now(), transaction.now());
            attr.links += u32::from(is_subdir);
            Ok(())
        })
    }

    /// Restores everything below the snapshot's directory `source` into the directory `top`. Each directory gets its
    /// attributes after its entries, because adding an entry changes its times.
    fn tree(&mut self, top: ObjectId, source: ObjectId) -> Result<()> {
        let mut dirs = vec![(top, source)];
        while let Some((dir, source)) = dirs.pop() {
            for children in self.array.paths().children(View { id: source, at: self.at }) {
                let children = children?;
                self.array
                    .objects()
                    .prefetch_headers(&children.iter().map(|it| it.id).collect::<Vec<_>>(), |_| {
                        true
                    });
                for child in children {
                    match self.entry(dir, child.name.as_bytes(), (child.id, child.kind)) {
                        Err(error) if error.is_damage() => {
                            _ = self.patcher.partial.insert(child.id)
                        }
                        below => dirs.extend(below?.map(|below| (below, child.id))),
                    }
                }
            }
            self.refresh(dir, source)?;
        }
        Ok(())
    }

    fn path(&mut self, root: ObjectId, names: &[&OsStr]) -> Result<()> {
        let (mut dir, mut source) = (root, root);
        for name in names {
            let found =
                self.array.lock(source, Depth::Confirmed)?.find_at(self.at, name.as_bytes())?;
            let found = found.ok_or(Error::Lost(source.into()))?;
            let Some(below) = self.entry(dir, name.as_bytes(), found)? else { return Ok(()) };
            (dir, source) = (below, found.0);
        }
        self.tree(dir, source)
    }
}

impl Snapshots {
    /// Restores files and directories as a snapshot has them, either all or none. The paths start at the array's root,
    /// and must lie in one volume. It first takes a snapshot of the present tree, and returns that snapshot.
    #[doc(hidden)]
    pub fn restore(&self, name: &str, paths: &[PathBuf]) -> Result<Snapshot> {
        let places = paths.iter().map(|path| self.split_path(path)).collect::<Result<Vec<_>>>()?;
        let it = places.first().map_or(self, |place| &place.0);
        if let Some((other, _)) = places.iter().find(|place| place.0.volume != it.volume) {
            refuse!(
                "the paths lie in the volumes {:?} and {:?}; take one at a time",
                it.volume(),
                other.volume()
            );
        }
        it.with_patch_turn(|| {
            let target = it.pin(name)?;
            let at = target.snapshot.commit;
            for (path, (_, names)) in paths.iter().zip(&places) {
                if it.find_path(at, names).map_err(|error| error.about(path))?.is_none() {
                    refuse!(
                        "snapshot {name:?} has no {:?}; `vafs snapshot versions` shows which have it",
                        Path::new("/").join(path)
                    );
                }
            }
            it.restore_from(at, places.iter().map(|place| &place.1[..]))
        })
    }

    fn restore_from<'a>(
        &self,
        at: u64,
        mut paths: impl Iterator<Item = &'a [&'a OsStr]>,
    ) -> Result<Snapshot> {
        self.flush_kernel();
        let frozen = self.freeze();
        self.array.committer().require_feature(Features::SKIPS)?;
        let before = self.array.catalog_store().edit_catalog(Need::Names, |catalog, to| {
            let label = self.new_label(catalog, None, "before-restore-")?;
            (catalog.patched, catalog.intent) = (self.volume, Some(Intent::Revert { to }));
            Ok(self.add(catalog, to, label, Maker::Patch))
        });
        drop(frozen);
        // Even a failed commit may have recorded the intent, which must then be carried out.
        let before = before.map_err(unchanged).inspect_err(|_| _ = self.carry_out(None, true))?;
        let ending = self.carry_out_by(true, |it, patcher| {
            it.locks.standby.lock().is_restoring = true;
            let restored = it.attempt(patcher, |patcher| {
                let mut restorer = Restorer {
                    snapshots: it,
                    array: &it.array,
                    patcher,
                    at,
                    linked: BTreeMap::new(),
                };
                paths.try_for_each(|names| restorer.path(it.volume, names))
            });
            let mut standby = it.locks.standby.lock();
            standby.is_restoring = false;
            standby.turned_back += u64::from(restored.is_err());
            drop(standby);
            let Err(error) = restored else {
                let show = |catalog: &mut Catalog, _| {
                    let own = catalog.snapshots.iter_mut().filter(|it| it.serial == before.serial);
                    own.for_each(|it| it.maker = Maker::Admin);
                };
                return it.end_patch(patcher, show).map(|()| None);
            };
            let cause = it.cause_of(error).unwrap_or_else(|error| Cause::Other(error.to_string()));
            it.revert_intent(patcher).map(|()| Some(cause))
        });
        let done = format!(
            "the restore is done, and the files from before are in {:?}",
            before.label.name
        );
        self.check_patched(&ending?, ["restore", &done, MAKE_ROOM])?;
        Ok(described(&self.array.catalog(), &before))
    }
}
