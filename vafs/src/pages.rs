//! The memory of blocks: 4 KiB pages, aligned for direct I/O, cut from huge pages and recycled.
//!
//! The pool always hands out its lowest free page. So pages that are allocated together are mostly adjacent, and the
//! kernel transfers them to or from a disk as one piece.
//!
//! Reusing a page costs neither a page fault nor zeroing. So a huge page is returned to the system only after it has
//! been unused for a while.
//!
//! Single pages come and go through a *stash* for each core, which visits the pool only once for many pages.
#![allow(unsafe_code)]

use memmap2::MmapMut;
use parking_lot::Mutex;
use rustix::mm::{Advice, madvise};
use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};

pub const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const WORD_BITS: usize = u64::BITS as usize;
const WORDS_A_HUGE_PAGE: usize = HUGE_PAGE_BYTES / PAGE_BYTES / WORD_BITS;

static POOL: Mutex<PagePool> =
    Mutex::new(PagePool { pages: Vec::new(), free: Vec::new(), first_word: 0, ages: Vec::new() });

/// How many pages a stash takes from the pool at once, or gives back.
const STASHED_PAGES: usize = 64;
/// Cores beyond this number share stashes.
const STASHES: usize = 16;

static STASH: [Stash; STASHES] = [const { Stash(Mutex::new([Vec::new(), Vec::new()])) }; STASHES];

/// The pages to hand out, the lowest last, and those that have come back. Each stash has its own cache lines.
#[repr(align(128))]
struct Stash(Mutex<[Vec<Piece>; 2]>);

/// The memory of a page that is not in the pool.
#[derive(Default)]
struct Piece {
    bytes: &'static mut [u8],
    number: usize,
}

fn own_stash() -> &'static Mutex<[Vec<Piece>; 2]> {
    &STASH[rustix::thread::sched_getcpu() % STASHES].0
}

/// Maps 2 MiB and asks for a huge page, which the kernel pins and copies faster than small pages.
pub fn huge_page() -> MmapMut {
    let Ok(memory) = MmapMut::map_anon(HUGE_PAGE_BYTES) else {
        handle_alloc_error(Layout::new::<[u8; HUGE_PAGE_BYTES]>())
    };
    _ = memory.advise(memmap2::Advice::HugePage);
    memory
}

struct PagePool {
    /// All pages, by number. A page that is in use is an empty slice here.
    pages: Vec<&'static mut [u8]>,
    /// One bit for each page, set if the page is free.
    free: Vec<u64>,
    /// No word of `free` before this has a bit set.
    first_word: usize,
    /// For each huge page, how many trims in a row have found it free and unused.
    ages: Vec<u8>,
}

/// Returns to the system the huge pages that have been completely free for three calls in a row.
pub fn trim() {
    for Stash(stash) in &STASH {
        stash.lock().iter_mut().for_each(give_back);
    }
    let PagePool { pages, free, ages, .. } = &mut *POOL.lock();
    let huge_pages =
        pages.chunks_mut(HUGE_PAGE_BYTES / PAGE_BYTES).zip(free.chunks(WORDS_A_HUGE_PAGE));
    for ((pages, free), age) in huge_pages.zip(ages) {
        *age = if free.iter().all(|&word| word == u64::MAX) { age.saturating_add(1) } else { 0 };
        if *age == 3 {
            // SAFETY: these pages are one whole anonymous mapping and all are in the pool, which is
            // locked. They stay mapped and read as zeros, and a free page may hold any bytes.
            _ = unsafe {
                madvise(pages[0].as_mut_ptr().cast(), HUGE_PAGE_BYTES, Advice::LinuxDontNeed)
            };
        }
    }
}

fn give_back(pages: &mut Vec<Piece>) {
    let mut pool = POOL.lock();
    for Piece { bytes, number } in pages.drain(..) {
        let word = number / WORD_BITS;
        pool.pages[number] = bytes;
        pool.free[word] |= 1 << (number % WORD_BITS);
        pool.first_word = pool.first_word.min(word);
    }
}

impl PagePool {
    fn take(&mut self) -> Piece {
        while self.free.get(self.first_word) == Some(&0) {
            self.first_word += 1;
        }
        if self.first_word == self.free.len() {
            self.grow();
        }
        let word = &mut self.free[self.first_word];
        let number = self.first_word * WORD_BITS + word.trailing_zeros() as usize;
        *word &= *word - 1;
        self.ages[self.first_word / WORDS_A_HUGE_PAGE] = 0;
        Piece { bytes: std::mem::take(&mut self.pages[number]), number }
    }

    fn grow(&mut self) {
        self.pages.extend(Box::leak(Box::new(huge_page())).chunks_exact_mut(PAGE_BYTES));
        self.free.resize(self.pages.len() / WORD_BITS, u64::MAX);
        self.ages.push(0);
    }
}

/// A 4 KiB page from the pool, to which it returns when dropped. A new page holds arbitrary bytes.
pub struct Page(Piece);

impl Page {
    pub fn new() -> Self {
        let [fresh, _] = &mut *own_stash().lock();
        if fresh.is_empty() {
            let mut pool = POOL.lock();
            fresh.extend((0..STASHED_PAGES).map(|_| pool.take()));
            fresh.reverse();
        }
        Self(fresh.pop().expect("the stash has just been filled"))
    }

    /// Allocates the pages for one transfer together, so that they are likely to be adjacent.
    pub fn run(count: usize) -> Vec<Self> {
        if count == 1 {
            return vec![Self::new()];
        }
        let mut pool = POOL.lock();
        (0..count).map(|_| Self(pool.take())).collect()
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        let [_, returned] = &mut *own_stash().lock();
        returned.push(std::mem::take(&mut self.0));
        if returned.len() == STASHED_PAGES {
            give_back(returned);
        }
    }
}

impl Deref for Page {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        self.0.bytes
    }
}

impl DerefMut for Page {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_in_use_keep_their_bytes_while_others_are_recycled_and_given_back() {
        let mut pages = Page::run(3 * HUGE_PAGE_BYTES / PAGE_BYTES);
        for page in pages.iter_mut() {
            page.fill(7);
        }
        let kept = [pages.pop().unwrap(), pages.swap_remove(0)];
        drop(pages);
        for _ in 0..3 {
            trim();
        }
        let mut again = Page::run(3 * HUGE_PAGE_BYTES / PAGE_BYTES);
        for page in again.iter_mut() {
            page.fill(9);
        }
        assert!(kept.iter().all(|page| **page == [7; PAGE_BYTES]));
    }
}
