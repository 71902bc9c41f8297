//! Orders a member's bulk reads, so that the disk's head moves in one direction instead of back and forth.
//!
//! A *sweep* serves all requests that were waiting when it began, in the order of their positions. Requests that arrive
//! meanwhile wait for the next sweep, so no reader can starve another.

use crate::types::ObjectId;
use std::collections::BTreeMap;
use threads::Mutex;

/// An object and a row in its subfile. This approximates the place on disk, because filesystems lay out files roughly
/// in the order of their creation, which is also the order of ids.
pub type Position = (ObjectId, u64);

pub struct Elevator<T>(Mutex<Sweeps<T>>);

/// The requests of the present sweep and of the next, each sorted by position and then by order of arrival.
struct Sweeps<T> {
    present: BTreeMap<(Position, u64), T>,
    next: BTreeMap<(Position, u64), T>,
    arrivals: u64,
}

impl<T> Elevator<T> {
    pub fn new() -> Self {
        Self(Mutex::new(Sweeps { present: BTreeMap::new(), next: BTreeMap::new(), arrivals: 0 }))
    }

    pub fn push(&self, position: Position, work: T) {
        let sweeps = &mut *self.0.lock();
        sweeps.arrivals += 1;
        sweeps.next.insert((position, sweeps.arrivals), work);
    }

    pub fn is_empty(&self) -> bool {
        let sweeps = self.0.lock();
        sweeps.present.is_empty() && sweeps.next.is_empty()
    }

    pub fn pop(&self) -> Option<T> {
        let sweeps = &mut *self.0.lock();
        if sweeps.present.is_empty() {
            std::mem::swap(&mut sweeps.present, &mut sweeps.next);
        }
        sweeps.present.pop_first().map(|(_, work)| work)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_goes_in_order_and_latecomers_wait_for_the_next() {
        let elevator = Elevator::new();
        for (id, row, name) in [(2, 0, "c"), (1, 9, "b"), (1, 3, "a"), (2, 0, "d")] {
            elevator.push((ObjectId(id), row), name);
        }
        assert_eq!(elevator.pop(), Some("a"));
        elevator.push((ObjectId(1), 4), "late");
        let rest: Vec<_> = std::iter::from_fn(|| elevator.pop()).collect();
        assert_eq!(rest, ["b", "c", "d", "late"]);
    }
}
