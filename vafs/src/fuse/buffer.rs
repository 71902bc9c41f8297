//! The buffers in which replies are put together.

use crate::pages::huge_page;
use parking_lot::Mutex;

/// The kernel is told to ask for no more at once.
pub const MAX_TRANSFER_BYTES: u32 = 1 << 20;

/// Shared by all threads, because the one that was used last is the likeliest in the CPU's cache.
static SPARE: Mutex<Vec<&'static mut [u8]>> = Mutex::new(Vec::new());

/// Lends a buffer for the longest transfer. It starts with arbitrary bytes.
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
