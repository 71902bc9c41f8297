//! What an inode number stands for: an object of the present tree or of a snapshot, or `.snapshots`.

use super::{AttrChange, DirEntry, Fs};
use crate::error::{Result, require};
use crate::members::space::Need;
use crate::namespace::{
    Arrival, Depth, Locked, SLOTS, SNAPSHOTS_DIR, in_slot, lost_if_gone, shown, slot_of, split_slot,
};
use crate::snapshots::Snapshots;
use crate::stripe::PRESENT;
use crate::types::{Attr, Id, Kind};
use rustix::io::Errno;
use std::ffi::OsStr;

/// Whether an inode number is of a snapshot, or of their directory.
pub fn is_in_snapshot(id: Id) -> bool {
    split_slot(id).0 != 0
}

/// The inode number of another object in the same tree.
pub fn beside(known: Id, id: Id) -> Id {
    in_slot(split_slot(known).0, id)
}

impl Fs {
    /// Takes, deletes, compares, sends and receives snapshots.
    pub fn snapshots(&self) -> Snapshots {
        self.snapshots.clone()
    }

    /// Locks what an inode number stands for, and returns the commit to read it at. That is found out
    /// under the lock, so its version stays for as long as the lock is held.
    pub(super) fn view(&self, number: Id, depth: Depth) -> Result<(Locked<'_>, u64)> {
        require(number != SNAPSHOTS_DIR, Errno::ISDIR)?;
        let (slot, id) = split_slot(number);
        let mut object = self.array.lock_only(id);
        if slot == 0 {
            object.deepen(depth)?;
            // A file that is open without a name is in no snapshot.
            let at = self.array.present();
            let is_past = at != PRESENT && matches!(object.named_at(at), Ok(Some(_)));
            return Ok((object, if is_past { at } else { PRESENT }));
        }
        let catalog = self.array.catalog();
        let at = shown(&catalog).find(|it| slot_of(it) == slot).ok_or(Errno::STALE)?.commit;
        object.deepen(depth).map_err(lost_if_gone(id))?;
        Ok((object, at))
    }

    /// Runs a change of these objects, once the array takes it.
    pub(super) fn change<T>(
        &self,
        ids: &[Id],
        need: Need,
        operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        self.change_as(ids, (need, Arrival::Ordinary), operation)
    }

    pub(super) fn change_as<T>(
        &self,
        ids: &[Id],
        (need, arrival): (Need, Arrival),
        operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        require(!ids.iter().any(|&id| is_in_snapshot(id)), Errno::ROFS)?;
        let _gate = self.snapshots.admit()?;
        self.snapshots.check_not_outdated(ids)?;
        self.array.change_as(need, arrival, operation)
    }

    /// Tells an inode number from the same one in another array, in a snapshot that is gone, or before a
    /// rollback brought it back. The kernel never lets a directory that it has removed have names again.
    pub(crate) fn generation(&self, id: Id) -> u32 {
        let slot = split_slot(id).0;
        let round = || {
            shown(&self.array.catalog()).find(|it| slot_of(it) == slot).map(|it| it.serial / SLOTS)
        };
        let round = if slot == 0 { Some(self.array.holds.revivals(id).into()) } else { round() };
        if id == Id::ROOT {
            0
        } else {
            (self.identity() as u32).wrapping_add(round.unwrap_or(0) as u32)
        }
    }

    /// `.snapshots` exists while it has an entry.
    pub(super) fn has_snapshots(&self) -> bool {
        self.array.listed(&self.array.catalog()).next().is_some()
    }

    pub(super) fn snapshots_attr(&self) -> Attr {
        let catalog = self.array.catalog();
        let attr = Attr::new(SNAPSHOTS_DIR, Kind::Directory, catalog.mode, catalog.mtime);
        let links = 2 + self.array.listed(&catalog).count() as u32;
        Attr { uid: catalog.uid, gid: catalog.gid, links, ..attr }
    }

    /// Its owner and mode say who may look into snapshots.
    pub(super) fn set_snapshots_attr(&self, change: &AttrChange) -> Result<Attr> {
        let AttrChange { mode, uid, gid, size_bytes, atime, mtime, .. } = *change;
        require((size_bytes, atime, mtime) == (None, None, None), Errno::ROFS)?;
        self.array.edit_catalog(Need::Relief, |catalog, _| {
            catalog.mode = mode.map_or(catalog.mode, |mode| mode & 0o7777);
            catalog.uid = uid.unwrap_or(catalog.uid);
            catalog.gid = gid.unwrap_or(catalog.gid);
            Ok(())
        })?;
        Ok(self.snapshots_attr())
    }

    pub(super) fn find_snapshot(&self, name: &OsStr) -> Result<Id> {
        let catalog = self.array.catalog();
        let snapshot = self.array.listed(&catalog).find(|it| *name == *it.label.name);
        Ok(in_slot(slot_of(snapshot.ok_or(Errno::NOENT)?), Id::ROOT))
    }

    pub(super) fn list_snapshots(&self, offset: u64, max: usize) -> Vec<DirEntry> {
        let catalog = self.array.catalog();
        let entries = self.array.listed(&catalog).map(|snapshot| DirEntry {
            name: snapshot.label.name.clone().into(),
            id: in_slot(slot_of(snapshot), Id::ROOT),
            kind: Kind::Directory,
            offset: (1 << 16) + snapshot.serial,
        });
        entries.filter(|entry| entry.offset > offset).take(max).collect()
    }
}
