//! Remembers the blocks on which a drive has recently spent a long time before failing the read.
//!
//! A drive does nothing else while it retries a sector, so for a while such blocks are treated as unreadable without
//! asking the drive.

use crate::Reading;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use threads::Instant;

const SLOW: Duration = Duration::from_millis(500);
/// A block is left alone for this many times as long as its read took.
const REST_FACTOR: u32 = 20;
const MAX_REMEMBERED: usize = 4096;

#[derive(Default)]
pub struct SlowBlocks {
    /// For each slow block's address, the time at which it is worth another try.
    blocks: Mutex<BTreeMap<u64, Instant>>,
    reads_under_way: AtomicUsize,
    slow_reads_ended: AtomicU64,
    unreadable_blocks: AtomicU64,
}

impl SlowBlocks {
    pub fn time_read<T>(&self, read: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        self.reads_under_way.fetch_add(1, Relaxed);
        let result = read();
        self.slow_reads_ended.fetch_add(u64::from(began.elapsed() >= SLOW), Relaxed);
        self.reads_under_way.fetch_sub(1, Relaxed);
        result
    }

    pub fn count_unreadable(&self) {
        self.unreadable_blocks.fetch_add(1, Relaxed);
    }

    pub fn reading(&self) -> Reading {
        Reading {
            unreadable_blocks: self.unreadable_blocks.load(Relaxed),
            is_under_way: self.reads_under_way.load(Relaxed) > 0,
            slow_reads: self.slow_reads_ended.load(Relaxed),
        }
    }
    pub fn note_failure(&self, address: u64, took: Duration) {
        let mut blocks = self.blocks.lock();
        blocks.retain(|_, retry_at| !retry_at.remaining().is_zero());
        if took >= SLOW && blocks.len() < MAX_REMEMBERED {
            blocks.insert(address, Instant::now() + took * REST_FACTOR);
        }
    }

    /// Forgets that these blocks were slow. Call this when they are written or have been read successfully.
    pub fn forget(&self, addresses: Range<u64>) {
        self.blocks.lock().extract_if(addresses, |_, _| true).for_each(drop);
    }

    pub fn has_any(&self, addresses: Range<u64>) -> bool {
        self.blocks.lock().range(addresses).any(|(_, retry_at)| !retry_at.remaining().is_zero())
    }
}
