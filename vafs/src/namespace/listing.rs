//! A directory in memory: the pages of its listing, and an index from name to page.

use crate::block::BLOCK_BYTES;
use crate::format::listing::{Entry, entries};
use crate::words::{Id, Kind, MAX_NAME_BYTES};
use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

/// The room that the longest entry takes.
const MAX_ENTRY_BYTES: usize = MAX_NAME_BYTES + 13;

#[derive(Default)]
pub struct Listing {
    pages: Vec<Vec<u8>>,
    /// A name's hash, and its page.
    index: BTreeSet<(u32, u32)>,
    /// The pages that any entry fits in.
    roomy: BTreeSet<usize>,
    hasher: RandomState,
}

impl Listing {
    pub fn parse(bytes: &[u8]) -> Self {
        let mut listing = Self::default();
        for (number, page) in bytes.chunks(BLOCK_BYTES).enumerate() {
            let mut len = 0;
            for (span, entry) in entries(page) {
                listing.index.insert((listing.hash(entry.name), number as u32));
                len = span.end;
            }
            listing.pages.push(page[..len].to_vec());
            listing.note_room(number);
        }
        listing
    }

    fn hash(&self, name: &[u8]) -> u32 {
        self.hasher.hash_one(name) as u32
    }

    fn note_room(&mut self, page: usize) {
        if self.pages[page].len() + MAX_ENTRY_BYTES <= BLOCK_BYTES {
            self.roomy.insert(page);
        } else {
            self.roomy.remove(&page);
        }
    }

    fn find(&self, name: &[u8]) -> Option<(usize, Entry<'_>)> {
        let hash = self.hash(name);
        self.index.range((hash, 0)..=(hash, u32::MAX)).find_map(|&(_, page)| {
            let mut entries = entries(&self.pages[page as usize]);
            Some((page as usize, entries.find(|(_, entry)| entry.name == name)?.1))
        })
    }

    pub fn get(&self, name: &[u8]) -> Option<(Id, Kind)> {
        self.find(name).map(|(_, entry)| (entry.id, entry.kind))
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// The page that holds a name, or would.
    pub fn page_for(&self, name: &[u8]) -> usize {
        self.find(name)
            .map(|found| found.0)
            .or(self.roomy.first().copied())
            .unwrap_or(self.pages.len())
    }

    /// Adds, redirects or removes a name. Returns the page that changed, and whether the name was there.
    pub fn set(&mut self, name: &[u8], target: Option<(Id, Kind)>) -> (usize, bool) {
        let (number, key) = (self.page_for(name), self.hash(name));
        self.pages.resize(self.pages.len().max(number + 1), Vec::new());
        let page = &self.pages[number];
        let old = entries(page)
            .find(|(_, entry)| entry.name == name)
            .map(|(span, entry)| (span, entry.tag));
        let was_there = old.is_some();
        let (span, tag) = old.unwrap_or_else(|| {
            let taken =
                entries(page).zip(1..).take_while(|((_, entry), tag)| entry.tag == *tag).last();
            taken.map_or((0..0, 1), |((span, _), tag)| (span.end..span.end, tag + 1))
        });
        let bytes = target.map(|(id, kind)| Entry { tag, id, kind, name }.encode());
        self.pages[number].splice(span, bytes.unwrap_or_default());
        if target.is_some() {
            self.index.insert((key, number as u32));
        } else if entries(&self.pages[number]).all(|(_, entry)| self.hash(entry.name) != key) {
            self.index.remove(&(key, number as u32));
        }
        self.note_room(number);
        (number, was_there)
    }

    pub fn page(&self, number: usize) -> &[u8] {
        &self.pages[number]
    }

    /// The entries after an offset, each with its own. Offsets up to 65,535 precede them all.
    pub fn after(&self, offset: u64) -> impl Iterator<Item = (u64, Entry<'_>)> {
        let pages = (1_u64..).zip(&self.pages).skip((offset >> 16).saturating_sub(1) as usize);
        let all = pages.flat_map(|(number, page)| {
            entries(page).map(move |(_, it)| (number << 16 | u64::from(it.tag), it))
        });
        all.skip_while(move |(own, _)| *own <= offset)
    }

    pub fn weight_bytes(&self) -> usize {
        self.pages.len() * BLOCK_BYTES + self.index.len() * 16
    }
}
