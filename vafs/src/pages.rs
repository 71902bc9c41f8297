//! The memory of blocks: 4 KiB pages, aligned for direct I/O, cut from huge pages and recycled.
//!
//! The lowest free page is always the next. So pages that are taken together mostly lie side by
//! side, and the kernel moves them to or from a disk as one piece.
//!
//! None is given back to the system: a recycled one costs neither a fault nor zeroing, and the
//! cache budget bounds how many there are.

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;
use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};

pub const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const WORD_BITS: usize = u64::BITS as usize;

static POOL: Mutex<Pool> = Mutex::new(Pool { pages: Vec::new(), free: Vec::new(), first_word: 0 });

/// Memory that the kernel pins and copies faster than small pages.
pub fn huge_page() -> MmapMut {
    let Ok(memory) = MmapMut::map_anon(HUGE_PAGE_BYTES) else {
        handle_alloc_error(Layout::new::<[u8; HUGE_PAGE_BYTES]>())
    };
    _ = memory.advise(Advice::HugePage);
    memory
}

struct Pool {
    /// By number. One that is in use is an empty slice here.
    pages: Vec<&'static mut [u8]>,
    /// A bit for each page.
    free: Vec<u64>,
    /// No word of `free` before this has a bit set.
    first_word: usize,
}

impl Pool {
    fn take(&mut self) -> Page {
        while self.free.get(self.first_word) == Some(&0) {
            self.first_word += 1;
        }
        if self.first_word == self.free.len() {
            self.grow();
        }
        let word = &mut self.free[self.first_word];
        let number = self.first_word * WORD_BITS + word.trailing_zeros() as usize;
        *word &= *word - 1;
        Page { bytes: std::mem::take(&mut self.pages[number]), number }
    }

    fn grow(&mut self) {
        self.pages.extend(Box::leak(Box::new(huge_page())).chunks_exact_mut(PAGE_BYTES));
        self.free.resize(self.pages.len() / WORD_BITS, u64::MAX);
    }
}

/// A page that starts with arbitrary bytes.
pub struct Page {
    bytes: &'static mut [u8],
    number: usize,
}

impl Page {
    pub fn new() -> Self {
        POOL.lock().take()
    }

    /// Pages for one transfer.
    pub fn run(count: usize) -> Vec<Self> {
        let mut pool = POOL.lock();
        (0..count).map(|_| pool.take()).collect()
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        let (mut pool, word) = (POOL.lock(), self.number / WORD_BITS);
        pool.pages[self.number] = std::mem::take(&mut self.bytes);
        pool.free[word] |= 1 << (self.number % WORD_BITS);
        pool.first_word = pool.first_word.min(word);
    }
}

impl Deref for Page {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        self.bytes
    }
}

impl DerefMut for Page {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.bytes
    }
}
