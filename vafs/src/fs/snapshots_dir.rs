//! The virtual directory `.snapshots` in each volume's root. It is not a stored object: its entries and attributes come
//! from the catalog.

use super::{AttrChange, DirEntry, Fs, New};
use crate::catalog::{Inode, SnapshotTag, snapshots_dir};
use crate::error::{Result, require};
use crate::objects::Depth;
use crate::space::Need;
use crate::types::{Attr, Id, Kind, ObjectId};
use rustix::io::Errno;
use std::ffi::OsStr;

impl Fs {
    /// Whether `dir` has a `.snapshots`. The array's root has it only while it has snapshots to list. The root of any
    /// other volume always has it, because the volume's owner can take a snapshot with `mkdir` there.
    pub(super) fn has_snapshots_dir(&self, dir: ObjectId) -> bool {
        match dir {
            ObjectId::ROOT => {
                self.array.catalog_store().listed_in(&self.array.catalog(), dir).next().is_some()
            }
            _ => self.array.catalog_store().is_volume(dir),
        }
    }

    pub(super) fn snapshots_attr(&self, volume: ObjectId) -> Result<Attr> {
        let catalog = self.array.catalog();
        let dir = catalog.dir_of(volume).ok_or(Errno::STALE)?;
        let attr = Attr::new(snapshots_dir(volume), Kind::Directory, dir.mode, dir.mtime);
        let links = 2 + self.array.catalog_store().listed_in(&catalog, volume).count() as u32;
        let root = (volume != ObjectId::ROOT)
            .then(|| self.array.lock(volume, Depth::Record).map(|it| it.attr()));
        let (uid, gid) = root.transpose()?.map_or((dir.uid, dir.gid), |root| (root.uid, root.gid));
        Ok(Attr { uid, gid, links, ..attr })
    }

    /// Changes the mode or owner of `.snapshots`, which control who may look into the snapshots. The owner can be
    /// changed only in the root volume. In other volumes it is always the owner of the volume's root.
    pub(super) fn set_snapshots_attr(&self, volume: ObjectId, change: &AttrChange) -> Result<Attr> {
        let AttrChange { mode, uid, gid, size_bytes, atime, mtime, .. } = *change;
        require((size_bytes, atime, mtime) == (None, None, None), Errno::ROFS)?;
        let old = self.snapshots_attr(volume)?;
        let (uid, gid) = (uid.unwrap_or(old.uid), gid.unwrap_or(old.gid));
        require(volume == ObjectId::ROOT || (uid, gid) == (old.uid, old.gid), Errno::PERM)?;
        self.array.catalog_store().edit_catalog(Need::Relief, |catalog, _| {
            let dir = catalog.dir_mut(volume).ok_or(Errno::STALE)?;
            (dir.mode, dir.uid, dir.gid) = (mode.map_or(dir.mode, |mode| mode & 0o7777), uid, gid);
            Ok(())
        })?;
        self.snapshots_attr(volume)
    }

    pub(super) fn find_snapshot(&self, volume: ObjectId, name: &OsStr) -> Result<Id> {
        let catalog = self.array.catalog();
        let snapshot = self
            .array
            .catalog_store()
            .listed_in(&catalog, volume)
            .find(|it| *name == *it.label.name);
        Ok(Inode::InSnapshot(SnapshotTag::of(snapshot.ok_or(Errno::NOENT)?), volume).number())
    }

    pub(super) fn list_snapshots(
        &self,
        volume: ObjectId,
        offset: u64,
        max: usize,
    ) -> Vec<DirEntry> {
        let catalog = self.array.catalog();
        let entries =
            self.array.catalog_store().listed_in(&catalog, volume).map(|snapshot| DirEntry {
                name: snapshot.label.name.clone().into(),
                id: Inode::InSnapshot(SnapshotTag::of(snapshot), volume).number(),
                kind: Kind::Directory,
                offset: (1 << 16) + snapshot.serial,
            });
        entries.filter(|entry| entry.offset > offset).take(max).collect()
    }

    /// Takes a snapshot on behalf of the volume's owner, and takes a hold on the snapshot's root.
    pub(super) fn make_snapshot(&self, volume: ObjectId, name: &OsStr, new: &New) -> Result<Attr> {
        require(volume != ObjectId::ROOT && new.kind == Kind::Directory, Errno::ROFS)?;
        // Wait for files that were just deleted to be freed, because their space is about to count as held by
        // snapshots, which the owner's limit is checked against.
        self.await_deleted(|own| own == volume);
        self.snapshots.within(volume).create_as_owner(name.to_str().ok_or(Errno::INVAL)?)?;
        self.lookup(snapshots_dir(volume), name)
    }

    pub(super) fn remove_snapshot(&self, volume: ObjectId, name: &OsStr) -> Result<()> {
        require(volume != ObjectId::ROOT, Errno::ROFS)?;
        self.snapshots.within(volume).delete_as_owner(name.to_str().ok_or(Errno::NOENT)?)
    }
}
