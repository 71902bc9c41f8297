//! Locks, as one set, all the directories and objects that a link, an unlink or a rename touches.

use super::{Effect, Fs};
use crate::commit::{Touch, Transaction};
use crate::error::{Error, Result, require};
use crate::format::storage_class::StorageClass;
use crate::objects::{Depth, Locked};
use crate::types::{Kind, ObjectId, Time};
use rustix::io::Errno;

/// The object that a name refers to, or `None` if the name does not exist.
pub type Target = Option<(ObjectId, Kind)>;

/// Several objects, locked in the order of their ids to avoid deadlock.
pub struct LockSet<'a> {
    objects: Vec<Locked<'a>>,
    /// An object that is losing a name but must not be written, because it is unreadable for now (`is_hidden`). The
    /// name is removed, and the object stays unchanged for any other names that it may have.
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

    /// Fails with `EXDEV` unless the two objects are in the same volume.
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

    /// Fails with `EPERM` if the flags of `dir` or of the object `id` forbid removing the object's name from `dir`.
    pub fn check_unprotected(&mut self, dir: ObjectId, id: ObjectId) -> Result<()> {
        [dir, id].into_iter().try_for_each(|id| Effect::Alters.check(&self.get(id).attr()))
    }

    /// Fails unless the object's name may be removed or replaced. The object must be an empty directory if
    /// `wants_directory` is set, and otherwise must not be a directory. Sets `spared` if the object must not be
    /// written.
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
                // A directory whose listing is permanently lost counts as empty, or it could never be removed. A
                // directory that is only unreadable for now may still have files, so that error is returned.
                Err(Error::Lost(_)) => Ok(()),
                Err(error) => Err(error),
            },
        }
    }

    /// Updates the link counts after one of the object's names was removed from `dir`. Returns whether that was the
    /// object's last name.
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
    /// Takes pairs of a directory and a name, and locks the directories together with the objects that the names refer
    /// to. Starts again if a name changes before all the locks are taken. In each attempt, `before` is called with the
    /// objects found, while nothing is locked.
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

    /// Records which volume an object is in, in case its header is lost. That is the volume of its parent directory,
    /// whose storage class is `dir`, unless the object is itself the root of a volume.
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

    /// Loads an object that a directory entry refers to. If nothing of the object can be read, it is recorded as
    /// damaged and a placeholder is used, so that its name can still be removed.
    pub(super) fn load_named(
        &self,
        object: &mut Locked<'_>,
        kind: Kind,
        depth: Depth,
    ) -> Result<()> {
        let members = self.array.members();
        match object.deepen(depth) {
            Err(error) if error.is(Errno::IO) || error.is(Errno::NOENT) => {
                // Check first for members that have died unnoticed, so that their errors are not mistaken for damage to
                // this object.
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
