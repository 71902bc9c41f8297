//! Counts who holds each object.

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

    /// Notes that an object has a name again, or has been ended.
    pub fn clear_orphan(&self, id: Id) {
        self.0.lock().orphans.remove(&id);
    }

    /// Returns whether the object must now be reaped.
    pub fn release(&self, id: Id, count: u64) -> bool {
        let mut counts = self.0.lock();
        let Some(held) = counts.by_id.get_mut(&id) else { return false };
        *held = held.saturating_sub(count);
        *held == 0 && counts.by_id.remove(&id).is_some() && counts.orphans.contains(&id)
    }

    pub fn take_over(&self, closed: &Self) {
        let by_id = std::mem::take(&mut closed.0.lock().by_id);
        self.0.lock().by_id = by_id;
    }

    pub fn has(&self, id: Id) -> bool {
        self.0.lock().by_id.contains_key(&id)
    }

    pub fn all(&self) -> Vec<Id> {
        self.0.lock().by_id.keys().copied().collect()
    }

    pub fn orphans(&self) -> Vec<Id> {
        self.0.lock().orphans.iter().copied().collect()
    }

    /// The counts stay, for whoever takes over from a closed array.
    pub fn release_orphans(&self) -> BTreeSet<Id> {
        std::mem::take(&mut self.0.lock().orphans)
    }
}
