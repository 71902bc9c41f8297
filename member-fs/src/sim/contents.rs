//! The bytes and length of one simulated file. It keeps the written state, the durable state, and the unsynced changes
//! that lead from the durable to the written.
//!
//! The written state is what the host's cache shows. After rot or a failed write-back, the cache may show bytes that
//! will never reach the disk.

use super::luck::Luck;
use crate::Caching;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

pub(super) const PAGE_BYTES: u64 = 4096;
const SECTOR_BYTES: usize = 512;

type Page = Arc<[u8; PAGE_BYTES as usize]>;

static ZEROS: LazyLock<Page> = LazyLock::new(|| Arc::new([0; _]));

#[derive(Clone)]
enum Change {
    Page(u64, Page),
    Punch(Range<u64>),
    Grow(u64),
    SetLen(u64),
}

#[derive(Clone, Default)]
struct Image {
    pages: BTreeMap<u64, Page>,
    len_bytes: u64,
}

impl Image {
    fn apply(&mut self, change: Change) {
        match change {
            Change::Page(number, page) => drop(self.pages.insert(number, page)),
            Change::Punch(numbers) => self.pages.extract_if(numbers, |_, _| true).for_each(drop),
            Change::Grow(len_bytes) => self.len_bytes = self.len_bytes.max(len_bytes),
            Change::SetLen(len_bytes) => {
                self.len_bytes = len_bytes;
                self.pages.split_off(&len_bytes.div_ceil(PAGE_BYTES));
                if let Some(last) = self.pages.get_mut(&(len_bytes / PAGE_BYTES)) {
                    Arc::make_mut(last)[(len_bytes % PAGE_BYTES) as usize..].fill(0);
                }
            }
        }
    }

    fn page(&self, number: u64) -> &Page {
        self.pages.get(&number).unwrap_or(&ZEROS)
    }
}

/// Why a cached page that counts as clean differs from the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stale {
    Rot,
    /// Writing the page back has failed. As on ext4, writing it again through the cache does not reach the disk either.
    FailedWriteback,
}

#[derive(Clone, Default)]
pub(super) struct Contents {
    stale: BTreeMap<u64, Stale>,
    written: Image,
    durable: Image,
    unsynced: Vec<Change>,
}

/// The numbers of the pages that a run of bytes touches.
fn pages_of(offset_bytes: u64, len_bytes: u64) -> Range<u64> {
    match len_bytes {
        0 => 0..0,
        _ => offset_bytes / PAGE_BYTES..(offset_bytes + len_bytes).div_ceil(PAGE_BYTES),
    }
}

/// Splits a byte range at page boundaries. Yields each page's number, the piece's range within that page, and the
/// piece's range within the caller's buffer.
fn pieces(
    offset_bytes: u64,
    len: usize,
) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    pages_of(offset_bytes, len as u64).map(move |number| {
        let base = number * PAGE_BYTES;
        let start = base.max(offset_bytes);
        let end = (base + PAGE_BYTES).min(offset_bytes + len as u64);
        let from = |origin: u64| (start - origin) as usize..(end - origin) as usize;
        (number, from(base), from(offset_bytes))
    })
}

impl Contents {
    pub fn len_bytes(&self) -> u64 {
        self.written.len_bytes
    }

    /// The pages that take up space.
    pub fn stored_pages(&self) -> impl ExactSizeIterator<Item = u64> {
        self.written.pages.keys().copied()
    }

    pub fn unsynced_pages(&self) -> impl Iterator<Item = u64> {
        self.unsynced.iter().filter_map(|change| {
            if let Change::Page(number, _) = change { Some(*number) } else { None }
        })
    }

    /// How many more pages it takes to store a run of bytes.
    pub fn pages_needed(&self, offset_bytes: u64, len_bytes: u64) -> u64 {
        let pages = pages_of(offset_bytes, len_bytes);
        pages.end - pages.start - self.written.pages.range(pages).count() as u64
    }

    pub fn read(&self, offset_bytes: u64, buffer: &mut [u8], caching: Caching) -> usize {
        let len = self.len_bytes().saturating_sub(offset_bytes).min(buffer.len() as u64) as usize;
        for (number, in_page, in_buffer) in pieces(offset_bytes, len) {
            let is_past_cache = caching == Caching::Bypass && self.stale.contains_key(&number);
            let image = if is_past_cache { &self.durable } else { &self.written };
            buffer[in_buffer].copy_from_slice(&image.page(number)[in_page]);
        }
        len
    }

