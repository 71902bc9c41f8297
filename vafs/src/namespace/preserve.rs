//! Has a transaction keep what snapshots show of the objects that it changes or ends.

use super::{Depth, Locked, Touch, Transaction};
use crate::error::{Error, Result};
use crate::format::annex::{Role, Version};
use crate::format::catalog::Ended;
use crate::members::space::Need;
use crate::types::{Id, Kind};
use rustc_hash::FxHashMap;

/// The newest snapshot of a volume.
#[derive(Clone, Copy)]
pub struct Horizon {
    pub commit: u64,
    pub dead_list: Id,
}

/// By volume, for those that have a snapshot.
pub type Horizons = FxHashMap<Id, Horizon>;

impl Transaction<'_> {
    /// Whether headers say when they last changed, as they do once the array has a catalog.
    pub(super) fn tracks_changes(&self) -> bool {
        self.horizons.is_some()
    }

    /// An object whose volume is not known may be in any snapshot.
    fn horizon_of(&self, object: &Locked<'_>) -> Option<Horizon> {
        let horizons = self.horizons.as_ref()?;
        match object.terms() {
            Some(terms) => horizons.get(&terms.volume).copied(),
            None => horizons.values().copied().max_by_key(|it| (it.commit, it.dead_list)),
        }
    }

    fn note_ended(&self, horizon: Horizon, ended: Ended) {
        let mut pending = self.array.batches.state.lock();
        pending.batch(self.commit).ended.entry(horizon.dead_list).or_default().push(ended);
    }

    /// Says that a patch gives an object links before any name leads to it. So a revert can find it.
    pub fn note_arrival(&self, object: &Locked<'_>) {
        if let Some(horizon) = self.horizon_of(object) {
            self.note_ended(horizon, Ended { id: object.id(), first: horizon.commit + 1 });
        }
    }

    /// Precedes a change of an object whose header could not be read. Snapshots lose what they show
    /// of it by that, so it must be lost for good.
    pub(super) fn check_headless(&self, object: &mut Locked<'_>) -> Result<()> {
        let is_headless = object.inner.is_none() && !object.is_born;
        let Some(horizon) = is_headless.then(|| self.horizon_of(object)).flatten() else {
            return Ok(());
        };
        let members = &self.array.members;
        match object.deepen(Depth::Confirmed) {
            Err(error @ Error::Unreadable(_)) => Err(error),
            Err(_) if members.down() > 0 => Err(Error::Lost(object.id())),
            Err(error) if !error.is_shortage() => {
                self.note_ended(horizon, Ended { id: object.id(), first: 0 });
                Ok(())
            }
            result => result,
        }
    }

    /// Only under the feature may a header say that it is a spill.
    pub(super) fn spill_role(&self) -> Role {
        if self.tracks_changes() { Role::Spill } else { Role::Ordinary }
    }

    /// Includes an object that holds another's xattrs, so that it does not pass for a file that changed.
    pub(super) fn include_spill(&self, spill: &mut Locked<'_>, touch: Touch) -> Result<()> {
        self.include(spill, touch)?;
        if let Some(inner) = &mut spill.inner {
            inner.contents.role = self.spill_role();
        }
        Ok(())
    }

    /// Precedes a change that programs see. The first since a snapshot ends a version.
    pub(super) fn preserve(&self, object: &mut Locked<'_>) -> Result<()> {
        if !self.tracks_changes() {
            return Ok(());
        }
        let (attr, parent, horizon) = (object.attr(), object.parent(), self.horizon_of(object));
        let Ok((contents, subfiles)) = object.contents() else { return Ok(()) };
        let first = contents.changed;
        if let Some(horizon) = horizon.filter(|it| first <= it.commit && attr.links > 0) {
            let version = Version::new(first..self.commit, attr, parent);
            contents.add_version(subfiles, version, self.need)?;
            self.note_ended(horizon, Ended { id: attr.id, first });
        }
        contents.changed = self.commit;
        Ok(())
    }

    /// Ends an object that has neither a name nor a hold. One that snapshots may show is *retired*
    /// instead, and goes with its last version.
    pub(super) fn end(&self, object: &mut Locked<'_>) {
        let is_unreadable = object.inner.is_none() && self.horizon_of(object).is_some();
        if !object.has_history() && !is_unreadable {
            return object.destroy();
        }

        object.record.is_retired = true;
        self.shed(object);
    }

    /// Ends an object that held another's xattrs.
    pub(super) fn end_spill(&self, spill: &mut Locked<'_>) {
        spill.attr_mut().links = 0;

        self.end(spill);
    }

    /// Frees what a retired file holds that none of its versions reads, if that can be done.
    pub fn shed(&self, object: &mut Locked<'_>) {
        let attr = object.attr();
        if attr.kind == Kind::File
            && let Ok((contents, subfiles)) = object.contents()
            && contents.role == Role::Ordinary
            && contents.has_unread_blocks(subfiles, attr.size_bytes).is_ok_and(|has| has)
            && contents.truncate(subfiles, 0, Need::Removal).is_ok()
        {
            object.attr_mut().size_bytes = 0;
        }
    }
}
