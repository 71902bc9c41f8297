//! What an inode number stands for: an object of the present tree or of a snapshot.

use super::Fs;
use crate::catalog::{SLOTS, in_slot, shown, slot_of, split_slot, volume_of_dir};
use crate::commit::Arrival;
use crate::error::{Result, require};
use crate::format::volume_entry::VolumeEntry;
use crate::objects::{Depth, Locked, View, lost_if_gone};
use crate::snapshots::Snapshots;
use crate::space::Need;
use crate::stripe::PRESENT;
use crate::types::Id;
use rustix::io::Errno;

/// Whether an inode number is of a snapshot, or of their directory.
pub fn is_in_snapshot(id: Id) -> bool {
    split_slot(id).0 != 0
}

/// The inode number of another object in the same tree.
pub fn beside(known: Id, id: Id) -> Id {
    in_slot(split_slot(known).0, id)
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
        let (slot, id) = split_slot(number);
        let mut object = self.array.objects().lock_only(id);
        if slot == 0 {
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
        }
        let at = self.array.catalog_store().seen_from(self.snapshot_in(slot)?, id).at;
        object.deepen(depth).map_err(lost_if_gone(id))?;
        Ok((object, at))
    }

    /// The root of the snapshot that has a slot.
    pub(super) fn snapshot_in(&self, slot: u64) -> Result<View> {
        let catalog = self.array.catalog();
        let snapshot = shown(&catalog).find(|it| slot_of(it) == slot).ok_or(Errno::STALE)?;
        Ok(View { id: snapshot.volume, at: snapshot.commit })
    }

    fn may_be_in(&self, volume: Id, number: Id) -> bool {
        !self.array.objects().class_of(split_slot(number).1).is_ok_and(|it| it.volume != volume)
    }

    /// Whether a change of an object would have to wait for a rollback or a receive.
    pub(crate) fn is_held_up(&self, id: Id) -> bool {
        self.snapshots.held_volume().is_some_and(|volume| self.may_be_in(volume, id))
    }

    /// Runs a change of these objects, once the array takes it.
    pub(super) fn change<T>(
        &self,
        ids: &[Id],
        need: Need,
        operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        self.change_as(ids, (need, Arrival::Ordinary), operation)
    }

    pub(super) fn change_as<T>(
        &self,
        ids: &[Id],
        (need, arrival): (Need, Arrival),
        mut operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        require(!ids.iter().any(|&id| is_in_snapshot(id)), Errno::ROFS)?;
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
        let slot = split_slot(id).0;
        let round = || {
            shown(&self.array.catalog()).find(|it| slot_of(it) == slot).map(|it| it.serial / SLOTS)
        };
        let round = if slot == 0 { Some(self.array.holds().revivals(id).into()) } else { round() };
        if id == Id::ROOT {
            0
        } else {
            (self.identity() as u32).wrapping_add(round.unwrap_or(0) as u32)
        }
    }
}
