//! Resolves an inode number to an object in the present tree or in a snapshot. Also admits changes, which have to wait
//! while their volume is being *patched* by a rollback, a restore or a receive.

use super::Fs;
use crate::catalog::{Inode, SnapshotTag, shown, volume_of_dir};
use crate::commit::Arrival;
use crate::error::{Result, require};
use crate::format::volume_entry::VolumeEntry;
use crate::objects::{Depth, Locked, View, lost_if_gone};
use crate::snapshots::Snapshots;
use crate::space::Need;
use crate::stripe::PRESENT;
use crate::types::{Id, ObjectId};
use rustix::io::Errno;

/// Whether an inode number belongs to an object in a snapshot, or to a `.snapshots` directory.
pub fn is_in_snapshot(id: Id) -> bool {
    !matches!(Inode::of(id), Inode::Present(_))
}

/// Returns the inode number that the object `id` has in the same tree as `known`, which is the present tree or one
/// snapshot.
pub fn beside(known: Id, id: ObjectId) -> Id {
    Inode::of(known).beside(id).number()
}

impl Fs {
    /// Returns the handle that takes, deletes, compares, sends and receives the root volume's snapshots. The handles
    /// for other volumes are obtained from it.
    pub fn snapshots(&self) -> Snapshots {
        self.snapshots.clone()
    }

    /// Locks the object behind an inode number. Also returns the commit at which to read the object, which is `PRESENT`
    /// for its current state. The commit is determined under the lock, so that version of the object exists for as long
    /// as the lock is held.
    pub(super) fn view(&self, number: Id, depth: Depth) -> Result<(Locked<'_>, u64)> {
        require(volume_of_dir(number).is_none(), Errno::ISDIR)?;
        let (tag, id) = (Inode::of(number).tag(), Inode::of(number).object());
        let mut object = self.array.objects().lock_only(id);
        let Some(tag) = tag else {
            object.deepen(depth)?;
            if !self.array.catalog_store().is_patching() {
                return Ok((object, PRESENT));
            }
            _ = object.deepen(Depth::Header);
            // During a patch, programs see the snapshot from before the patch. A file that is open but has no name is
            // in no snapshot, so its present state is shown.
            let volume = object.class().unwrap_or_default().volume;
            let at = self.array.catalog_store().present(volume);
            // A rollback with `--discard-later` shows an old snapshot meanwhile. A volume that was created after that
            // snapshot must stay reachable, so the directories that lead to it show their present state.
            let leads_on = |(_, it): (_, &VolumeEntry)| {
                it.since > at && (id == volume || it.way.contains(&id))
            };
            let is_past = at != PRESENT
                && !self.array.catalog().nested_in(volume).any(leads_on)
                && matches!(object.named_at(at), Ok(Some(_)));
            return Ok((object, if is_past { at } else { PRESENT }));
        };
        let at = self.array.catalog_store().seen_from(self.snapshot_in(tag)?, id).at;
        object.deepen(depth).map_err(lost_if_gone(id))?;
        Ok((object, at))
    }

    /// Returns the root of the snapshot that has this tag. Fails with `ESTALE` if there is no such snapshot.
    pub(super) fn snapshot_in(&self, tag: SnapshotTag) -> Result<View> {
        let catalog = self.array.catalog();
        let snapshot = shown(&catalog).find(|it| SnapshotTag::of(it) == tag).ok_or(Errno::STALE)?;
        Ok(View { id: snapshot.volume, at: snapshot.commit })
    }

    fn may_be_in(&self, volume: ObjectId, id: ObjectId) -> bool {
        !self.array.objects().class_of(id).is_ok_and(|it| it.volume != volume)
    }

    /// Whether a change to this object would have to wait for a rollback or a receive in its volume.
    pub(crate) fn is_held_up(&self, id: Id) -> bool {
        self.snapshots
            .held_volume()
            .is_some_and(|volume| self.may_be_in(volume, Inode::of(id).object()))
    }

    /// Runs `operation`, which changes the objects `ids`, once no patch holds their volume and the open batch can take
    /// the change. After `EDQUOT`, it waits briefly for deleted files to be freed and tries once more.
    pub(super) fn change<T>(
        &self,
        ids: &[ObjectId],
        need: Need,
        operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        self.change_as(ids, (need, Arrival::Ordinary), operation)
    }

    /// Runs `operation`, which changes the objects `ids`, once their volumes and the open batch admit a change. If it
    /// exceeds a quota, it is tried once more after pending deletions have freed their space.
    pub(super) fn change_as<T>(
        &self,
        ids: &[ObjectId],
        (need, arrival): (Need, Arrival),
        mut operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let is_in = |volume| ids.iter().any(|&id| self.may_be_in(volume, id));
        let mut attempt = || {
            let _gate = self.snapshots.admit(is_in)?;
            self.snapshots.check_not_outdated(ids)?;
            self.array.committer().change_as(need, arrival, &mut operation)
        };
        match attempt() {
            Err(error) if error.is(Errno::DQUOT) && self.await_deleted(is_in) => attempt(),
            result => result,
        }
    }

    /// Returns the generation number, which tells apart different uses of the same inode number. It differs between
    /// arrays, and between snapshots that reuse a tag. It also changes when a rollback brings back a removed object
    /// that the kernel still holds, because the kernel never allows entries in a directory that it has seen removed.
    pub(crate) fn generation(&self, id: Id) -> u32 {
        let round = match Inode::of(id) {
            Inode::Present(_) => Some(self.array.holds().revivals(id).into()),
            Inode::InSnapshot(tag, _) => shown(&self.array.catalog())
                .find(|it| SnapshotTag::of(it) == tag)
                .map(|it| it.serial / SnapshotTag::COUNT),
            Inode::SnapshotsDir(_) => None,
        };
        if id == Id::ROOT {
            0
        } else {
            (self.identity() as u32).wrapping_add(round.unwrap_or(0) as u32)
        }
    }
}
