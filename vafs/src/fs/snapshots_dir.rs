//! The directory `.snapshots` of each volume, which is stored nowhere.

use super::{AttrChange, DirEntry, Fs, New};
use crate::catalog::{Inode, SnapshotTag, snapshots_dir};
use crate::error::{Result, require};
use crate::objects::Depth;
use crate::space::Need;
use crate::types::{Attr, Id, Kind, ObjectId};
use rustix::io::Errno;
use std::ffi::OsStr;

impl Fs {
    /// That of the array's root exists while it has an entry. In any other the owner can make one.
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

    /// Its owner and mode say who may look into snapshots.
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

    /// Takes a snapshot for the volume's owner, and a hold on its root.
    pub(super) fn make_snapshot(&self, volume: ObjectId, name: &OsStr, new: &New) -> Result<Attr> {
        require(volume != ObjectId::ROOT && new.kind == Kind::Directory, Errno::ROFS)?;
        // Files that were just deleted are about to count for the snapshots.
        self.await_deleted(|own| own == volume);
        self.snapshots.within(volume).create_as_owner(name.to_str().ok_or(Errno::INVAL)?)?;
        self.lookup(snapshots_dir(volume), name)
    }

    pub(super) fn remove_snapshot(&self, volume: ObjectId, name: &OsStr) -> Result<()> {
        require(volume != ObjectId::ROOT, Errno::ROFS)?;
        self.snapshots.within(volume).delete_as_owner(name.to_str().ok_or(Errno::NOENT)?)
    }
}
