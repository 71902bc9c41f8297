//! Counts who holds each object, and ends one that has neither a name nor a hold.

use super::Fs;
use crate::members::space::Need;
use crate::words::Id;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Holds(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    by_id: FxHashMap<Id, u64>,
    /// Held objects whose last name is gone.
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

    pub fn release_all(&self) -> BTreeSet<Id> {
        std::mem::take(&mut *self.0.lock()).orphans
    }
}

impl Fs {
    /// Drops holds on an object.
    pub fn forget(&self, id: Id, count: u64) {
        let mut counts = self.holds.0.lock();
        let Some(held) = counts.by_id.get_mut(&id) else { return };
        *held = held.saturating_sub(count);
        if *held == 0 {
            counts.by_id.remove(&id);
            if counts.orphans.remove(&id) {
                drop(counts);
                self.reap(id);
            }
        }
    }

    /// If this fails, the object stays among the orphans until the array is next opened.
    pub(super) fn reap(&self, id: Id) {
        _ = self.volume.change(Need::Relief, || self.volume.reap(id));
    }
}
