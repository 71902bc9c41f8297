//! Looking up, listing, making and removing names.

use super::{DirEntry, Fs, New, acl};
use crate::error::{Error, Result};
use crate::format::wire::is_name;
use crate::members::space::Need;
use crate::namespace::{Depth, Locked, Step, Touch};
use crate::words::{Attr, Id, Kind, MAX_NAME_BYTES, Time};
use rustix::io::Errno;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// ext4 allows a subfile 65,000 names, and its id takes one of them.
const MAX_LINKS: u32 = 64_999;
const MAX_TARGET_BYTES: usize = 4095;
const SETGID: u16 = 0o2000;

pub type Target = Option<(Id, Kind)>;

pub fn checked(name: &OsStr) -> Result<&[u8]> {
    match name.as_bytes() {
        name if name.len() > MAX_NAME_BYTES => Err(Errno::NAMETOOLONG.into()),
        name if !is_name(name) => Err(Errno::INVAL.into()),
        name => Ok(name),
    }
}

pub fn require(condition: bool, otherwise: Errno) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}

/// Several objects, locked in the order of their ids.
pub struct Group<'a>(Vec<Locked<'a>>);

impl<'a> Group<'a> {
    pub fn get(&mut self, id: Id) -> &mut Locked<'a> {
        let index = self.0.partition_point(|object| object.id() < id);
        &mut self.0[index]
    }

    pub fn begin(&mut self, fs: &'a Fs) -> Result<Step<'a>> {
        fs.volume.begin(&mut self.0.iter_mut().collect::<Vec<_>>(), Touch::All)
    }

    /// Fails unless a name that leads to `kind` may be taken for something of the kind `wanted`.
    pub fn check_removable(&mut self, (id, kind): (Id, Kind), wants_directory: bool) -> Result<()> {
        match (kind == Kind::Directory, wants_directory) {
            (true, false) => Err(Errno::ISDIR.into()),
            (false, true) => Err(Errno::NOTDIR.into()),
            (false, false) => Ok(()),
            (true, true) => match self.get(id).listing() {
                Ok(listing) => require(listing.is_empty(), Errno::NOTEMPTY),
                // A directory that cannot be read must not stay for ever.
                Err(Error::Lost(_)) => Ok(()),
                Err(error) => Err(error),
            },
        }
    }

    /// Counts down for a name in `dir` that is gone. Returns whether it was the last.
    pub fn drop_link(&mut self, dir: Id, (id, kind): (Id, Kind), now: Time) -> bool {
        if kind == Kind::Directory {
            self.count_subdirectory(dir, -1);
        }
        let attr = self.get(id).attr_mut();
        (attr.links, attr.ctime) =
            (if kind == Kind::Directory { 0 } else { attr.links.saturating_sub(1) }, now);
        attr.links == 0
    }

    pub fn count_subdirectory(&mut self, dir: Id, more: i32) {
        let attr = self.get(dir).attr_mut();
        attr.links = attr.links.saturating_add_signed(more).max(2);
    }
}

impl Fs {
    /// Locks directories together with what some names in them lead to. `before` runs with those
    /// targets known and nothing locked.
    pub(super) fn lock_names<const N: usize>(
        &self,
        names: [(Id, &[u8]); N],
        mut before: impl FnMut(&[Target; N]) -> Result<()>,
    ) -> Result<(Group<'_>, [Target; N])> {
        loop {
            let mut targets = [None; N];
            for (target, (dir, name)) in targets.iter_mut().zip(names) {
                *target = self.volume.lock(dir, Depth::Confirmed)?.listing()?.get(name);
            }
            before(&targets)?;
            let mut group = self.lock_all(
                names.iter().map(|it| it.0).chain(targets.iter().flatten().map(|it| it.0)),
            );
            let mut is_unchanged = true;
            for (target, (dir, name)) in targets.iter().zip(names) {
                group.get(dir).deepen(Depth::Confirmed)?;
                require(group.get(dir).attr().links > 0, Errno::NOENT)?;
                is_unchanged &= group.get(dir).listing()?.get(name) == *target;
            }
            if is_unchanged {
                targets.iter().flatten().try_for_each(|&(id, kind)| {
                    self.load_named(group.get(id), kind, Depth::Salvaged)
                })?;
                return Ok((group, targets));
            }
        }
    }

