//! The objects in memory. There is at most one copy of each, and unused ones leave in LRU order.
//!
//! A *heavy* object, such as a directory with millions of entries, would evict all other objects and then be evicted
//! itself by the next one. So heavy objects have a separate budget, and the most recently used of them stays however
//! much memory it takes. An object's *weight* is the memory that its loaded header and contents take.

use super::state::{Object, ObjectState};
use crate::types::ObjectId;
use lru::LruCache;
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use threads::{ArcMutexGuard, Mutex};

/// The memory that an object takes before its header is loaded, including its cache entry.
const OBJECT_BYTES: usize = size_of::<ObjectState>() + 104;
/// How many objects that are in use one round of eviction skips before it gives up.
const MAX_PASSED_OVER: usize = 8;
const MIN_HEAVY_BYTES: usize = 64 << 10;
/// The budget for heavy objects, as a multiple of the budget for the others. This memory is borrowed from the cache of
/// clean blocks.
const HEAVY_BUDGETS: usize = 2;

pub struct ObjectCache {
    resident: Mutex<LruCache<ObjectId, Object, FxBuildHasher>>,
    bytes: AtomicUsize,
    budget_bytes: usize,
    heavy: Mutex<Heavy>,
    /// For each object, how often its state in memory turned out to come from an outdated copy or a stand-in.
    corrections: Mutex<FxHashMap<ObjectId, u64>>,
}

/// The heavy objects. The references held here keep `get` from evicting them.
struct Heavy {
    /// Each object with its weight in bytes.
    objects: LruCache<ObjectId, (Object, usize), FxBuildHasher>,
    bytes: usize,
}

impl ObjectCache {
    pub fn new(budget_bytes: usize) -> Self {
        let resident = Mutex::new(LruCache::unbounded_with_hasher(FxBuildHasher));
        let heavy =
            Mutex::new(Heavy { objects: LruCache::unbounded_with_hasher(FxBuildHasher), bytes: 0 });
        Self {
            resident,
            heavy,
            bytes: AtomicUsize::new(0),
            budget_bytes,
            corrections: Mutex::default(),
        }
    }

    pub fn get(&self, id: ObjectId) -> Object {
        let mut resident = self.resident.lock();
        let mut evicted = Vec::new();
        let make = || {
            self.bytes.fetch_add(OBJECT_BYTES, Relaxed);
            Object::new(ObjectState::unknown(id).into())
        };
        let object = resident.get_or_insert(id, make).clone();
        let mut passed_over = 0;
        while self.bytes.load(Relaxed) > self.budget_bytes
            && passed_over < MAX_PASSED_OVER
            && let Some((id, oldest)) = resident.pop_lru()
        {
            // A batch keeps a reference to its objects, so an object that only the cache refers to has no unsealed
            // changes.
            match Arc::try_unwrap(oldest).map(|mutex| mutex.into_inner()) {
                Ok(state) => {
                    self.bytes
                        .fetch_sub(OBJECT_BYTES + self.light_part(state.weight_bytes), Relaxed);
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

    fn is_heavy(&self, weight_bytes: u32) -> bool {
        weight_bytes as usize > (self.budget_bytes / 16).max(MIN_HEAVY_BYTES)
    }

    /// What an object of this weight adds to `bytes`.
    fn light_part(&self, weight_bytes: u32) -> usize {
        if self.is_heavy(weight_bytes) { 0 } else { weight_bytes as usize }
    }

    /// Sets an object's weight to `bytes`, and evicts heavy objects if they exceed their budget. If this object is or
    /// was heavy, returns the total weight of the heavy objects.
    pub fn reweigh(&self, guard: &mut ArcMutexGuard<ObjectState>, bytes: usize) -> Option<usize> {
        let new = bytes.try_into().unwrap_or(u32::MAX);
        let old = std::mem::replace(&mut guard.weight_bytes, new);
        if old != new {
            self.bytes.fetch_add(self.light_part(new).wrapping_sub(self.light_part(old)), Relaxed);
        }
        if !self.is_heavy(old) && !self.is_heavy(new) {
            return None;
        }
        let mut heavy = self.heavy.lock();
        let mut unheld = Vec::new();
        heavy.bytes -= heavy.objects.pop(&guard.id()).map_or(0, |(_, bytes)| bytes);
        if self.is_heavy(new) {
            heavy.objects.put(guard.id(), (ArcMutexGuard::mutex(guard).clone(), bytes));
            heavy.bytes += bytes;
        }
        while heavy.bytes > self.budget_bytes * HEAVY_BUDGETS
            && heavy.objects.len() > 1
            && let Some((id, (_, bytes))) = heavy.objects.pop_lru()
        {
            heavy.bytes -= bytes;
            unheld.push(id);
        }
        let heavy_bytes = heavy.bytes;
        drop(heavy);
        for id in unheld {
            self.evict(id);
        }
        Some(heavy_bytes)
    }

    /// Evicts an object unless it is in use. An object that stays is weighed again when it is unlocked.
    fn evict(&self, id: ObjectId) {
        let mut resident = self.resident.lock();
        match resident.pop(&id).map(Arc::try_unwrap) {
            Some(Ok(state)) => {
                drop(resident);
                let light_bytes = self.light_part(state.into_inner().weight_bytes);
                self.bytes.fetch_sub(OBJECT_BYTES + light_bytes, Relaxed);
            }
            Some(Err(in_use)) => _ = resident.put(id, in_use),
            None => {}
        }
    }

    pub fn corrections(&self, id: ObjectId) -> u64 {
        self.corrections.lock().get(&id).copied().unwrap_or(0)
    }

    pub fn note_correction(&self, id: ObjectId) {
        *self.corrections.lock().entry(id).or_default() += 1;
    }
}
