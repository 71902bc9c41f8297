//! Reads the namespace: looks up names, lists directories and reads symlinks.

use super::header_ahead::Wanted;
use super::names::checked;
use super::views::beside;
use super::{DirEntry, Fs, snapshots_dir};
use crate::catalog::{Inode, SNAPSHOTS_NAME, changeable, volume_of_dir};
use crate::directory::Child;
use crate::error::{Result, require};
use crate::objects::{Depth, STUB};
use crate::stripe::PRESENT;
use crate::types::{Attr, Id, Kind};
use rustix::io::Errno;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;

impl Fs {
    /// Finds a name in a directory, and takes a hold on the object.
    pub fn lookup(&self, dir: Id, name: &OsStr) -> Result<Attr> {
        let found = match volume_of_dir(dir) {
            Some(volume) => {
                checked(name).and_then(|_| self.hold(self.find_snapshot(volume, name)?))
            }
            None => self.lookup_listed(dir, checked(name)?),
        };

        match found {
            Err(error)
                if name == SNAPSHOTS_NAME
                    && error.is(Errno::NOENT)
                    && changeable(dir).is_ok_and(|dir| self.has_snapshots_dir(dir)) =>
            {
                self.hold(snapshots_dir(Inode::of(dir).object()))
            }
            found => found,
        }
    }

    /// Returns an object's attributes and takes a hold on it. No lock spans the two steps, so use this only for objects
    /// that cannot be deleted in between, such as those in a snapshot.
    fn hold(&self, id: Id) -> Result<Attr> {
        self.attr(id).inspect(|_| self.array.holds().take(id))
    }

    /// Looks up a name in a stored directory, which is any but `.snapshots`, and takes a hold on the object.
    fn lookup_listed(&self, dir: Id, name: &[u8]) -> Result<Attr> {
        let mut depth = Depth::Header;
        loop {
            let (mut parent, at) = self.view(dir, depth)?;
            if at != PRESENT {
                let (id, _) = parent.find_at(at, name)?.ok_or(Errno::NOENT)?;
                drop(parent);
                return self.hold(beside(dir, id));
            }
            let target = parent.find(name)?;
            let (is_sure, class) = (parent.is_confirmed(), parent.class());
            if let Some((id, _)) = target {
                self.array.holds().take(id.into());
            }
            drop(parent);
            let attr = target.ok_or(Errno::NOENT.into()).and_then(|(id, kind)| {
                let mut object = self.array.objects().lock_only(id);
                self.tell_volume(&mut object, kind, class);
                let loaded = if is_sure {
                    self.load_named(&mut object, kind, Depth::Record)
                } else {
                    object.deepen(Depth::Record)
                };
                let attr = loaded.map(|()| object.attr());
                let is_patched = self.array.catalog_store().present(id) != PRESENT;
                drop(object);
                // While a volume is being patched (by a rollback, say), programs see its earlier state. A lookup from
                // the parent volume must show the earlier root too.
                let attr = if is_patched { self.attr(id.into()) } else { attr };
                attr.inspect_err(|_| self.forget(id.into(), 1))
            });
            // One member's copy of the listing is complete, but may be out of date. So a success is accepted, but a
            // failure is retried with the listing that is confirmed to be the latest.
            if attr.is_ok() || is_sure {
                return attr;
            }
            depth = Depth::Confirmed;
        }
    }

    /// Finds an object by its id alone, as needed for an NFS file handle, and takes a hold on it.
    pub(crate) fn lookup_id(&self, id: Id) -> Result<Attr> {
        if let Some(volume) = volume_of_dir(id) {
            return require(self.has_snapshots_dir(volume), Errno::NOENT)
                .and_then(|()| self.hold(id));
        }
        require(
            (Id::ROOT.0..self.array.objects().ids().unused()).contains(&Inode::of(id).object().0),
            Errno::NOENT,
        )?;
        let (mut object, at) = self.view(id, Depth::ConfirmedOrRecord)?;
        if let Some((tag, class)) = Inode::of(id).tag().zip(object.class()).filter(|_| at != STUB) {
            require(self.snapshot_in(tag)?.id == class.volume, Errno::NOENT)?;
        }
        let attr = if at == PRESENT { Some(object.attr()) } else { object.named_at(at)? };
        let attr = attr.filter(|attr| attr.links > 0).ok_or(Errno::NOENT)?;
        self.array.holds().take(id);
        Ok(Attr { id, ..attr })
    }

    /// Lists up to `max` entries of a directory. `offset` is 0 to start at the beginning, or the offset of an entry to
    /// continue after that entry. `.` and `..` are not listed, and no entry's offset is below 65,536.
    pub fn read_dir(&self, dir: Id, offset: u64, max: usize) -> Result<Vec<DirEntry>> {
        self.list(dir, offset, max, |_| {})
    }

    /// Like `read_dir`, and calls `each` for every entry while a stored directory is still locked.
    fn list(
        &self,
        dir: Id,
        offset: u64,
        max: usize,
        each: impl Fn(&DirEntry),
    ) -> Result<Vec<DirEntry>> {
        if let Some(volume) = volume_of_dir(dir) {
            return Ok(self
                .list_snapshots(volume, offset, max)
                .into_iter()
                .inspect(each)
                .collect());
        }
        if offset == 0 {
            self.header_ahead.follow(
                &self.prefetcher,
                Inode::of(dir).object(),
                Wanted::Directories,
            );
        }
        let (mut object, at) = self.view(dir, Depth::Confirmed)?;
        let entry =
            |Child { name, id, kind, offset }| DirEntry { name, id: beside(dir, id), kind, offset };
        let entries =
            object.children_at(at, offset, max)?.into_iter().map(entry).inspect(each).collect();
        if at == PRESENT {
            self.note_read(&mut object);
        }
        Ok(entries)
    }

    /// Like `read_dir`, but also takes a hold on each object, and returns its attributes if they can be read.
    pub(crate) fn read_dir_plus(
        &self,
        dir: Id,
        offset: u64,
        max: usize,
    ) -> Result<Vec<(DirEntry, Option<Attr>)>> {
        let entries = self.list(dir, offset, max, |entry| self.array.holds().take(entry.id))?;
        self.array.objects().prefetch_records(
            &entries.iter().map(|entry| Inode::of(entry.id).object()).collect::<Vec<_>>(),
        );
        let with_attr = |entry: DirEntry| {
            let attr = self.attr(entry.id).ok();
            (entry, attr)
        };
        Ok(entries.into_iter().map(with_attr).collect())
    }

    pub(crate) fn parent(&self, dir: Id) -> Result<Id> {
        if let Some(volume) = volume_of_dir(dir) {
            return Ok(volume.into());
        }
        if let Inode::InSnapshot(tag, id) = Inode::of(dir)
            && self.snapshot_in(tag)?.id == id
        {
            return Ok(snapshots_dir(id));
        }
        self.header_ahead.follow(&self.prefetcher, Inode::of(dir).object(), Wanted::Directories);
        let (mut object, at) = self.view(dir, Depth::Confirmed)?;
        Ok(beside(dir, object.parent_at(at)?))
    }

    /// The target of a symlink.
    pub fn read_link(&self, id: Id) -> Result<OsString> {
        require(volume_of_dir(id).is_none(), Errno::INVAL)?;
        let (mut object, at) = self.view(id, Depth::Confirmed)?;
        require(object.attr().kind == Kind::Symlink, Errno::INVAL)?;
        if at == PRESENT {
            self.note_read(&mut object);
        }
        // A symlink's target never changes, so the present target is right for a snapshot too.
        object.bytes().map(OsString::from_vec)
    }
}
