//! A pool of buffers for the data of reads and copies.

use crate::pages::huge_page;
use parking_lot::Mutex;

/// The longest read or write that the kernel is allowed to send in one request.
pub const MAX_TRANSFER_BYTES: u32 = 1 << 20;

/// The free buffers. All threads share one stack, because the most recently used buffer is the most likely to be in the
/// CPU's cache.
static SPARE: Mutex<Vec<&'static mut [u8]>> = Mutex::new(Vec::new());

/// Calls `work` with a buffer of `MAX_TRANSFER_BYTES`. The buffer is not cleared, so it starts with arbitrary bytes.
pub fn with_buffer<T>(work: impl FnOnce(&mut [u8]) -> T) -> T {
    let buffer = take();
    let result = work(buffer);
    SPARE.lock().push(buffer);
    result
}

fn take() -> &'static mut [u8] {
    let mut spare = SPARE.lock();
    loop {
        match spare.pop() {
            Some(buffer) => return buffer,
            None => spare.extend(
                Box::leak(Box::new(huge_page())).chunks_exact_mut(MAX_TRANSFER_BYTES as usize),
            ),
        }
    }
}
