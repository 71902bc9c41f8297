//! The buffers in which replies are put together.

use crate::pages::huge_page;
use memmap2::MmapMut;
use parking_lot::Mutex;

/// The kernel is told to ask for no more at once.
pub const MAX_TRANSFER_BYTES: u32 = 1 << 20;

/// Shared by all threads, because the one that was used last is the likeliest in the CPU's cache.
static SPARE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

/// Lends a buffer for the longest transfer. It starts with arbitrary bytes.
pub fn with_buffer<T>(work: impl FnOnce(&mut [u8]) -> T) -> T {
    let spare = SPARE.lock().pop();
    let mut buffer = spare.unwrap_or_else(huge_page);
    let result = work(&mut buffer[..MAX_TRANSFER_BYTES as usize]);
    SPARE.lock().push(buffer);
    result
}
