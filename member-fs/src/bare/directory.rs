//! Directories: extendible hashing, with the table of prefixes kept as the links of a tree.
//!
//! An item's key is the keyed hash of a name. A name whose inode is gone counts as free.

use super::Result;
use super::change::Change;
use super::inode::{Form, Inode, InodeId};
use super::node::ALL_KEYS;
use crate::Names;
use rustix::io::Errno;
use siphasher::sip::SipHasher13;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

const MAX_NAME_BYTES: usize = 255;

/// A directory and a name in it.
pub type Place<'a> = (InodeId, &'a OsStr);

/// Splits the value of a directory item into the inode that it points to and its name.
pub fn entry_of(mut value: &[u8]) -> (InodeId, &[u8]) {
    (InodeId::read(&mut value).unwrap_or_default(), value)
}

impl Change<'_> {
    pub fn directory(&mut self, id: InodeId) -> Result<Inode> {
        let dir = self.inode(id)?.ok_or(Errno::NOENT)?;
        if dir.is_directory() { Ok(dir) } else { Err(Errno::NOTDIR) }
    }

    fn hash(&self, name: &OsStr) -> Result<u64> {
        match name.as_bytes() {
            name if name == b"." || name == b".." || name.contains(&b'/') => Err(Errno::INVAL),
            name if name.len() > MAX_NAME_BYTES => Err(Errno::NAMETOOLONG),
            [] => Err(Errno::NOENT),
            name => Ok(SipHasher13::new_with_keys(self.state.label.keys[1], 0)
                .hash(name)
                .min(ALL_KEYS.end - 1)),
        }
    }

    pub fn named_inode(&mut self, id: InodeId) -> Result<Option<Inode>> {
        Ok(self.inode(id)?.filter(|inode| inode.links > 0))
    }

    /// The inode of the entry whose key is the hash of this name, and whether that entry has exactly this name. It has
    /// another name if two hashes collide.
    fn occupant(&mut self, (dir, name): Place<'_>) -> Result<Option<(Inode, bool)>> {
        let (key, dir) = (self.hash(name)?, self.directory(dir)?);
        let Some((_, value)) = self.first_item(&dir, key..key + 1)? else { return Ok(None) };
        let (id, own) = entry_of(&value);
        Ok(self.named_inode(id)?.map(|inode| (inode, own == name.as_bytes())))
    }

    pub fn find(&mut self, place: Place<'_>) -> Result<Inode> {
        self.occupant(place)?.filter(|it| it.1).map(|it| it.0).ok_or(Errno::NOENT)
    }

    fn check_vacant(&mut self, place: Place<'_>) -> Result<()> {
        match self.occupant(place)? {
            Some((_, true)) => Err(Errno::EXIST),
            Some(_) => Err(Errno::OVERFLOW),
            None if self.directory(place.0)?.links == 0 => Err(Errno::NOENT),
            None => Ok(()),
        }
    }

    fn set_name(&mut self, (dir, name): Place<'_>, target: Option<InodeId>) -> Result<()> {
        let (key, mut dir) = (self.hash(name)?, self.directory(dir)?);
        let value = target.map(|id| {
            let mut value = Vec::new();
            id.write(&mut value);
            [&value, name.as_bytes()].concat()
        });
        self.set_item_of(&mut dir, key, value.as_deref())?;
        self.save(&dir)
    }

    pub fn list(&mut self, dir: InodeId, from: u64, most: usize) -> Result<Names> {
        let dir = self.directory(dir)?;
        let items = self.scan_inode(&dir, from..ALL_KEYS.end, most)?.items;
        let rest = items.last().filter(|_| items.len() == most).map(|last| last.0 + 1);
        Ok((items.iter().map(|it| OsStr::from_bytes(entry_of(&it.1).1).into()).collect(), rest))
    }

    pub fn make(&mut self, place: Place<'_>, form: Form) -> Result<Inode> {
        self.check_vacant(place)?;
        let inode = self.make_inode(form, place.0.number)?;
        self.set_name(place, Some(inode.id)).map(|()| inode)
    }

    pub fn link(&mut self, from: Place<'_>, to: Place<'_>) -> Result<()> {
        let mut inode = self.find(from)?;
        self.check_vacant(to)?;
        if inode.is_directory() {
            return Err(Errno::PERM);
        }
        inode.links = inode.links.checked_add(1).ok_or(Errno::MLINK)?;
        self.save(&inode)?;
        self.set_name(to, Some(inode.id))
    }

    pub fn rename(&mut self, from: Place<'_>, to: Place<'_>) -> Result<()> {
        let mut inode = self.find(from)?;
        self.check_vacant(to)?;
        if inode.is_directory() && from.0 != to.0 {
            self.check_outside(to.0.number, inode.id.number)?;
            inode.parent = to.0.number;
        }
        self.save(&inode)?;
        self.set_name(from, None)?;
        self.set_name(to, Some(inode.id))
    }

    /// Fails with `EINVAL` if the directory `dir` is `top` or lies below `top`.
    fn check_outside(&mut self, mut dir: u64, top: u64) -> Result<()> {
        let mut seen = rustc_hash::FxHashSet::default();
        while dir != top && seen.insert(dir) {
            dir = self.inode_numbered(dir)?.map_or(0, |inode| inode.parent);
        }
        if dir == top { Err(Errno::INVAL) } else { Ok(()) }
    }

    pub fn remove(&mut self, place: Place<'_>, is_directory: bool) -> Result<()> {
        let inode = self.find(place)?;
        match (is_directory, inode.is_directory()) {
            (false, true) => return Err(Errno::ISDIR),
            (true, false) => return Err(Errno::NOTDIR),
            (true, true) => self.check_empty(&inode)?,
            (false, false) => {}
        }
        self.may_use_reserve = true;
        self.set_name(place, None)?;
        let inode = Inode { links: inode.links - 1, ..inode };
        if inode.links == 0 { self.end_inode(inode) } else { self.save(&inode) }
    }

    fn check_empty(&mut self, dir: &Inode) -> Result<()> {
        let mut from = 0;
        while let Some((key, value)) = self.first_item(dir, from..ALL_KEYS.end)? {
            if self.named_inode(entry_of(&value).0)?.is_some() {
                return Err(Errno::NOTEMPTY);
            }
            from = key + 1;
        }
        Ok(())
    }

    /// Does one step of removing a deleted directory's remaining names, which all point to inodes that are gone.
    /// Returns whether the work is finished.
    pub fn drop_some_names(&mut self, dir: &mut Inode) -> Result<bool> {
        while let Some((key, _)) = self.first_item(dir, ALL_KEYS)? {
            if self.is_large() {
                return Ok(false);
            }
            self.set_item_of(dir, key, None)?;
        }
        Ok(true)
    }
}
