//! Counts who holds each object, and ends one that has neither a name nor a hold.

use super::Fs;
use crate::members::space::Need;
use crate::types::Id;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;
use threads::Mutex;

#[derive(Default)]
pub struct Holds(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    by_id: FxHashMap<Id, u64>,
    /// Objects whose last name went while they were held, until they are ended.
    orphans: BTreeSet<Id>,
}

impl Holds {
    /// The caller has locked the object, or a directory that names it.
    pub fn take(&self, id: Id) {
        *self.0.lock().by_id.entry(id).or_default() += 1;
    }

    /// Notes that an object has no name. Returns whether nobody holds it either.
    pub fn orphan(&self, id: Id) -> bool {
        let mut counts = self.0.lock();
        let is_held = counts.by_id.contains_key(&id);
        counts.orphans.extend(is_held.then_some(id));
        !is_held
    }

    /// Notes that an object has a name again, and takes a hold on it.
    pub fn adopt(&self, id: Id) {
        self.take(id);
        self.0.lock().orphans.remove(&id);
    }

    pub fn orphans(&self) -> Vec<Id> {
        self.0.lock().orphans.iter().copied().collect()
    }

    /// The counts stay, for whoever takes over from a closed array.
    pub fn release_orphans(&self) -> BTreeSet<Id> {
        std::mem::take(&mut self.0.lock().orphans)
    }
}

impl Fs {
    /// Drops holds on an object.
    pub fn forget(&self, id: Id, count: u64) {
        if self.drop_holds(id, count) {
            self.reap(id);
        }
    }

    /// Takes over the holds of the same array as it was open before.
    pub(crate) fn inherit_holds(&self, closed: &Self) {
        let by_id = std::mem::take(&mut closed.holds.0.lock().by_id);
        self.holds.0.lock().by_id = by_id;
    }

    pub(crate) fn held(&self) -> Vec<Id> {
        self.holds.0.lock().by_id.keys().copied().collect()
    }

    /// The part of `forget` that never waits. Returns whether the object must now be reaped.
    pub(crate) fn drop_holds(&self, id: Id, count: u64) -> bool {
        let mut counts = self.holds.0.lock();
        let Some(held) = counts.by_id.get_mut(&id) else { return false };
        *held = held.saturating_sub(count);
        *held == 0 && counts.by_id.remove(&id).is_some() && counts.orphans.contains(&id)
    }

    /// If this fails, the object stays among the orphans until the array is next opened.
    pub(crate) fn reap(&self, id: Id) {
        _ = self.array.change(Need::Relief, || self.array.reap(id));
        self.holds.0.lock().orphans.remove(&id);
    }
}
