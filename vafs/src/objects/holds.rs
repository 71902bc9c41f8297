//! Counts the holds on each inode. A hold is a caller's use of an object, as the kernel counts it. An object that loses
//! its last name while it is held is an *orphan*, and is deleted when its last hold is released.

use crate::types::{Id, ObjectId};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};
use threads::{Instant, Mutex};

#[derive(Default)]
pub struct Holds(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    by_id: FxHashMap<Id, u64>,
    /// The orphans that have not been deleted yet, each with the time when it lost its last name or was last closed.
    orphans: BTreeMap<ObjectId, Instant>,
    /// How often a patch (such as a rollback) has given each held orphan a name again.
    revivals: FxHashMap<Id, u32>,
    /// The revived objects that nobody has looked up since their revival.
    outdated: BTreeSet<Id>,
}

impl Holds {
    /// Adds a hold. The caller must have locked the object, or a directory that names it.
    pub fn take(&self, id: Id) {
        let mut counts = self.0.lock();
        *counts.by_id.entry(id).or_default() += 1;
        counts.outdated.remove(&id);
    }

    /// Notes that an object has lost its last name. Returns true if nobody holds it, so that it can be deleted now.
    pub fn orphan(&self, id: ObjectId) -> bool {
        let mut counts = self.0.lock();
        let is_held = counts.by_id.contains_key(&id.into());
        counts.orphans.extend(is_held.then(|| (id, Instant::now())));
        !is_held
    }

    /// Notes that a nameless object has a name again. Existing holders must treat it as a different object from now on.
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

    /// Whether any of these objects was revived while held, and has not been looked up since.
    pub fn has_outdated(&self, ids: &[ObjectId]) -> bool {
        let counts = self.0.lock();
        ids.iter().any(|id| counts.outdated.contains(&Id::from(*id)))
    }

    /// Stops tracking an object as an orphan.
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
        // An inode number in a snapshot is never a valid object id, so it matches no orphan.
        counts.orphans.get_key_value(&ObjectId(id.0)).map(|(&orphan, _)| orphan)
    }

    /// Takes over the holds from an earlier, closed instance of the same array, as a remount needs. Keeps this
    /// instance's own orphans.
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

    /// Returns all orphans and forgets them, for closing the array. The hold counts stay, for `take_over`.
    pub fn release_orphans(&self) -> Vec<ObjectId> {
        std::mem::take(&mut self.0.lock().orphans).into_keys().collect()
    }
}
