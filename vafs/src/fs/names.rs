//! Creates objects and hard links, and removes names.

use super::header_ahead::Wanted;
use super::{Effect, Fs, New, acl, is_in_snapshot};
use crate::catalog::{changeable, volume_of_dir};
use crate::commit::Touch;
use crate::error::{Result, require};
use crate::format::wire::is_name;
use crate::objects::Depth;
use crate::space::Need;
use crate::types::{
    Attr, Id, InodeFlags, Kind, MAX_NAME_BYTES, MAX_TARGET_BYTES, ObjectId, SETGID,
};
use crate::volumes::blocks_of_new;
use rustix::io::Errno;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// Each name is a hard link to the object's subfile in the plain tree. ext4 allows 65,000 links to a file, and the
/// subfile's own name, which is its id, takes one.
const MAX_LINKS: u32 = 64_999;

pub fn checked(name: &OsStr) -> Result<&[u8]> {
    match name.as_bytes() {
        name if name.len() > MAX_NAME_BYTES => Err(Errno::NAMETOOLONG.into()),
        name if !is_name(name) => Err(Errno::INVAL.into()),
        name => Ok(name),
    }
}

impl Fs {
    /// Creates an object under a new name, and takes a hold on it. Creating a directory in the `.snapshots` of a volume
    /// other than the root volume takes a snapshot on behalf of the volume's owner.
    pub fn make(&self, dir: Id, name: &OsStr, new: &New) -> Result<Attr> {
        if let Some(volume) = volume_of_dir(dir) {
            return checked(name).and_then(|_| self.make_snapshot(volume, name, new));
        }
        let name = checked(name)?;
        self.array.committer().reserve_ids()?;
        let dir = changeable(dir)?;
        self.change(&[dir], Need::Names, || self.try_make(dir, Some(name), new))
    }

    /// Reserves object ids in advance. Otherwise the first object to be created would wait for every member, and the
    /// kernel would keep readers out of its directory meanwhile. An error is ignored, because creating an object tries
    /// again.
    pub(crate) fn reserve_ids(&self) {
        if self.array.members().writable().is_ok() {
            _ = self.array.committer().reserve_ids();
        }
    }

    /// Makes a file without a name, as `O_TMPFILE` does, and takes a hold on it.
    pub fn make_unnamed(&self, dir: Id, new: &New) -> Result<Attr> {
        require(new.kind == Kind::File, Errno::INVAL)?;
        self.array.committer().reserve_ids()?;
        let dir = changeable(dir)?;
        self.change(&[dir], Need::Names, || self.try_make(dir, None, new))
    }

    fn try_make(&self, dir: ObjectId, name: Option<&[u8]>, new: &New) -> Result<Attr> {
        let is_directory = new.kind == Kind::Directory;
        let is_symlink = new.kind == Kind::Symlink;
        require(!is_symlink || !new.target.is_empty(), Errno::NOENT)?;
        require(new.target.len() <= MAX_TARGET_BYTES, Errno::NAMETOOLONG)?;
        let mut parent = self.array.lock(dir, Depth::Confirmed)?;
        require(parent.attr().kind == Kind::Directory, Errno::NOTDIR)?;
        if let Some(name) = name {
            require(parent.find(name)?.is_none(), Errno::EXIST)?;
        }
        require(parent.attr().links > 0, Errno::NOENT)?;
        Effect::Adds.check(&parent.attr())?;
        let (mut mode, xattrs) = acl::inherit(parent.xattrs()?, new);
        let passes_group = parent.attr().mode & SETGID != 0;
        mode |= if passes_group && is_directory { SETGID } else { 0 };

        let transaction = self.array.begin(&mut [&mut parent], Touch::Visible)?;
        if let Some(name) = name {
            parent.prepare_name(name, Need::Names)?;
        }
        parent.take_quota(blocks_of_new(new.target.len() as u64, &xattrs))?;
        let mut object = transaction.make(new.kind, mode, parent.class().unwrap_or_default())?;
        let target =
            if is_symlink { object.append(new.target.as_bytes(), Need::Data) } else { Ok(()) };
        target
            .and_then(|()| transaction.set_xattrs(&mut object, None, xattrs, Need::Data))
            .inspect_err(|_| object.destroy())?;

        let attr = object.attr_mut();
        attr.flags = parent.attr().flags & InodeFlags::NO_DUMP;
        attr.uid = new.uid;
        attr.gid = if passes_group { parent.attr().gid } else { new.gid };
        attr.links = u32::from(name.is_some()) + u32::from(is_directory);
        attr.device =
            if matches!(new.kind, Kind::BlockDevice | Kind::CharDevice) { new.device } else { 0 };
        self.array.holds().take(attr.id);
        match name {
            Some(name) => {
                parent.set_name(name, Some((object.id(), new.kind)), transaction.now());
                parent.attr_mut().links = parent.attr().links.saturating_add(is_directory.into());
                object.set_place(dir, name);
            }
            None => _ = self.array.holds().orphan(object.id()),
        }
        Ok(object.attr())
    }