    fn lock_all(&self, ids: impl Iterator<Item = Id>) -> Group<'_> {
        let ids: std::collections::BTreeSet<Id> = ids.collect();
        Group(ids.into_iter().map(|id| self.volume.lock_only(id)).collect())
    }

    /// Loads an object that has a name. If nothing is left of it, a stand-in lets it be removed.
    fn load_named(&self, object: &mut Locked<'_>, kind: Kind, depth: Depth) -> Result<()> {
        let members = &self.volume.members;
        match object.deepen(depth) {
            Err(error) if error.is(Errno::IO) || error.is(Errno::NOENT) => {
                // Members that have died unnoticed must not pass for damage to this object.
                members.write_each(members.attached(), |disk| disk.check())?;
                require(members.down() <= members.tolerance(), Errno::IO)?;
                object.stand_in(kind);
                members.note_damage(object.id(), None);
                Ok(())
            }
            result => result,
        }
    }

    /// Finds a name in a directory, and takes a hold on the object.
    pub fn lookup(&self, dir: Id, name: &OsStr) -> Result<Attr> {
        let (name, mut depth) = (checked(name)?, Depth::Header);
        loop {
            let mut parent = self.volume.lock(dir, depth)?;
            let (target, is_sure) = (parent.listing()?.get(name), parent.is_confirmed());
            target.iter().for_each(|target| self.holds.take(target.0));
            drop(parent);
            let attr = target.ok_or(Errno::NOENT.into()).and_then(|(id, kind)| {
                let mut object = self.volume.lock_only(id);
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
        let mut dir = self.volume.lock(dir, Depth::Confirmed)?;
        let entry = |(offset, it): (u64, crate::format::listing::Entry<'_>)| DirEntry {
            name: OsStr::from_bytes(it.name).to_owned(),
            id: it.id,
            kind: it.kind,
            offset,
        };
        let entries = dir.listing()?.after(offset).take(max).map(entry).inspect(each).collect();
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
        self.volume.prefetch_records(&entries.iter().map(|entry| entry.id).collect::<Vec<_>>());
        Ok(entries
            .into_iter()
            .map(|entry| (self.attr(entry.id).ok(), entry))
            .map(|(attr, entry)| (entry, attr))
            .collect())
    }

    pub(crate) fn parent(&self, dir: Id) -> Result<Id> {
        Ok(self.volume.lock(dir, Depth::Confirmed)?.parent())
    }

    /// Makes an object under a new name, and takes a hold on it.
    pub fn make(&self, dir: Id, name: &OsStr, new: &New) -> Result<Attr> {
        let name = checked(name)?;
        self.volume.change(Need::Names, || self.try_make(dir, Some(name), new))
    }

    /// Makes a file without a name, as `O_TMPFILE` does, and takes a hold on it.
    pub fn make_unnamed(&self, dir: Id, new: &New) -> Result<Attr> {
        require(new.kind == Kind::File, Errno::INVAL)?;
        self.volume.change(Need::Names, || self.try_make(dir, None, new))
    }

    fn try_make(&self, dir: Id, name: Option<&[u8]>, new: &New) -> Result<Attr> {
        let (is_directory, is_symlink) = (new.kind == Kind::Directory, new.kind == Kind::Symlink);
        require(!is_symlink || !new.target.is_empty(), Errno::NOENT)?;
        require(new.target.len() <= MAX_TARGET_BYTES, Errno::NAMETOOLONG)?;
        let mut parent = self.volume.lock(dir, Depth::Confirmed)?;
        let listing = parent.listing()?;
        require(name.is_none_or(|name| listing.get(name).is_none()), Errno::EXIST)?;
        require(parent.attr().links > 0, Errno::NOENT)?;
        let (mut mode, xattrs) = acl::inherit(parent.xattrs()?, new);
        let passes_group = parent.attr().mode & SETGID != 0;
        mode |= if passes_group && is_directory { SETGID } else { 0 };

        let step = self.volume.begin(&mut [&mut parent], Touch::All)?;
        name.iter().try_for_each(|name| parent.prepare_name(name, Need::Names))?;
        let mut object = step.make(new.kind, mode)?;
        let target = if is_symlink { object.fill(new.target.as_bytes()) } else { Ok(()) };
        target
            .and_then(|()| object.set_xattrs(&step, None, xattrs))
            .inspect_err(|_| object.destroy())?;

        let attr = object.attr_mut();
        (attr.uid, attr.gid) = (new.uid, if passes_group { parent.attr().gid } else { new.gid });
        attr.links = u32::from(name.is_some()) + u32::from(is_directory);
        attr.device =
            if matches!(new.kind, Kind::BlockDevice | Kind::CharDevice) { new.device } else { 0 };
        self.holds.take(attr.id);
        match name {
            Some(name) => {
                parent.set_name(name, Some((object.id(), new.kind)), step.now);
                parent.attr_mut().links = parent.attr().links.saturating_add(is_directory.into());
                object.set_place(dir, name);
            }
            None => _ = self.holds.orphan(object.id()),
        }
        Ok(object.attr())
    }

    /// Gives an object another name, and takes a hold on it.
    pub fn link(&self, id: Id, dir: Id, name: &OsStr) -> Result<Attr> {
        let name = checked(name)?;
        self.volume.change(Need::Names, || {
            let mut group = self.lock_all([id, dir].into_iter());
            group.0.iter_mut().try_for_each(|object| object.deepen(Depth::Confirmed))?;
            require(group.get(dir).listing()?.get(name).is_none(), Errno::EXIST)?;
            require(group.get(dir).attr().links > 0, Errno::NOENT)?;
            let Attr { kind, links, .. } = group.get(id).attr();
            require(kind != Kind::Directory, Errno::PERM)?;
            require(links < MAX_LINKS, Errno::MLINK)?;
            let step = group.begin(self)?;
            group.get(dir).prepare_name(name, Need::Names)?;
            group.get(dir).set_name(name, Some((id, kind)), step.now);
            let attr = group.get(id).attr_mut();
            (attr.links, attr.ctime) = (links + 1, step.now);
            self.holds.adopt(id);
            Ok(group.get(id).attr())
        })
    }

    /// Removes a name that is not a directory's.
    pub fn unlink(&self, dir: Id, name: &OsStr) -> Result<()> {
        self.remove_name(dir, checked(name)?, false)
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, dir: Id, name: &OsStr) -> Result<()> {
        self.remove_name(dir, checked(name)?, true)
    }

    fn remove_name(&self, dir: Id, name: &[u8], is_directory: bool) -> Result<()> {
        let unheld = self.volume.change(Need::Relief, || {
            let (mut group, [target]) = self.lock_names([(dir, name)], |&[target]| {
                let file = target.filter(|_| !is_directory);
                file.into_iter()
                    .for_each(|(id, _)| self.read_ahead.follow_objects(&self.volume, id));
                Ok(())
            })?;
            let target = target.ok_or(Errno::NOENT)?;
            group.check_removable(target, is_directory)?;
            let step = group.begin(self)?;
            group.get(dir).prepare_name(name, Need::Relief)?;
            group.get(dir).set_name(name, None, step.now);
            Ok((group.drop_link(dir, target, step.now) && self.holds.orphan(target.0))
                .then_some(target.0))
        })?;
        unheld.into_iter().for_each(|id| self.reap(id));
        Ok(())
    }

    /// The target of a symlink.
    pub fn read_link(&self, id: Id) -> Result<OsString> {
        let mut object = self.volume.lock(id, Depth::Confirmed)?;
        require(object.attr().kind == Kind::Symlink, Errno::INVAL)?;
        self.note_read(&mut object);
        object.bytes().map(OsString::from_vec)
    }
}
