//! Reads the namespace: looks up names, lists directories and reads symlinks.

use super::header_ahead::Wanted;
use super::names::checked;
use super::{DirEntry, Fs};
use crate::error::{Result, require};
use crate::namespace::{Child, Depth};
use crate::types::{Attr, Id, Kind};
use rustix::io::Errno;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;

impl Fs {
    /// Finds a name in a directory, and takes a hold on the object.
    pub fn lookup(&self, dir: Id, name: &OsStr) -> Result<Attr> {
        let name = checked(name)?;
        let mut depth = Depth::Header;
        loop {
            let mut parent = self.array.lock(dir, depth)?;
            let target = parent.find(name)?;
            let is_sure = parent.is_confirmed();
            if let Some((id, _)) = target {
                self.holds.take(id);
            }
            drop(parent);
            let attr = target.ok_or(Errno::NOENT.into()).and_then(|(id, kind)| {
                let mut object = self.array.lock_only(id);
                let loaded = if is_sure {
                    self.load_named(&mut object, kind, Depth::Record)
                } else {
                    object.deepen(Depth::Record)
                };
                let attr = loaded.map(|()| object.attr());
                drop(object);
                attr.inspect_err(|_| self.forget(id, 1))
            });
            // One member's listing is complete, but it may be an old one.
            if attr.is_ok() || is_sure {
                return attr;
            }
            depth = Depth::Confirmed;
        }
    }

    /// Finds an object by its id alone, as a file handle names it, and takes a hold on it.
    pub(crate) fn lookup_id(&self, id: Id) -> Result<Attr> {
        require((Id::ROOT.0..self.array.unused_id()).contains(&id.0), Errno::NOENT)?;
        let object = self.array.lock(id, Depth::ConfirmedOrRecord)?;
        require(object.attr().links > 0, Errno::NOENT)?;
        self.holds.take(id);
        Ok(object.attr())
    }

    /// Up to `max` entries after `offset`, which is 0 or that of an earlier entry. There is no
    /// `.` or `..`, and no entry's offset is below 65,536.
    pub fn read_dir(&self, dir: Id, offset: u64, max: usize) -> Result<Vec<DirEntry>> {
        self.list(dir, offset, max, |_| {})
    }

    fn list(
        &self,
        dir: Id,
        offset: u64,
        max: usize,
        each: impl Fn(&DirEntry),
    ) -> Result<Vec<DirEntry>> {
        if offset == 0 {
            self.header_ahead.follow(&self.prefetcher, dir, Wanted::Directories);
        }
        let mut dir = self.array.lock(dir, Depth::Confirmed)?;
        let entry = |Child { name, id, kind, offset }| DirEntry { name, id, kind, offset };
        let entries = dir.children(offset, max)?.into_iter().map(entry).inspect(each).collect();
        self.note_read(&mut dir);
        Ok(entries)
    }

    /// Like `read_dir`, with a hold on each object and its attributes if they can be read.
    pub(crate) fn read_dir_plus(
        &self,
        dir: Id,
        offset: u64,
        max: usize,
    ) -> Result<Vec<(DirEntry, Option<Attr>)>> {
        let entries = self.list(dir, offset, max, |entry| self.holds.take(entry.id))?;
        self.array.prefetch_records(&entries.iter().map(|entry| entry.id).collect::<Vec<_>>());
        let with_attr = |entry: DirEntry| {
            let attr = self.attr(entry.id).ok();
            (entry, attr)
        };
        Ok(entries.into_iter().map(with_attr).collect())
    }

    pub(crate) fn parent(&self, dir: Id) -> Result<Id> {
        self.header_ahead.follow(&self.prefetcher, dir, Wanted::Directories);
        Ok(self.array.lock(dir, Depth::Confirmed)?.parent())
    }

    /// The target of a symlink.
    pub fn read_link(&self, id: Id) -> Result<OsString> {
        let mut object = self.array.lock(id, Depth::Confirmed)?;
        require(object.attr().kind == Kind::Symlink, Errno::INVAL)?;
        self.note_read(&mut object);
        object.bytes().map(OsString::from_vec)
    }
}
