//! Keeps the versions that snapshots show of the objects that a transaction changes or deletes.

use super::Transaction;
use crate::error::{Error, Result};
use crate::format::annex::{Role, Version};
use crate::format::catalog::Ended;
use crate::objects::{Depth, Locked};
use crate::space::Need;
use crate::types::{Kind, ObjectId};
use rustc_hash::FxHashMap;

/// The latest snapshot of a volume.
#[derive(Clone, Copy)]
pub struct LatestSnapshot {
    pub commit: u64,
    pub dead_list: ObjectId,
}

/// The latest snapshot of each volume that has any, keyed by the volume's id.
pub type LatestSnapshots = FxHashMap<ObjectId, LatestSnapshot>;

impl Transaction<'_> {
    /// Whether headers record the commit of their last visible change. They do once the array has a catalog.
    pub fn tracks_changes(&self) -> bool {
        self.seat.latest_snapshots().is_some()
    }

    /// The latest snapshot of the object's volume. An object whose volume is unknown may be in any snapshot, so this
    /// then returns the latest snapshot of the whole array.
    fn latest_snapshot_of(&self, object: &Locked<'_>) -> Option<LatestSnapshot> {
        let latest_snapshots = self.seat.latest_snapshots()?;
        match object.class() {
            Some(class) => latest_snapshots.get(&class.volume).copied(),
            None => latest_snapshots.values().copied().max_by_key(|it| (it.commit, it.dead_list)),
        }
    }

    fn note_ended(&self, latest: LatestSnapshot, ended: Ended) {
        self.seat.add_ended(latest.dead_list, ended);
    }

    /// Appends entries to a dead list that is part of this transaction. A damaged list is emptied instead, and gets the
    /// single entry `Ended::ANY`, which marks it as incomplete.
    pub fn add_to_dead_list(
        &self,
        list: &mut Locked<'_>,
        entries: &[Ended],
        need: Need,
    ) -> Result<()> {
        match list.append(&Ended::encode_all(entries), need) {
            Err(error) if error.is_damage() => {
                self.committer.members.writable()?;
                self.start_afresh(list, Role::Index, Default::default());
                list.attr_mut().size_bytes = 0;
                list.append(&Ended::encode_all(&[Ended::ANY]), Need::Relief)
            }
            result => result,
        }
    }

    /// Records in the dead list that a patch (such as a rollback) is raising an object's link count before any
    /// directory names the object. A revert of the patch uses this entry to find the object.
    pub fn note_arrival(&self, object: &Locked<'_>) {
        if let Some(latest) = self.latest_snapshot_of(object) {
            self.note_ended(latest, Ended { id: object.id(), first: latest.commit + 1 });
        }
    }

    /// Call this before a visible change. Changing an object whose header could not be read destroys the versions that
    /// snapshots show, so this fails if the header might become readable again: after I/O errors, or while members are
    /// down.
    pub(super) fn check_headless(&self, object: &mut Locked<'_>) -> Result<()> {
        let is_headless = !object.has_header() && !object.is_born();
        let Some(latest) = is_headless.then(|| self.latest_snapshot_of(object)).flatten() else {
            return Ok(());
        };
        let members = &self.committer.members;
        match object.deepen(Depth::Confirmed) {
            Err(error @ Error::Unreadable(_)) => Err(error),
            Err(_) if members.down() > 0 => Err(Error::Lost(object.id().into())),
            Err(error) if !error.is_shortage() => {
                self.note_ended(latest, Ended { id: object.id(), first: 0 });
                Ok(())
            }
            result => result,
        }
    }

    /// Call this before a change that programs can see. On the first such change since the latest snapshot, this saves
    /// the object's state as a version and notes that version for the snapshot's dead list.
    pub(super) fn preserve(&self, object: &mut Locked<'_>) -> Result<()> {
        if !self.tracks_changes() {
            return Ok(());
        }
        let (attr, parent, latest) =
            (object.attr(), object.parent(), self.latest_snapshot_of(object));
        let Ok((contents, subfiles)) = object.contents() else { return Ok(()) };
        let first = contents.changed();
        if let Some(latest) = latest.filter(|it| first <= it.commit && attr.links > 0) {
            let version = Version::new(first..self.seat.commit(), attr, parent);
            contents.add_version(subfiles, version, self.need)?;
            self.note_ended(latest, Ended { id: attr.object_id(), first });
            object.tie_to_batch();
        }
        object.contents()?.0.set_changed(self.seat.commit());
        Ok(())
    }

    /// Destroys an object that has neither a name nor a hold. If snapshots may show the object, it is *retired*
    /// instead: it stays until its last version is dropped.
    pub fn end(&self, object: &mut Locked<'_>) {
        let is_unreadable = !object.has_header() && self.latest_snapshot_of(object).is_some();
        if !object.has_history() && !is_unreadable {
            return object.destroy();
        }

        object.retire();
        self.shed(object);
    }

    /// Frees the blocks of a retired file that none of its versions reads. Errors are ignored.
    pub fn shed(&self, object: &mut Locked<'_>) {
        let attr = object.attr();
        if attr.kind == Kind::File
            && let Ok((contents, subfiles)) = object.contents()
            && contents.role() == Role::Ordinary
            && contents.has_unread_blocks(subfiles, attr.size_bytes).is_ok_and(|has| has)
            && contents.truncate(subfiles, 0, Need::Removal).is_ok()
        {
            object.attr_mut().size_bytes = 0;
        }
    }
}
