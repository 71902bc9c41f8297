//! The blocks on which a drive has lately spent a long time and then given up.
//!
//! A drive does nothing else meanwhile, so a read that has another way to go does not try them again soon.

use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;
use threads::Instant;

const SLOW: Duration = Duration::from_millis(500);
/// A block is left alone for this many times as long as its read took.
const REST_FACTOR: u32 = 20;
const MAX_REMEMBERED: usize = 4096;

/// Each with the time at which it is worth another try.
#[derive(Default)]
pub struct SlowBlocks(Mutex<BTreeMap<u64, Instant>>);

impl SlowBlocks {
    pub fn note_failure(&self, address: u64, took: Duration) {
        let mut blocks = self.0.lock();
        blocks.retain(|_, retry_at| !retry_at.remaining().is_zero());
        if took >= SLOW && blocks.len() < MAX_REMEMBERED {
            blocks.insert(address, Instant::now() + took * REST_FACTOR);
        }
    }

    /// Follows a write or a good read.
    pub fn forget(&self, addresses: Range<u64>) {
        self.0.lock().extract_if(addresses, |_, _| true).for_each(drop);
    }

    pub fn has_any(&self, addresses: Range<u64>) -> bool {
        self.0.lock().range(addresses).any(|(_, retry_at)| !retry_at.remaining().is_zero())
    }
}
