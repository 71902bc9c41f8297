//! A node of a tree. It has *items*, each a key and a value, followed by *links* to child nodes with higher keys.
//!
//! A node is searched directly in its encoded form, in its block or inode. An empty node is encoded as zero bytes.

use bytes::{Buf, BufMut};
use std::ops::Range;

const COUNTS_BYTES: usize = 4;
pub const LINK_BYTES: usize = 16;
const ITEM_BYTES: usize = 10;
/// The range of valid keys. No item has the key `u64::MAX`.
pub const ALL_KEYS: Range<u64> = 0..u64::MAX;

#[derive(Clone, Copy)]
pub struct Node<'a> {
    /// For each link, the child's first key and its address.
    links: &'a [[u8; LINK_BYTES]],
    /// For each item, its key and the offset in `values` at which its value ends.
    items: &'a [[u8; ITEM_BYTES]],
    values: &'a [u8],
}

fn key_of(mut entry: &[u8]) -> u64 {
    entry.get_u64_le()
}

fn end_of(item: &[u8; ITEM_BYTES]) -> usize {
    u16::from_le_bytes([item[8], item[9]]).into()
}

impl<'a> Node<'a> {
    const EMPTY: Self = Self { links: &[], items: &[], values: &[] };

    fn split(mut bytes: &'a [u8]) -> Option<Self> {
        let (links, items) = (bytes.try_get_u16_le().ok()?, bytes.try_get_u16_le().ok()?);
        let (links, rest) = bytes.split_at_checked(usize::from(links) * LINK_BYTES)?;
        let (items, values) = rest.split_at_checked(usize::from(items) * ITEM_BYTES)?;
        Some(Self { links: links.as_chunks().0, items: items.as_chunks().0, values })
    }

    pub fn is_sound(bytes: &[u8]) -> bool {
        let Some(node) = Node::split(bytes) else { return bytes.is_empty() };
        let keys =
            node.items.iter().map(|it| key_of(it)).chain(node.links.iter().map(|it| key_of(it)));
        keys.chain([ALL_KEYS.end]).is_sorted_by(|a, b| a < b)
            && node.items.iter().map(end_of).is_sorted()
            && node.items.last().map_or(0, end_of) == node.values.len()
    }

    /// Views `bytes` as a node. They must have passed `is_sound`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self::split(bytes).unwrap_or(Self::EMPTY)
    }

    pub fn items(self, keys: Range<u64>) -> impl Iterator<Item = (u64, &'a [u8])> {
        let index = |key| self.items.partition_point(|it| key_of(it) < key);
        (index(keys.start)..index(keys.end)).map(move |index| {
            let start = index.checked_sub(1).map_or(0, |before| end_of(&self.items[before]));
            (key_of(&self.items[index]), &self.values[start..end_of(&self.items[index])])
        })
    }

    /// The links to the children that cover any of `keys`, each as the child's key range and address. The ranges are
    /// clipped to `own`, the key range of this node.
    pub fn links(
        self,
        keys: Range<u64>,
        own: Range<u64>,
    ) -> impl Iterator<Item = (Range<u64>, u64)> {
        let first = self.links.partition_point(|it| key_of(it) <= keys.start).saturating_sub(1);
        let link = move |index: usize| {
            let end = self.links.get(index + 1).map_or(own.end, |next| key_of(next).min(own.end));
            (key_of(&self.links[index]).max(own.start)..end, key_of(&self.links[index][8..]))
        };
        (first..self.links.len())
            .map(link)
            .take_while(move |it| it.0.start < keys.end)
            .filter(|it| !it.0.is_empty())
    }

    /// An editable copy of this node. Drops whatever lies outside `own`, the node's key range. Such entries exist only
    /// if the device has lost a write.
    pub fn draft(self, own: Range<u64>) -> Draft<'a> {
        let links =
            self.links(own.clone(), own.clone()).map(|(keys, address)| (keys.start, address));
        Draft { links: links.collect(), items: self.items(own).collect() }
    }
}

/// A node that is being changed.
#[derive(Default)]
pub struct Draft<'a> {
    pub items: Vec<(u64, &'a [u8])>,
    pub links: Vec<(u64, u64)>,
}

impl<'a> Draft<'a> {
    pub fn set(&mut self, key: u64, value: Option<&'a [u8]>) {
        let index = self.items.partition_point(|it| it.0 < key);
        let count = usize::from(self.items.get(index).is_some_and(|it| it.0 == key));
        self.items.splice(index..index + count, value.map(|value| (key, value)));
    }

    fn len_bytes(&self) -> usize {
        let values: usize = self.items.iter().map(|it| it.1.len()).sum();
        COUNTS_BYTES + self.links.len() * LINK_BYTES + self.items.len() * ITEM_BYTES + values
    }

    pub fn encode(&self) -> Vec<u8> {
        if self.items.is_empty() && self.links.is_empty() {
            return Vec::new();
        }
        let mut out = Vec::with_capacity(self.len_bytes());
        out.put_u16_le(self.links.len() as u16);
        out.put_u16_le(self.items.len() as u16);
        for &(key, address) in &self.links {
            out.put_u64_le(key);
            out.put_u64_le(address);
        }
        let mut end = 0;
        for (key, value) in &self.items {
            end += value.len() as u16;
            out.put_u64_le(*key);
            out.put_u16_le(end);
        }
        self.items.iter().for_each(|it| out.put_slice(it.1));
        out
    }

    /// Splits the node at the highest bit in which its keys differ, repeatedly, until each piece fits in `room_bytes`.
    /// Returns the first piece, and the other pieces each with the key at which its range starts.
    pub fn pieces(mut self, room_bytes: usize) -> (Self, Vec<(u64, Self)>) {
        let keys = || self.items.iter().map(|it| it.0).chain(self.links.iter().map(|it| it.0));
        let (low, high) = (keys().next().unwrap_or(0), keys().next_back().unwrap_or(0));
        if self.len_bytes() <= room_bytes || low == high {
            return (self, Vec::new());
        }
        let bit = (low ^ high).ilog2();
        let mut border = high >> bit << bit;
        // The last link that starts below the border may also cover keys above it, so move the border up to the next
        // link.
        if self.links.first().is_some_and(|it| it.0 < border) {
            border = self.links[self.links.partition_point(|it| it.0 < border)].0;
        }
        let upper = Self {
            items: self.items.split_off(self.items.partition_point(|it| it.0 < border)),
            links: self.links.split_off(self.links.partition_point(|it| it.0 < border)),
        };
        let ((first, mut rest), (upper, more)) =
            (self.pieces(room_bytes), upper.pieces(room_bytes));
        rest.extend([(border, upper)].into_iter().chain(more));
        (first, rest)
    }
}
