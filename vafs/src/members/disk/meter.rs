//! A member's counters. They outlive its `Disk`, which is made anew each time the member comes back.

use super::slow_places::SlowPlaces;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// The I/O and error counts of one member, and its known slow places.
#[derive(Default)]
pub struct Meter {
    pub(in crate::members) calls: AtomicU64,
    pub(in crate::members) read_bytes: AtomicU64,
    pub(in crate::members) written_bytes: AtomicU64,
    pub(in crate::members) checksum_errors: AtomicU64,
    pub(in crate::members) io_errors: AtomicU64,
    /// How often the member's filesystem has refused a name in the plain tree.
    pub(in crate::members) refused_names: AtomicU64,
    pub(in crate::members) slow_places: SlowPlaces,
    /// Whether the member was once failed for not answering a write, and then answered after all. Such a member is slow
    /// rather than dead, and gets a longer deadline.
    pub(in crate::members) has_come_round: AtomicBool,
}

impl Meter {
    pub fn calls(&self) -> u64 {
        self.calls.load(Relaxed)
    }

    pub fn read_bytes(&self) -> u64 {
        self.read_bytes.load(Relaxed)
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Relaxed)
    }

    pub fn checksum_errors(&self) -> u64 {
        self.checksum_errors.load(Relaxed)
    }

    pub fn add_checksum_errors(&self, count: u64) {
        self.checksum_errors.fetch_add(count, Relaxed);
    }

    pub fn io_errors(&self) -> u64 {
        self.io_errors.load(Relaxed)
    }

    pub fn refused_names(&self) -> u64 {
        self.refused_names.load(Relaxed)
    }

    /// Counts a name that the member's filesystem refused. Returns whether it is the first.
    pub fn add_refused_name(&self) -> bool {
        self.refused_names.fetch_add(1, Relaxed) == 0
    }

    pub fn slow_places(&self) -> &SlowPlaces {
        &self.slow_places
    }

    /// Forgets the faults of the member's former disk.
    pub(in crate::members) fn reset_faults(&self) {
        self.checksum_errors.store(0, Relaxed);
        self.io_errors.store(0, Relaxed);
        self.refused_names.store(0, Relaxed);
        self.has_come_round.store(false, Relaxed);
        self.slow_places.take();
    }
}
