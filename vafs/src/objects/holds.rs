//! Counts who holds each object.

use crate::types::{Id, ObjectId};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};
use threads::{Instant, Mutex};

#[derive(Default)]
pub struct Holds(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    by_id: FxHashMap<Id, u64>,
    /// Objects whose last name went while they were held, until they are ended. Each has the time of that,
    /// or of when it was last closed.
    orphans: BTreeMap<ObjectId, Instant>,
    /// How often a patch has given an object a name again while it was held.
    revivals: FxHashMap<Id, u32>,
    /// Those among them that nobody has looked up since.
    outdated: BTreeSet<Id>,
}

impl Holds {
    /// The caller has locked the object, or a directory that names it.
    pub fn take(&self, id: Id) {
        let mut counts = self.0.lock();
        *counts.by_id.entry(id).or_default() += 1;
        counts.outdated.remove(&id);
    }

    /// Notes that an object has no name. Returns whether nobody holds it either.
    pub fn orphan(&self, id: ObjectId) -> bool {
        let mut counts = self.0.lock();
        let is_held = counts.by_id.contains_key(&id.into());
        counts.orphans.extend(is_held.then(|| (id, Instant::now())));
        !is_held
    }

    /// Notes that an object that had no name has one again. To those who hold it, it is another.
    pub fn revive(&self, id: ObjectId) {
        let mut counts = self.0.lock();
        counts.orphans.remove(&id);
        let id = Id::from(id);
        if counts.by_id.contains_key(&id) {
            *counts.revivals.entry(id).or_default() += 1;
            counts.outdated.insert(id);
        }
    }

    pub fn revivals(&self, id: Id) -> u32 {
        self.0.lock().revivals.get(&id).copied().unwrap_or(0)
    }

    /// Whether all holds on one of these are from before it was revived.
    pub fn has_outdated(&self, ids: &[ObjectId]) -> bool {
        let counts = self.0.lock();
        ids.iter().any(|id| counts.outdated.contains(&Id::from(*id)))
    }

    /// Notes that an object has been ended.
    pub fn clear_orphan(&self, id: ObjectId) {
        self.0.lock().orphans.remove(&id);
    }

    /// Drops holds on an inode. Returns the object if that was the last hold on an orphan, which must now be reaped.
    pub fn release(&self, id: Id, count: u64) -> Option<ObjectId> {
        let mut counts = self.0.lock();
        let held = counts.by_id.get_mut(&id)?;
        *held = held.saturating_sub(count);
        if *held > 0 {
            return None;
        }
        counts.by_id.remove(&id);
        // An inode of a snapshot has a number that no object has.
        counts.orphans.get_key_value(&ObjectId(id.0)).map(|(&orphan, _)| orphan)
    }

    pub fn take_over(&self, closed: &Self) {
        let taken = std::mem::take(&mut *closed.0.lock());
        let mut counts = self.0.lock();
        *counts = Counts { orphans: std::mem::take(&mut counts.orphans), ..taken };
    }

    pub fn is_orphan(&self, id: ObjectId) -> bool {
        self.0.lock().orphans.contains_key(&id)
    }

    pub fn note_closed(&self, id: ObjectId) {
        self.0.lock().orphans.entry(id).and_modify(|at| *at = Instant::now());
    }

    /// When an orphan lost its name or was last closed.
    pub fn let_go_at(&self, id: ObjectId) -> Option<Instant> {
        self.0.lock().orphans.get(&id).copied()
    }

    pub fn has(&self, id: Id) -> bool {
        self.0.lock().by_id.contains_key(&id)
    }

    pub fn all(&self) -> Vec<Id> {
        self.0.lock().by_id.keys().copied().collect()
    }

    pub fn orphans(&self) -> Vec<ObjectId> {
        self.0.lock().orphans.keys().copied().collect()
    }

    /// The counts stay, for whoever takes over from a closed objects.
    pub fn release_orphans(&self) -> Vec<ObjectId> {
        std::mem::take(&mut self.0.lock().orphans).into_keys().collect()
    }
}
