//! What an inode number stands for: an object of the present tree or of a snapshot.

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

/// Whether an inode number is of a snapshot, or of their directory.
pub fn is_in_snapshot(id: Id) -> bool {
    !matches!(Inode::of(id), Inode::Present(_))
}

/// The inode number of another object in the same tree.
pub fn beside(known: Id, id: ObjectId) -> Id {
    Inode::of(known).beside(id).number()
}

impl Fs {
    /// Takes, deletes, compares, sends and receives the snapshots of the root volume, and leads to those
    /// of the others.
    pub fn snapshots(&self) -> Snapshots {
        self.snapshots.clone()
    }

    /// Locks what an inode number stands for, and returns the commit to read it at. That is found out
    /// under the lock, so its version stays for as long as the lock is held.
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
            // A file that is open without a name is in no snapshot.
            let volume = object.class().unwrap_or_default().volume;
            let at = self.array.catalog_store().present(volume);
            // A volume that was made after the snapshot of `--discard-later` stays within reach.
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

    /// The root of the snapshot that has this tag.
    pub(super) fn snapshot_in(&self, tag: SnapshotTag) -> Result<View> {
        let catalog = self.array.catalog();
        let snapshot = shown(&catalog).find(|it| SnapshotTag::of(it) == tag).ok_or(Errno::STALE)?;
        Ok(View { id: snapshot.volume, at: snapshot.commit })
    }

    fn may_be_in(&self, volume: ObjectId, id: ObjectId) -> bool {
        !self.array.objects().class_of(id).is_ok_and(|it| it.volume != volume)
    }

    /// Whether a change of an object would have to wait for a rollback or a receive.
    pub(crate) fn is_held_up(&self, id: Id) -> bool {
        self.snapshots
            .held_volume()
            .is_some_and(|volume| self.may_be_in(volume, Inode::of(id).object()))
    }

    /// Runs a change of these objects, once the array takes it.
    pub(super) fn change<T>(
        &self,
        ids: &[ObjectId],
        need: Need,
        operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        self.change_as(ids, (need, Arrival::Ordinary), operation)
    }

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

    /// Tells an inode number from the same one in another array, in a snapshot that is gone, or before a
    /// rollback brought it back. The kernel never lets a directory that it has removed have names again.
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
