//! Has a transaction keep what snapshots show of the objects that it changes or ends.

use super::Transaction;
use crate::error::{Error, Result};
use crate::format::annex::{Role, Version};
use crate::format::catalog::Ended;
use crate::objects::{Depth, Locked};
use crate::space::Need;
use crate::types::{Kind, ObjectId};
use rustc_hash::FxHashMap;

/// The newest snapshot of a volume.
#[derive(Clone, Copy)]
pub struct LatestSnapshot {
    pub commit: u64,
    pub dead_list: ObjectId,
}

/// By volume, for those that have a snapshot.
pub type LatestSnapshots = FxHashMap<ObjectId, LatestSnapshot>;

impl Transaction<'_> {
    /// Whether headers say when they last changed, as they do once the array has a catalog.
    pub fn tracks_changes(&self) -> bool {
        self.seat.latest_snapshots().is_some()
    }

    /// An object whose volume is not known may be in any snapshot.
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

    /// Appends entries to a dead list that is part of this transaction. A list that is damaged starts again, with a
    /// note that it lacks entries.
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

    /// Says that a patch gives an object links before any name leads to it. So a revert can find it.
    pub fn note_arrival(&self, object: &Locked<'_>) {
        if let Some(latest) = self.latest_snapshot_of(object) {
            self.note_ended(latest, Ended { id: object.id(), first: latest.commit + 1 });
        }
    }

    /// Precedes a change of an object whose header could not be read. Snapshots lose what they show
    /// of it by that, so it must be lost for good.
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

    /// Precedes a change that programs see. The first since a snapshot ends a version.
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
        }
        contents.set_changed(self.seat.commit());
        Ok(())
    }

    /// Ends an object that has neither a name nor a hold. One that snapshots may show is *retired*
    /// instead, and goes with its last version.
    pub fn end(&self, object: &mut Locked<'_>) {
        let is_unreadable = !object.has_header() && self.latest_snapshot_of(object).is_some();
        if !object.has_history() && !is_unreadable {
            return object.destroy();
        }

        object.retire();
        self.shed(object);
    }

    /// Frees what a retired file holds that none of its versions reads, if that can be done.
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
