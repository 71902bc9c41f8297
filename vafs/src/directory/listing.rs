//! A directory's listing: its entries, stored in pages of one block each.
//!
//! Memory holds an index of the names and the most recently used pages, which are called *held*. Any other page is read
//! like a block of a file, so a lookup costs the same however large the directory is.

use super::name_index::NameIndex;
use crate::block::{BLOCK, BLOCK_BYTES};
use crate::error::Result;
use crate::format::listing_page::{Entry, entries};
use crate::stripe::{Contents, Subfiles};
use crate::types::{Attr, Kind, MAX_NAME_BYTES, ObjectId};
use smallvec::SmallVec;
use std::collections::{BTreeSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

/// The size of the longest possible entry.
const MAX_ENTRY_BYTES: usize = MAX_NAME_BYTES + 13;
/// How many pages stay in memory. This is far more than one operation prepares, so a prepared page is still held when
/// the operation changes it.
const MAX_HELD_PAGES: usize = 32;
/// How many pages are read at once: when building the index, and (at least) when listing entries.
const INDEXED_PAGES: usize = 256;
const LISTED_PAGES: usize = 4;

/// A directory entry that owns its name, and so does not borrow from a page.
#[derive(Clone)]
pub struct Child {
    pub name: OsString,
    pub id: ObjectId,
    pub kind: Kind,
    /// The entry's `readdir` offset. The low 16 bits are its tag, which identifies it within its page. The bits above
    /// are the page number, counted from 1.
    pub offset: u64,
}

/// Where a directory's pages come from.
pub struct ListingPages<'a> {
    contents: &'a mut Contents,
    subfiles: Subfiles<'a>,
    count: usize,
    /// The commit at which the pages are read.
    at: u64,
}

impl<'a> ListingPages<'a> {
    pub fn of(contents: &'a mut Contents, subfiles: Subfiles<'a>, attr: &Attr, at: u64) -> Self {
        // Limit the count by the blocks really stored, so that a bogus length cannot waste time and memory.
        let count = attr.size_bytes.div_ceil(BLOCK).min(attr.used_blocks + 1) as usize;
        Self { contents, subfiles, count, at }
    }

    /// Calls `visit` with each page from `first` on, until it returns false. Reads `run` pages at a time.
    fn visit(
        &mut self,
        first: usize,
        run: usize,
        mut visit: impl FnMut(usize, &[u8]) -> bool,
    ) -> Result<()> {
        let mut bytes = Vec::new();
        for start in (first..self.count).step_by(run) {
            bytes.resize(run.min(self.count - start) * BLOCK_BYTES, 0);
            self.contents.read(self.subfiles, self.at, start as u64 * BLOCK, &mut bytes)?;
            if !(start..).zip(bytes.chunks(BLOCK_BYTES)).all(|(number, page)| visit(number, page)) {
                break;
            }
        }
        Ok(())
    }

    /// Up to `most` entries that follow `offset`. Any offset up to 65,535 starts at the first entry.
    pub fn after(&mut self, offset: u64, most: usize) -> Result<Vec<Child>> {
        let first = (offset >> 16).saturating_sub(1) as usize;
        let mut children = Vec::new();
        self.visit(first, LISTED_PAGES.max(most.min(1 << 15) / 128), |number, page| {
            let child = |(_, it): (_, Entry<'_>)| Child {
                name: OsStr::from_bytes(it.name).to_owned(),
                id: it.id,
                kind: it.kind,
                offset: (number as u64 + 1) << 16 | u64::from(it.tag),
            };
            let later = entries(page).map(child).filter(|child| child.offset > offset);
            children.extend(later.take(most - children.len()));
            children.len() < most
        })?;
        Ok(children)
    }
}

#[derive(Default)]
pub struct Listing {
    index: NameIndex,
    /// The pages that have enough free bytes for the longest possible entry.
    roomy: BTreeSet<usize>,
    page_count: usize,
    /// The pages in memory, most recently used first. Each has its number, and its bytes without the padding.
    held: VecDeque<(usize, Vec<u8>)>,
}

impl Listing {
    pub fn read(pages: &mut ListingPages<'_>) -> Result<Self> {
        let mut listing = Self { page_count: pages.count, ..Self::default() };
        pages.visit(0, INDEXED_PAGES, |number, page| {
            for (_, entry) in entries(page) {
                listing.index.insert(entry.name, number);
            }
            listing.hold(number, page);
            listing.note_room(number);
            true
        })?;
        Ok(listing)
    }

