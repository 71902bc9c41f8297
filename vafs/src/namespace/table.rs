//! The objects in memory. There is at most one copy of each, and unused ones leave in LRU order.

use super::Volume;
use super::object::{Locked, Object, State};
use crate::words::Id;
use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// What an object takes before its header is loaded, with its place in the table.
const OBJECT_BYTES: usize = size_of::<Mutex<State>>() + 96;
/// How many objects that are in use one attempt to make room steps over.
const MAX_PASSED_OVER: usize = 8;

pub struct Objects {
    resident: Mutex<LruCache<Id, Object, FxBuildHasher>>,
    bytes: AtomicUsize,
    budget_bytes: usize,
    /// How often a member was caught with an old version of an object.
    corrections: Mutex<FxHashMap<Id, u64>>,
}

impl Objects {
    pub fn new(budget_bytes: usize) -> Self {
        let resident = Mutex::new(LruCache::unbounded_with_hasher(FxBuildHasher));
        Self { resident, bytes: AtomicUsize::new(0), budget_bytes, corrections: Mutex::default() }
    }

    pub fn get(&self, id: Id) -> Object {
        let (mut resident, mut evicted) = (self.resident.lock(), Vec::new());
        let make = || {
            self.bytes.fetch_add(OBJECT_BYTES, Relaxed);
            Arc::new(Mutex::new(State::unknown(id)))
        };
        let object = resident.get_or_insert(id, make).clone();
        let mut passed_over = 0;
        while self.bytes.load(Relaxed) > self.budget_bytes
            && passed_over < MAX_PASSED_OVER
            && let Some((id, oldest)) = resident.pop_lru()
        {
            // A batch holds on to its objects, so one that only the table holds has no changes.
            match Arc::try_unwrap(oldest).map(Mutex::into_inner) {
                Ok(state) => {
                    self.bytes.fetch_sub(OBJECT_BYTES + state.weight_bytes as usize, Relaxed);
                    evicted.push(state);
                }
                Err(in_use) => {
                    resident.put(id, in_use);
                    passed_over += 1;
                }
            }
        }
        drop(resident);
        object
    }

    pub fn reweigh(&self, state: &mut State, bytes: usize) {
        let bytes = bytes.try_into().unwrap_or(u32::MAX);
        let old = std::mem::replace(&mut state.weight_bytes, bytes);
        if old != bytes {
            self.bytes.fetch_add((bytes as usize).wrapping_sub(old as usize), Relaxed);
        }
    }

    pub fn note_correction(&self, id: Id) {
        *self.corrections.lock().entry(id).or_default() += 1;
    }
}

impl Volume {
    /// No object has this id or a higher one.
    pub fn unused_id(&self) -> u64 {
        self.next_id.load(Relaxed)
    }

    /// Locks an object without loading anything of it.
    pub fn lock_only(&self, id: Id) -> Locked<'_> {
        self.lock_object(&self.objects.get(id))
    }

    pub(super) fn lock_object(&self, object: &Object) -> Locked<'_> {
        Locked { volume: self, guard: object.lock_arc() }
    }

    /// Rises when what was said of an object turns out to have come from an old copy.
    pub fn generation(&self, id: Id) -> u64 {
        self.objects.corrections.lock().get(&id).copied().unwrap_or(0)
    }
}