    /// Gives an object another name, and takes a hold on it.
    pub fn link(&self, id: Id, dir: Id, name: &OsStr) -> Result<Attr> {
        let name = checked(name)?;
        require(is_in_snapshot(dir) || !is_in_snapshot(id), Errno::XDEV)?;
        let (id, dir) = (changeable(id)?, changeable(dir)?);
        self.change(&[dir], Need::Names, || {
            let mut lock_set = self.lock_all([id, dir].into_iter());
            lock_set.deepen(Depth::Confirmed)?;
            require(lock_set.get(dir).find(name)?.is_none(), Errno::EXIST)?;
            lock_set.check_same_volume([id, dir])?;
            require(lock_set.get(dir).attr().links > 0, Errno::NOENT)?;
            Effect::Adds.check(&lock_set.get(dir).attr())?;
            Effect::Alters.check(&lock_set.get(id).attr())?;
            let Attr { kind, links, .. } = lock_set.get(id).attr();
            require(kind != Kind::Directory, Errno::PERM)?;
            require(!lock_set.get(id).record().is_retired, Errno::NOENT)?;
            require(links < MAX_LINKS, Errno::MLINK)?;
            let transaction = lock_set.begin(self)?;
            lock_set.get(dir).prepare_name(name, Need::Names)?;
            lock_set.get(dir).set_name(name, Some((id, kind)), transaction.now());
            let attr = lock_set.get(id).attr_mut();
            attr.links = links + 1;
            attr.ctime = transaction.now();
            let policy = lock_set.get(dir).policy();
            lock_set.get(id).follow_policy(policy);
            self.array.holds().take(id.into());
            self.array.holds().clear_orphan(id);
            Ok(lock_set.get(id).attr())
        })
    }

    /// Removes the name of an object that is not a directory.
    pub fn unlink(&self, dir: Id, name: &OsStr) -> Result<()> {
        self.remove_name(dir, checked(name)?, false)
    }

    /// Removes an empty directory. In a `.snapshots` directory, deletes a snapshot that was taken through `make`.
    pub fn remove_dir(&self, dir: Id, name: &OsStr) -> Result<()> {
        if let Some(volume) = volume_of_dir(dir) {
            return self.remove_snapshot(volume, name);
        }
        self.remove_name(dir, checked(name)?, true)
    }

    fn remove_name(&self, dir: Id, name: &[u8], is_directory: bool) -> Result<()> {
        let dir = changeable(dir)?;
        let unheld = self.change(&[dir], Need::Relief, || {
            let (mut lock_set, [target]) = self.lock_names([(dir, name)], |&[target]| {
                if let Some((id, _)) = target.filter(|_| !is_directory) {
                    self.header_ahead.follow(&self.prefetcher, id, Wanted::Headers);
                }
                Ok(())
            })?;
            let target = target.ok_or(Errno::NOENT)?;
            lock_set.check_unprotected(dir, target.0)?;
            lock_set.check_removable(target, is_directory)?;
            require(
                !is_directory || !self.array.catalog_store().leads_to_volume(target.0),
                Errno::BUSY,
            )?;
            let transaction = lock_set.begin(self)?;
            lock_set.get(dir).prepare_name(name, Need::Relief)?;
            lock_set.get(dir).set_name(name, None, transaction.now());
            Ok((lock_set.drop_link(dir, target, transaction.now())
                && self.array.holds().orphan(target.0))
            .then_some(target.0))
        })?;
        if let Some(id) = unheld {
            self.reap(id);
        }
        Ok(())
    }
}
