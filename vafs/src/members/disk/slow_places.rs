//! Remembers the rows that a member took a long time to read. A drive does nothing else while it retries a sector, so
//! these rows are not read again as long as the data can be had in another way.

use crate::types::ObjectId;
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;
use threads::Mutex;

const MAX_OBJECTS: usize = 4096;
/// A row that no subfile has. It stands for the object's directory in the plain tree.
const NAMES: Range<u64> = u64::MAX - 1..u64::MAX;

#[derive(Default)]
pub struct SlowPlaces(Mutex<BTreeMap<ObjectId, RangeSet<u64>>>);

impl SlowPlaces {
    pub(in crate::members) fn remember(&self, id: ObjectId, rows: Range<u64>) {
        let mut places = self.0.lock();
        if places.len() >= MAX_OBJECTS {
            places.pop_first();
        }
        places.entry(id).or_default().insert(rows);
    }

    /// Stops treating `rows` as slow. Call this when they are rewritten, or after a quick read of them.
    pub fn forget(&self, id: ObjectId, rows: Range<u64>) {
        let mut places = self.0.lock();
        if let Some(known) = places.get_mut(&id).filter(|_| !rows.is_empty()) {
            known.remove(rows);
            if known.is_empty() {
                places.remove(&id);
            }
        }
    }

    /// Remembers that the directory `id` in the plain tree was slow to access.
    pub fn remember_names(&self, id: ObjectId) {
        self.remember(id, NAMES);
    }

    /// Forgets all slow directories of the plain tree, so that they are tried again.
    pub fn forget_names(&self) {
        self.0.lock().retain(|_, known| {
            known.remove(NAMES);
            !known.is_empty()
        });
    }

    pub fn has_names(&self, id: ObjectId) -> bool {
        self.meeting(id, &NAMES).is_some()
    }

    pub fn has_any(&self, id: ObjectId) -> bool {
        self.0.lock().contains_key(&id)
    }

    pub(in crate::members) fn take(&self) -> Self {
        Self(Mutex::new(std::mem::take(&mut self.0.lock())))
    }

    /// All slow rows of an object, if any of them lies within `rows`.
    pub(in crate::members) fn meeting(
        &self,
        id: ObjectId,
        rows: &Range<u64>,
    ) -> Option<RangeSet<u64>> {
        self.0.lock().get(&id).filter(|known| known.overlaps(rows)).cloned()
    }
}