    pub fn write(&mut self, offset_bytes: u64, bytes: &[u8], caching: Caching) {
        for (number, in_page, in_bytes) in pieces(offset_bytes, bytes.len()) {
            let page = Page::try_from(Arc::<[u8]>::from(&bytes[in_bytes.clone()]));
            let page = page.unwrap_or_else(|part| {
                let mut page = self.written.page(number).clone();
                Arc::make_mut(&mut page)[in_page].copy_from_slice(&part);
                page
            });
            if caching == Caching::Keep && self.stale.get(&number) == Some(&Stale::FailedWriteback)
            {
                self.written.apply(Change::Page(number, page));
            } else {
                self.change(Change::Page(number, page));
            }
            self.grow(offset_bytes + in_bytes.end as u64);
        }
    }

    pub fn set_len(&mut self, len_bytes: u64) {
        self.change(Change::SetLen(len_bytes));
    }

    pub fn punch(&mut self, offset_bytes: u64, len_bytes: u64) {
        let (first, end) = (offset_bytes.div_ceil(PAGE_BYTES), offset_bytes + len_bytes);
        self.change(Change::Punch(first..first.max(end / PAGE_BYTES)));
    }

    pub fn allocate(&mut self, offset_bytes: u64, len_bytes: u64) {
        for number in pages_of(offset_bytes, len_bytes) {
            if !self.written.pages.contains_key(&number) {
                self.change(Change::Page(number, ZEROS.clone()));
            }
        }
        self.grow(offset_bytes + len_bytes);
    }

    /// Inverts one stored byte on the platter. The cache still has it right.
    pub fn flip(&mut self, offset_bytes: u64) {
        self.sync();
        let number = offset_bytes / PAGE_BYTES;
        if let Some(page) = self.durable.pages.get_mut(&number) {
            Arc::make_mut(page)[(offset_bytes % PAGE_BYTES) as usize] ^= 0xff;
            self.stale.entry(number).or_insert(Stale::Rot);
        }
    }

    pub fn drop_cache(&mut self) {
        for number in std::mem::take(&mut self.stale).into_keys() {
            self.written.pages.insert(number, self.durable.page(number).clone());
        }
    }

    /// Simulates a failed sync: no page reaches the disk, yet all count as clean afterwards.
    pub fn fail_writeback(&mut self) {
        for change in std::mem::take(&mut self.unsynced) {
            match change {
                Change::Page(number, _) if self.written.pages.contains_key(&number) => {
                    self.stale.insert(number, Stale::FailedWriteback);
                }
                Change::Page(..) => {}
                change => self.durable.apply(change),
            }
        }
    }

    pub fn sync(&mut self) {
        self.unsynced.drain(..).for_each(|change| self.durable.apply(change));
    }

    /// Keeps some of the unsynced changes, some pages only in part, and forgets the others.
    pub fn crash(&mut self, luck: &mut Luck) {
        self.drop_cache();
        if self.unsynced.is_empty() {
            return;
        }
        let odds = luck.odds();
        for mut change in self.unsynced.drain(..) {
            if luck.survives(odds) {
                self.durable.apply(change);
            } else if let Change::Page(number, page) = &mut change
                && luck.tears(odds)
            {
                let old = self.durable.page(*number).chunks(SECTOR_BYTES);
                let sectors = Arc::make_mut(page).chunks_mut(SECTOR_BYTES).zip(old);
                sectors.filter(|_| luck.toss()).for_each(|(new, old)| new.copy_from_slice(old));
                self.durable.apply(change);
            }
        }
        self.durable.apply(Change::SetLen(self.durable.len_bytes));
        self.written = self.durable.clone();
    }

    fn grow(&mut self, len_bytes: u64) {
        if len_bytes > self.len_bytes() {
            self.change(Change::Grow(len_bytes));
        }
    }

    fn change(&mut self, change: Change) {
        let replaced = match &change {
            Change::Page(number, _) => *number..number + 1,
            Change::Punch(numbers) => numbers.clone(),
            Change::Grow(_) => 0..0,
            Change::SetLen(len_bytes) => len_bytes.div_ceil(PAGE_BYTES)..u64::MAX,
        };
        self.stale.extract_if(replaced, |_, _| true).for_each(drop);
        self.written.apply(change.clone());
        self.unsynced.push(change);
    }
}