    fn hold(&mut self, number: usize, page: &[u8]) {
        let len = entries(page).last().map_or(0, |(span, _)| span.end);
        self.held.truncate(MAX_HELD_PAGES - 1);
        self.held.push_front((number, page[..len].to_vec()));
    }

    /// Moves a page to the front of `held`. Returns false if the page is not held.
    fn promote(&mut self, number: usize) -> bool {
        let index = self.held.iter().position(|page| page.0 == number);
        let Some(page) = index.and_then(|index| self.held.remove(index)) else { return false };
        self.held.push_front(page);
        true
    }

    /// Puts a page at the front of `held`, reading it if necessary. A page past the end of the listing is empty.
    fn fetch(&mut self, pages: &mut ListingPages<'_>, number: usize) -> Result<()> {
        if self.promote(number) {
            return Ok(());
        }
        let mut page = [0; BLOCK_BYTES];
        if number < self.page_count {
            pages.contents.read(pages.subfiles, pages.at, number as u64 * BLOCK, &mut page)?;
        }
        self.hold(number, &page);
        Ok(())
    }

    /// Updates `roomy` for page `number`, which must be at the front of `held`. Call this after reading or changing it.
    fn note_room(&mut self, number: usize) {
        if self.held[0].1.len() + MAX_ENTRY_BYTES <= BLOCK_BYTES {
            self.roomy.insert(number);
        } else {
            self.roomy.remove(&number);
        }
    }

    /// Looks for a name in the held pages only. Returns its page number, and the object that it leads to.
    fn find_held(&self, name: &[u8]) -> Option<(usize, ObjectId, Kind)> {
        self.index.pages(name).find_map(|number| {
            let (_, page) = self.held.iter().find(|page| page.0 == number)?;
            let (_, entry) = entries(page).find(|(_, entry)| entry.name == name)?;
            Some((number, entry.id, entry.kind))
        })
    }

    /// The page that holds a name, or the page to which the name would be added. Every page that the index gives for
    /// the name must be held.
    fn page_for(&self, name: &[u8]) -> usize {
        let found = self.find_held(name).map(|found| found.0);
        found.or(self.roomy.first().copied()).unwrap_or(self.page_count)
    }

    /// Adds, redirects or removes a name. `Directory::prepare` must have been called for it. Returns the number and the
    /// bytes of the page that changed, and whether the name existed before.
    pub fn set(&mut self, name: &[u8], target: Option<(ObjectId, Kind)>) -> (usize, &[u8], bool) {
        let number = self.page_for(name);
        assert!(self.promote(number), "the page of a name that was prepared for is held");
        let page = &mut self.held[0].1;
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
        page.splice(span, bytes.unwrap_or_default());
        match (was_there, target) {
            (false, Some(_)) => self.index.insert(name, number),
            (true, None) => self.index.remove(name, number),
            _ => {}
        }
        self.page_count = self.page_count.max(number + 1);
        self.note_room(number);
        (number, &self.held[0].1, was_there)
    }

    pub fn weight_bytes(&self) -> usize {
        self.held.len() * BLOCK_BYTES + self.index.weight_bytes() + self.roomy.len() * 16
    }
}

/// A listing with the means to read its pages.
pub struct Directory<'a> {
    listing: &'a mut Listing,
    pages: ListingPages<'a>,
}

impl<'a> Directory<'a> {
    pub fn new(listing: &'a mut Listing, pages: ListingPages<'a>) -> Self {
        Self { listing, pages }
    }

    pub fn get(&mut self, name: &[u8]) -> Result<Option<(ObjectId, Kind)>> {
        let numbers: SmallVec<[usize; 2]> = self.listing.index.pages(name).collect();
        for number in numbers {
            self.listing.fetch(&mut self.pages, number)?;
        }
        Ok(self.listing.find_held(name).map(|(_, id, kind)| (id, kind)))
    }

    pub fn is_empty(&self) -> bool {
        self.listing.index.is_empty()
    }

    /// Loads the page that holds a name, or to which it would be added, so that `Listing::set` needs no I/O. Returns
    /// the page's number.
    pub fn prepare(&mut self, name: &[u8]) -> Result<usize> {
        self.get(name)?;
        let number = self.listing.page_for(name);
        self.listing.fetch(&mut self.pages, number).map(|()| number)
    }
}
