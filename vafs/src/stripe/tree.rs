//! The index of a striped object: a radix tree from segment number to pointer, and the allocation
//! of rows in its subfiles.

use super::Subfiles;
use crate::error::Result;
use crate::format::change::Change;
use crate::format::header::{MAX_FREE_EXTENTS, Root};
use crate::format::node::{Pointer, encode_index};
use crate::words::Slots;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;
use std::ops::Range;

/// How far past its end a subfile grows to get round rows that are being freed.
const MAX_DETOUR_ROWS: u64 = 1 << 18;

/// A node: its level, with segments at 0, and its number on that level.
pub type Address = (u8, u64);

pub struct Tree {
    pub root: Root,
    fanout: u64,
    nodes: FxHashMap<Address, Vec<Option<Pointer>>>,
    dirty: BTreeSet<Address>,
}

impl Tree {
    pub fn new(root: Root, fanout: usize) -> Self {
        Self { root, fanout: fanout as u64, nodes: FxHashMap::default(), dirty: BTreeSet::new() }
    }

    /// How many segments a node of this level covers.
    fn reach(&self, level: u8) -> u64 {
        self.fanout.saturating_pow(level.into())
    }

    fn parent(&self, (level, number): Address) -> (Address, usize) {
        ((level + 1, number / self.fanout), (number % self.fanout) as usize)
    }

    /// The pointer to a node whose ancestors are loaded.
    pub fn get(&self, address: Address) -> Option<Pointer> {
        if address.0 >= self.root.height {
            return self.root.pointer.filter(|_| address == (self.root.height, 0));
        }
        let (parent, child) = self.parent(address);
        *self.nodes.get(&parent)?.get(child)?
    }

    fn load(&mut self, subfiles: Subfiles<'_>, address: Address) -> Result<()> {
        if !self.nodes.contains_key(&address)
            && let Some(pointer) = self.get(address)
        {
            self.nodes.insert(address, subfiles.read_node(pointer, |copies| copies.index())?);
        }
        Ok(())
    }

    /// The index nodes above a segment, from the top down.
    pub fn path(&self, segment: u64) -> Vec<Address> {
        (1..=self.root.height).rev().map(|level| (level, segment / self.reach(level))).collect()
    }

    /// Loads the way to a segment, and returns its pointer.
    pub fn find(&mut self, subfiles: Subfiles<'_>, segment: u64) -> Result<Option<Pointer>> {
        self.path(segment).into_iter().try_for_each(|address| self.load(subfiles, address))?;
        Ok(self.get((0, segment)))
    }

    /// The first segment from this number on that exists.
    pub fn next(
        &mut self,
        subfiles: Subfiles<'_>,
        mut from: u64,
    ) -> Result<Option<(u64, Pointer)>> {
        while from < self.reach(self.root.height) {
            if let Some(pointer) = self.find(subfiles, from)? {
                return Ok(Some((from, pointer)));
            }
            let empty =
                self.path(from).into_iter().find(|address| !self.nodes.contains_key(address));
            from = empty
                .map_or(from + 1, |(level, number)| (number + 1).saturating_mul(self.reach(level)));
        }
        Ok(None)
    }

    /// Sets the pointer to a segment that `find` was asked for.
    pub fn set(&mut self, segment: u64, pointer: Option<Pointer>) {
        while segment >= self.reach(self.root.height) {
            self.root.height += 1;
            self.nodes.insert((self.root.height, 0), vec![self.root.pointer.take()]);
            self.dirty.insert((self.root.height, 0));
        }
        self.touch(segment);
        self.put((0, segment), pointer);
    }

    /// Has the next seal rewrite the index nodes above a segment that `find` was asked for.
    pub fn touch(&mut self, segment: u64) {
        for address in self.path(segment) {
            self.nodes.entry(address).or_default();
            self.dirty.insert(address);
        }
    }

    fn put(&mut self, address: Address, pointer: Option<Pointer>) {
        if address.0 == self.root.height {
            self.root.pointer = pointer;
        } else {
            let (parent, child) = self.parent(address);
            let children = self.nodes.entry(parent).or_default();
            children.resize(children.len().max(child + 1), None);
            children[child] = pointer;
        }
    }

    /// Writes the changed index nodes, children first. They keep their holders if `is_fit`.
    pub fn seal(
        &mut self,
        change: &mut Change,
        commit: u64,
        holders: impl Fn(Option<Slots>) -> Slots,
    ) {
        for address in std::mem::take(&mut self.dirty) {
            let (old, children) = (self.get(address), &self.nodes[&address]);
            let block = children.iter().any(Option::is_some).then(|| encode_index(children));
            let holders =
                block.as_ref().map_or(Slots::NONE, |_| holders(old.map(|old| old.holders)));
            if let Some(old) = old.filter(|old| !(old.holders - holders).is_empty()) {
                change.free(old.holders - holders, old.extent());
            }
            let Some(block) = block else {
                old.into_iter().for_each(|old| self.release(old.extent()));
                self.nodes.remove(&address);
                self.put(address, None);
                continue;
            };
            let row = old.map_or_else(|| self.allocate(1, &RangeSet::new()), |old| old.row);
            self.put(
                address,
                Some(Pointer {
                    holders,
                    row,
                    rows: 1,
                    leaves: 0,
                    sum: block.sum(),
                    commit,
                    used_blocks: 0,
                }),
            );
            change.put(holders, row, block);
        }
        // Forgetting a free extent wastes row numbers, but no space.
        while self.root.free_rows.len() > MAX_FREE_EXTENTS
            && let Some(least) =
                self.root.free_rows.iter().min_by_key(|rows| rows.end - rows.start).cloned()
        {
            self.root.free_rows.remove(least);
        }
    }

    /// Finds rows for a new extent, outside `avoided` if that is not too far.
    pub fn allocate(&mut self, rows: u64, avoided: &RangeSet<u64>) -> u64 {
        let Root { free_rows, end_row, .. } = &mut self.root;
        let mut usable = free_rows.iter().flat_map(|free| avoided.gaps(free));
        if let Some(start) = usable.find(|gap| gap.end - gap.start >= rows).map(|gap| gap.start) {
            drop(usable);
            free_rows.remove(start..start + rows);
            return start;
        }
        drop(usable);
        let past_the_end = *end_row..*end_row + MAX_DETOUR_ROWS + rows;
        let start = avoided
            .gaps(&past_the_end)
            .find(|gap| gap.end - gap.start >= rows)
            .map_or(*end_row, |gap| gap.start);
        if start > *end_row {
            free_rows.insert(*end_row..start);
        }
        *end_row = start + rows;
        start
    }

    pub fn release(&mut self, rows: Range<u64>) {
        let Root { free_rows, end_row, .. } = &mut self.root;
        free_rows.insert(rows);
        if let Some(last) = free_rows.last().filter(|last| last.end >= *end_row).cloned() {
            *end_row = last.start;
            free_rows.remove(last);
        }
    }

    pub fn weight_bytes(&self) -> usize {
        self.nodes.len() * self.fanout as usize * size_of::<Option<Pointer>>()
    }
}
