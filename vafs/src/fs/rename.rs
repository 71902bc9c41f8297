//! Renaming: up to two directories and two objects change in one transaction.

use super::lock_set::Target;
use super::names::checked;
use super::{Effect, Fs, Rename};
use crate::catalog::{Inode, changeable};
use crate::error::{Result, require};
use crate::space::Need;
use crate::types::{Id, Kind, ObjectId, SETGID};
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::ffi::OsStr;

impl Fs {
    /// Renames `name` in `dir` to `to_name` in `to_dir`.
    pub fn rename(
        &self,
        dir: Id,
        name: &OsStr,
        to_dir: Id,
        to_name: &OsStr,
        how: Rename,
    ) -> Result<()> {
        self.move_name([(dir, name), (to_dir, to_name)], how, None)
    }

    /// Like `rename`, but can leave a whiteout under the old name. `whiteout` gives its owner and group. A whiteout is
    /// the device node with which overlayfs hides a name that exists in one of its lower layers.
    pub(crate) fn move_name(
        &self,
        [(dir, name), (to_dir, to_name)]: [(Id, &OsStr); 2],
        how: Rename,
        whiteout: Option<(u32, u32)>,
    ) -> Result<()> {
        let (name, to_name) = (checked(name)?, checked(to_name)?);
        if whiteout.is_some() {
            require(how != Rename::Exchange, Errno::INVAL)?;
            self.array.committer().reserve_ids()?;
        }

        let (dir, to_dir) = (changeable(dir)?, changeable(to_dir)?);
        let names = [(dir, name), (to_dir, to_name)];
        let unheld = self.change(&[dir, to_dir], Need::Names, || {
            let _renaming = (dir != to_dir).then(|| self.renaming.lock());
            self.try_rename(names, how, whiteout)
        })?;
        if let Some(id) = unheld {
            self.reap(id);
        }
        Ok(())
    }

    /// Fails with `EINVAL` if `target` is `dir` or an ancestor of `dir`, since a directory cannot move into itself.
    fn check_not_above(&self, target: Target, mut dir: ObjectId) -> Result<()> {
        let Some((top, Kind::Directory)) = target else { return Ok(()) };
        let mut seen = BTreeSet::new();
        while dir != top && dir != ObjectId::ROOT && seen.insert(dir) {
            dir = Inode::of(self.parent(dir.into())?).object();
        }
        require(dir != top, Errno::INVAL)
    }

    /// Does the rename in one transaction. Returns the replaced object if it now has neither a name nor a hold, so that
    /// the caller must reap it.
    fn try_rename(
        &self,
        names: [(ObjectId, &[u8]); 2],
        how: Rename,
        whiteout: Option<(u32, u32)>,
    ) -> Result<Option<ObjectId>> {
        let [(dir, name), (to_dir, to_name)] = names;
        let (mut lock_set, [source, target]) = self.lock_names(names, |&[source, target]| {
            require(
                source.is_some() && (target.is_some() || how != Rename::Exchange),
                Errno::NOENT,
            )?;
            require(target.is_none() || how != Rename::NoReplace, Errno::EXIST)?;
            if dir != to_dir {
                self.check_not_above(source, to_dir)?;
                self.check_not_above(target.filter(|_| how == Rename::Exchange), dir)?;
            }
            Ok(())
        })?;
        let Some(source) = source.filter(|&source| Some(source) != target) else { return Ok(None) };
        let (swapped, replaced) =
            if how == Rename::Exchange { (target, None) } else { (None, target) };
        lock_set.check_same_volume([dir, to_dir])?;
        let leads_to_volume = |&(id, kind): &(ObjectId, Kind)| {
            kind == Kind::Directory && self.array.catalog_store().leads_to_volume(id)
        };
        require(!target.iter().chain([&source]).any(leads_to_volume), Errno::BUSY)?;
        // A directory's header records its parent and name. An unreadable header cannot be updated, and would be wrong
        // if it became readable again, so such a directory cannot be moved.
        for (id, _) in swapped.into_iter().chain([source]).filter(|it| it.1 == Kind::Directory) {
            require(!lock_set.get(id).is_unreadable(), Errno::IO)?;
        }
        lock_set.check_unprotected(dir, source.0)?;
        match target {
            Some((id, _)) => lock_set.check_unprotected(to_dir, id)?,
            None => Effect::Adds.check(&lock_set.get(to_dir).attr())?,
        }
        for &old in replaced.iter() {
            lock_set.check_removable(old, source.1 == Kind::Directory)?;
        }

        let transaction = lock_set.begin(self)?;
        lock_set
            .get(to_dir)
            .prepare_name(to_name, if target.is_some() { Need::Relief } else { Need::Names })?;
        lock_set.get(dir).prepare_name(name, Need::Relief)?;
        let mut left = swapped;
        if let Some((uid, gid)) = whiteout {
            let parent = lock_set.get(dir).attr();
            lock_set.get(dir).take_quota(1)?;
            let class = lock_set.get(dir).class().unwrap_or_default();
            let mut object = transaction.make(Kind::CharDevice, 0, class)?;
            let attr = object.attr_mut();
            attr.uid = uid;
            attr.gid = if parent.mode & SETGID == 0 { gid } else { parent.gid };
            attr.links = 1;
            left = Some((attr.object_id(), attr.kind));
        }
        // Set the new name first, because `prepare_name` prepared for it in the listing as it is now.
        lock_set.get(to_dir).set_name(to_name, Some(source), transaction.now());
        lock_set.get(dir).set_name(name, left, transaction.now());
        for (moved, from, (to, name)) in
            [(Some(source), dir, names[1]), (swapped, to_dir, names[0])]
        {
            let Some((id, kind)) = moved else { continue };
            lock_set.get(id).attr_mut().ctime = transaction.now();
            lock_set.get(id).set_place(to, name);
            let policy = lock_set.get(to).policy();
            lock_set.get(id).follow_policy(policy);
            // An object whose header is lost cannot take the new policy. A rebuild may bring the header back, so mark
            // the new directory's policy as pending, and a job will visit its entries.
            if !lock_set.get(id).has_header() && policy != lock_set.get(from).policy() {
                lock_set.get(to).mark_policy_pending();
            }
            if kind == Kind::Directory {
                lock_set.count_subdirectory(to, 1);
                lock_set.count_subdirectory(from, -1);
            }
        }
        Ok(replaced
            .filter(|&old| {
                lock_set.drop_link(to_dir, old, transaction.now())
                    && self.array.holds().orphan(old.0)
            })
            .map(|old| old.0))
    }
}
