//! Notices a program that goes from file to file in the order in which they were made, as most do
//! that walk a tree, and loads the next headers ahead of it.

use super::prefetcher::{Prefetcher, THREADS};
use crate::types::Id;
use threads::Mutex;

/// How many objects are loaded ahead, after so many were used that lie at most so far apart.
const OBJECTS_AHEAD: u64 = 64;
const MIN_RUN: u64 = 4;
const MAX_ID_STEP: u64 = 8;

#[derive(Default)]
pub struct HeaderAhead(Mutex<Trail>);

#[derive(Default)]
struct Trail {
    last_id: u64,
    /// How many objects led up to the last.
    run: u64,
    /// The first that has not been asked for.
    ahead_id: u64,
}

impl HeaderAhead {
    /// Notes that an object is about to be opened or removed.
    pub fn follow(&self, prefetcher: &Prefetcher, Id(id): Id) {
        let mut trail = self.0.lock();
        match id.wrapping_sub(std::mem::replace(&mut trail.last_id, id)) {
            0 => {}
            1..=MAX_ID_STEP => trail.run += 1,
            _ => (trail.run, trail.ahead_id) = (0, 0),
        }
        let first = trail.ahead_id.max(id.saturating_add(1));
        let end = first.saturating_add((trail.run * 4).min(OBJECTS_AHEAD));
        let ids = first..end.min(prefetcher.array().unused_id());
        let is_due = trail.run >= MIN_RUN && !ids.is_empty() && first - id <= OBJECTS_AHEAD;
        if is_due && prefetcher.count() < THREADS {
            trail.ahead_id = ids.end;
            prefetcher
                .launch(None, |array| array.prefetch_headers(&ids.map(Id).collect::<Vec<_>>()));
        }
    }
}
