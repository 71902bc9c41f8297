//! The index of one layer of a striped object: a radix tree from segment number to pointer.

use super::Subfiles;
use super::rows::{RowAllocator, RowBounds};
use crate::block::Summer;
use crate::error::{Error, Result};
use crate::format::change::Change;
use crate::format::header::Root;
use crate::format::node::{Height, Pointer, encode_index};
use crate::types::Slots;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

/// A node's level, with segments at level 0, and its number on that level.
pub(super) type Address = (u8, u64);

pub struct Tree {
    root: Option<Pointer>,

    height: Height,
    fanout: u64,
    nodes: FxHashMap<Address, Vec<Option<Pointer>>>,
    dirty: BTreeSet<Address>,
}

impl Tree {
    pub fn new(root: Option<Pointer>, height: Height, fanout: usize) -> Self {
        Self {
            root,
            height,
            fanout: fanout as u64,
            nodes: FxHashMap::default(),
            dirty: BTreeSet::new(),
        }
    }

    pub fn root(&self) -> Option<Pointer> {
        self.root
    }

    /// The root as a header stores it, but without the end row and the free rows.
    pub fn bare_root(&self) -> Root {
        Root { pointer: self.root, height: self.height, ..Root::default() }
    }

    pub fn height(&self) -> Height {
        self.height
    }

    /// Whether the tree has no segment. After the last segment is removed, this may stay false until the next seal.
    pub fn is_empty(&self) -> bool {
        self.root.is_none() && self.nodes.values().flatten().all(Option::is_none)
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
        if address.0 >= self.height.0 {
            return self.root.filter(|_| address == (self.height.0, 0));
        }
        let (parent, child) = self.parent(address);
        *self.nodes.get(&parent)?.get(child)?
    }

    /// Like `get`, but `None` if the next seal rewrites the node.
    pub fn clean(&self, address: Address) -> Option<Pointer> {
        self.get(address).filter(|_| !self.dirty.contains(&address))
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
        (1..=self.height.0).rev().map(|level| (level, segment / self.reach(level))).collect()
    }

    /// The most index nodes that setting this segment would add. Call `find` for the segment first.
    pub fn missing_above(&self, segment: u64) -> u64 {
        let height =
            (self.height.0..).find(|&level| segment < self.reach(level)).unwrap_or(self.height.0);
        let is_missing =
            |&level: &u8| !self.nodes.contains_key(&(level, segment / self.reach(level)));
        (1..=height).filter(is_missing).count() as u64 + u64::from(height - self.height.0)
    }

    /// Loads the index nodes above a segment, and returns the segment's pointer if it exists.
    pub fn find(&mut self, subfiles: Subfiles<'_>, segment: u64) -> Result<Option<Pointer>> {
        for address in self.path(segment) {
            self.load(subfiles, address)?;
        }
        Ok(self.get((0, segment)))
    }

    /// Finds the first existing segment at or after number `from`. An unreadable index node is skipped if `tolerate`
    /// returns `Ok` for its error.
    pub fn next(
        &mut self,
        subfiles: Subfiles<'_>,
        mut from: u64,
        mut tolerate: impl FnMut(Error) -> Result<()>,
    ) -> Result<Option<(u64, Pointer)>> {
        while from < self.reach(self.height.0) {
            match self.find(subfiles, from) {
                Ok(Some(pointer)) => return Ok(Some((from, pointer))),
                Ok(None) => {}
                Err(error) => tolerate(error)?,
            }
            let empty =
                self.path(from).into_iter().find(|address| !self.nodes.contains_key(address));
            from = empty
                .map_or(from + 1, |(level, number)| (number + 1).saturating_mul(self.reach(level)));
        }
        Ok(None)
    }

    /// Loads every index node, and returns every pointer with the address that it leads to.
    pub fn pointers(&mut self, subfiles: Subfiles<'_>) -> Result<Vec<(Address, Pointer)>> {
        let mut found = Vec::new();
        let mut to_visit = vec![(self.height.0, 0)];
        while let Some(address @ (level, number)) = to_visit.pop() {
            found.extend(self.get(address).map(|pointer| (address, pointer)));
            if level > 0 {
                self.load(subfiles, address)?;
            }
            if self.nodes.contains_key(&address) {
                let first = number * self.fanout;
                to_visit.extend((first..first + self.fanout).map(|child| (level - 1, child)));
            }
        }
        Ok(found)
    }

    /// Marks a loaded index node and its ancestors for rewriting by the next seal.
    pub fn touch_node(&mut self, (level, number): Address) {
        let above = self.path(number * self.reach(level));
        self.dirty.extend(above.into_iter().filter(|address| address.0 >= level));
    }

    /// Sets or removes the pointer to a segment, adding levels if needed. Call `find` for the segment first.
    pub fn set(&mut self, segment: u64, pointer: Option<Pointer>) {
        while segment >= self.reach(self.height.0) {
            self.height.0 += 1;
            self.nodes.insert((self.height.0, 0), vec![self.root.take()]);
            self.dirty.insert((self.height.0, 0));
        }
        self.touch(segment);
        self.put((0, segment), pointer);
    }

    /// Marks the index nodes above a segment for rewriting by the next seal. Call `find` for the segment first.
    pub fn touch(&mut self, segment: u64) {
        for address in self.path(segment) {
            self.nodes.entry(address).or_default();
            self.dirty.insert(address);
        }
    }

    fn put(&mut self, address: Address, pointer: Option<Pointer>) {
        if address.0 == self.height.0 {
            self.root = pointer;
        } else {
            let (parent, child) = self.parent(address);
            let children = self.nodes.entry(parent).or_default();
            children.resize(children.len().max(child + 1), None);
            children[child] = pointer;
        }
    }

    /// Adds the changed index nodes to `change`, children first. A node whose row is past `bounds.max_rows` moves to a
    /// lower row. `holders` chooses the members for a node, given the members that held it before.
    pub fn seal(
        &mut self,
        change: &mut Change,
        (commit, summer): (u64, Summer),
        rows: &mut RowAllocator,
        bounds: RowBounds,
        holders: impl Fn(Option<Slots>) -> Slots,
    ) {
        for address in std::mem::take(&mut self.dirty) {
            let old = self.get(address);
            let children = &self.nodes[&address];
            let block = children.iter().any(Option::is_some).then(|| encode_index(children));
            let holders =
                block.as_ref().map_or(Slots::NONE, |_| holders(old.map(|old| old.holders)));
            if let Some(old) = old.filter(|old| !(old.holders - holders).is_empty()) {
                change.free(old.holders - holders, old.extent());
            }
            let Some(block) = block else {
                if let Some(old) = old {
                    rows.release(old.extent());
                }
                self.nodes.remove(&address);
                self.put(address, None);
                continue;
            };
            let row = old.map(|old| old.row).filter(|&row| row < bounds.max_rows);
            let row = row.unwrap_or_else(|| rows.take_row(bounds));
            if let Some(old) = old.filter(|old| old.row != row) {
                change.free(old.holders, old.extent());
                rows.release(old.extent());
            }
            self.put(
                address,
                Some(Pointer {
                    holders,
                    row,
                    rows: 1,
                    leaves: 0,
                    sum: summer.sum(&block),
                    commit,
                    used_blocks: 0,
                }),
            );
            change.put(holders, row, block);
        }
    }

    pub fn weight_bytes(&self) -> usize {
        self.nodes.len() * self.fanout as usize * size_of::<Option<Pointer>>()
    }
}
