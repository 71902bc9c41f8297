//! Locks the directories and objects that one change of names touches, all together.

use super::{Effect, Fs};
use crate::commit::{Touch, Transaction};
use crate::error::{Error, Result, require};
use crate::format::storage_class::StorageClass;
use crate::objects::{Depth, Locked};
use crate::types::{Kind, ObjectId, Time};
use rustix::io::Errno;

pub type Target = Option<(ObjectId, Kind)>;

/// Several objects, locked in the order of their ids.
pub struct LockSet<'a> {
    objects: Vec<Locked<'a>>,
    /// One that is hidden loses its name, and stays as it is for any others that it has.
    spared: Option<ObjectId>,
}

impl<'a> LockSet<'a> {
    pub fn get(&mut self, id: ObjectId) -> &mut Locked<'a> {
        let index = self.objects.partition_point(|object| object.id() < id);
        &mut self.objects[index]
    }

    pub fn iter(&self) -> impl Iterator<Item = &Locked<'a>> {
        self.objects.iter()
    }

    /// Fails unless two objects are in one volume.
    pub fn check_same_volume(&mut self, ids: [ObjectId; 2]) -> Result<()> {
        let [one, other] = ids.map(|id| self.get(id).class().map(|class| class.volume));
        require(one == other, Errno::XDEV)
    }

    pub fn deepen(&mut self, depth: Depth) -> Result<()> {
        self.objects.iter_mut().try_for_each(|object| object.deepen(depth))
    }

    pub fn begin(&mut self, fs: &'a Fs) -> Result<Transaction<'a>> {
        let changed = self.objects.iter_mut().filter(|it| Some(it.id()) != self.spared);
        fs.array.begin(&mut changed.collect::<Vec<_>>(), Touch::Visible)
    }

    /// Fails if the flags of a directory or of an object keep the object's name there from going.
    pub fn check_unprotected(&mut self, dir: ObjectId, id: ObjectId) -> Result<()> {
        [dir, id].into_iter().try_for_each(|id| Effect::Alters.check(&self.get(id).attr()))
    }

    /// Fails unless a name that leads to `kind` may be taken for something of the kind `wanted`.
    pub fn check_removable(
        &mut self,
        (id, kind): (ObjectId, Kind),
        wants_directory: bool,
    ) -> Result<()> {
        match (kind == Kind::Directory, wants_directory) {
            (true, false) => Err(Errno::ISDIR.into()),
            (false, true) => Err(Errno::NOTDIR.into()),
            (false, false) => {
                self.spared = self.get(id).is_hidden().then_some(id);
                Ok(())
            }
            (true, true) => match self.get(id).listing() {
                Ok(listing) => require(listing.is_empty(), Errno::NOTEMPTY),
                // A directory that is lost must not stay for ever. One that is unreadable may have files.
                Err(Error::Lost(_)) => Ok(()),
                Err(error) => Err(error),
            },
        }
    }

    /// Counts down for a name in `dir` that is gone. Returns whether it was the last.
    pub fn drop_link(&mut self, dir: ObjectId, (id, kind): (ObjectId, Kind), now: Time) -> bool {
        if self.spared == Some(id) {
            return false;
        }
        if kind == Kind::Directory {
            self.count_subdirectory(dir, -1);
        }
        let attr = self.get(id).attr_mut();
        attr.links = if kind == Kind::Directory { 0 } else { attr.links.saturating_sub(1) };
        attr.ctime = now;
        attr.links == 0
    }

    pub fn count_subdirectory(&mut self, dir: ObjectId, more: i32) {
        let attr = self.get(dir).attr_mut();
        attr.links = attr.links.saturating_add_signed(more).max(2);
    }
}

impl Fs {
    /// Locks directories together with what some names in them lead to. `before` runs with those
    /// targets known and nothing locked.
    pub(super) fn lock_names<const N: usize>(
        &self,
        names: [(ObjectId, &[u8]); N],
        mut before: impl FnMut(&[Target; N]) -> Result<()>,
    ) -> Result<(LockSet<'_>, [Target; N])> {
        loop {
            let mut targets = [None; N];
            for (target, (dir, name)) in targets.iter_mut().zip(names) {
                *target = self.array.lock(dir, Depth::Confirmed)?.find(name)?;
            }
            before(&targets)?;
            let mut lock_set = self.lock_all(
                names.iter().map(|it| it.0).chain(targets.iter().flatten().map(|it| it.0)),
            );
            let mut is_unchanged = true;
            for (target, (dir, name)) in targets.iter().zip(names) {
                lock_set.get(dir).deepen(Depth::Confirmed)?;
                require(lock_set.get(dir).attr().links > 0, Errno::NOENT)?;
                is_unchanged &= lock_set.get(dir).find(name)? == *target;
            }
            if is_unchanged {
                for (&target, (dir, _)) in targets.iter().zip(names) {
                    let Some((id, kind)) = target else { continue };
                    let class = lock_set.get(dir).class();
                    self.tell_volume(lock_set.get(id), kind, class);
                    self.load_named(lock_set.get(id), kind, Depth::ConfirmedOrRecord)?;
                }
                return Ok((lock_set, targets));
            }
        }
    }

    pub(super) fn lock_all(&self, ids: impl Iterator<Item = ObjectId>) -> LockSet<'_> {
        let ids: std::collections::BTreeSet<ObjectId> = ids.collect();
        LockSet {
            objects: ids.into_iter().map(|id| self.array.objects().lock_only(id)).collect(),
            spared: None,
        }
    }

    /// Tells an object that it is in the volume of a directory that names it, unless it begins another.
    pub(super) fn tell_volume(
        &self,
        object: &mut Locked<'_>,
        kind: Kind,
        dir: Option<StorageClass>,
    ) {
        let is_root = kind == Kind::Directory && self.array.catalog_store().is_volume(object.id());
        if let Some(volume) = if is_root { Some(object.id()) } else { dir.map(|it| it.volume) } {
            object.note_volume(volume);
        }
    }

    /// Loads an object that has a name. If nothing is left of it, a stand-in lets it be removed.
    pub(super) fn load_named(
        &self,
        object: &mut Locked<'_>,
        kind: Kind,
        depth: Depth,
    ) -> Result<()> {
        let members = self.array.members();
        match object.deepen(depth) {
            Err(error) if error.is(Errno::IO) || error.is(Errno::NOENT) => {
                // Members that have died unnoticed must not pass for damage to this object.
                members.io().fail_the_dead(members.attached())?;
                require(members.down() <= members.tolerance(), Errno::IO)?;
                object.stand_in(kind);
                members.history().note_damage(object.id(), None);
                Ok(())
            }
            result => result,
        }
    }
}
