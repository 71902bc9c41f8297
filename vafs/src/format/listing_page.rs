//! A page of a directory's listing: entries back to back in the order of their tags, then zeros.

use super::wire::{MAX_COUNTER, Reader, Writer};
use crate::types::{Kind, ObjectId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// Unique in the page and never 0. An entry never changes its page or tag, so together they serve as its `readdir`
    /// offset.
    pub tag: u16,
    /// Encoded with a fixed width, so that renaming another file over this name never has to move the entry.
    pub id: ObjectId,
    pub kind: Kind,
    pub name: &'a [u8],
}

impl Entry<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.number(self.tag).word(self.id.0).number(self.kind as u8).bytes(self.name);
        out.0
    }
}

/// The entries of a page, each with its byte range in the page.
pub fn entries(page: &[u8]) -> impl Iterator<Item = (std::ops::Range<usize>, Entry<'_>)> {
    let mut from = Reader(page);
    let next = move || {
        let start = page.len() - from.0.len();
        let tag = from.number().filter(|&tag| tag != 0)?;
        let id = ObjectId(from.word().filter(|&id| id <= MAX_COUNTER)?);
        let entry = Entry { tag, id, kind: from.kind()?, name: from.name()? };
        Some((start..page.len() - from.0.len(), entry))
    };
    std::iter::from_fn(next).fuse()
}
