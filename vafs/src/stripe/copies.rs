//! Reads the nodes of a checksum tree, which are copied on M+1 members instead of coded.

use super::layout::Geometry;
use super::{RepairScope, Repairs, Segment, Subfiles};
use crate::block::{Block, Sum};
use crate::error::{Result, found};
use crate::format::node::{Pointer, SegmentNode, decode_index};
use crate::journal::Overlay;
use crate::members::{Lane, Ticket};
use crate::types::{MAX_MEMBERS, Slot};
use member_fs::Caching;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The rows that a pointer leads to. Holders are read one by one, and only as needed.
pub struct Copies<'a> {
    subfiles: Subfiles<'a>,
    pointer: Pointer,
    overlay: Overlay,
    lane: Lane,
    /// Each with whether to wait for it if it is slow.
    unread: VecDeque<(Slot, bool)>,
    read: Vec<(Slot, Vec<Block>)>,
    /// What memory has of them, which may spare a read.
    remembered: Vec<Block>,
    pub repairs: Repairs,
}

/// When each member was last asked for a node, counted in such requests.
#[derive(Default)]
pub struct Turns {
    taken: AtomicU64,
    last: [AtomicU64; MAX_MEMBERS],
}

impl Turns {
    fn last(&self, slot: Slot) -> u64 {
        self.last[slot.index()].load(Relaxed)
    }

    fn take(&self, slot: Slot) {
        self.last[slot.index()].store(self.taken.fetch_add(1, Relaxed) + 1, Relaxed);
    }
}

/// Whether these are the node that a pointer leads to, and its leaves.
fn is_whole(pointer: Pointer, blocks: &[Block]) -> bool {
    let has_leaves = |node: SegmentNode| {
        node.leaves.iter().map(|leaf| leaf.sum).eq(blocks[1..].iter().map(Block::sum))
    };
    blocks[0].sum() == pointer.sum
        && (pointer.leaves == 0 || SegmentNode::decode(&blocks[0]).is_some_and(has_leaves))
}

impl<'a> Copies<'a> {
    fn new(subfiles: Subfiles<'a>, pointer: Pointer, lane: Lane) -> Self {
        let members = subfiles.members();
        let current = members.current_for(subfiles.id);
        let holders = pointer.holders & members.attached();
        let mut unread: Vec<_> = holders.iter().map(|slot| (slot, false)).collect();
        // The holders take turns, since a node costs its disk a seek there and one back.
        unread.sort_by_cached_key(|&(slot, _)| {
            (members.is_slow(slot), !current.has(slot), subfiles.stripes.turns.last(slot))
        });
        let overlay = subfiles.overlay();
        let read = Vec::new();
        let repairs = Repairs::new();
        Self {
            subfiles,
            pointer,
            overlay,
            lane,
            unread: unread.into(),
            read,
            remembered: Vec::new(),
            repairs,
        }
    }

    /// The copies on the targets are all read and compared, even if one would do.
    pub fn verifying(
        subfiles: Subfiles<'a>,
        pointer: Pointer,
        scope: RepairScope<'_>,
    ) -> Result<Self> {
        let mut copies = Self::new(subfiles, pointer, scope.lane);
        let mut tickets = Vec::new();
        for (slot, patient) in std::mem::take(&mut copies.unread) {
            let count = 1 + pointer.leaves as usize;
            let preread = scope.preread.run(slot, subfiles.id, pointer.row, count);
            match preread.filter(|blocks| is_whole(pointer, blocks)) {
                Some(blocks) => copies.read.push((slot, blocks)),
                None if scope.targets.has(slot) => {
                    tickets.push(copies.start_read(slot, Caching::Bypass))
                }
                None => copies.unread.push_back((slot, patient)),
            }
        }
        for ticket in tickets {
            copies.finish_read(ticket, true)?;
        }
        Ok(copies)
    }

    /// Offers a segment from memory in place of the holders that are yet to be read.
    pub fn remember(&mut self, segment: &Segment) {
        if !self.unread.is_empty() {
            let leaf = |leaf| segment.leaf(leaf).unwrap_or_else(|| Block::zeros().clone());
            let leaves = (0..segment.leaves.len()).map(leaf);
            self.remembered = [segment.node()].into_iter().chain(leaves).collect();
        }
    }

    fn start_read(&self, slot: Slot, caching: Caching) -> Ticket<Vec<Block>> {
        let members = self.subfiles.members();
        let id = self.subfiles.id;
        let hint = self.subfiles.hint(slot);
        let row = self.pointer.row;
        let count = 1 + self.pointer.leaves as usize;
        members.start_at(slot, self.lane, (id, row), move |disk| {
            match found(disk.subfile(id, hint))? {
                Some(file) => disk.read(&file, row, count, caching),
                None => disk.check().map(|()| Vec::new()),
            }
        })
    }

    fn finish_read(&mut self, ticket: Ticket<Vec<Block>>, patient: bool) -> Result<()> {
        let members = self.subfiles.members();
        let slot = ticket.slot;
        match members.wait(ticket, patient) {
            Ok(Err(error)) if error.is_shortage() => return Err(error),
            Ok(Err(_)) if !members.attached().has(slot) => {}
            Ok(blocks) => self.read.push((slot, blocks.unwrap_or_default())),
            Err(_) => self.unread.push_back((slot, true)),
        }
        Ok(())
    }

    /// The block `index` rows after the pointer's. `None` if no holder has it; an error if one
    /// that is away might.
    fn get(&mut self, index: usize, sum: Sum) -> Result<Option<Block>> {
        let row = self.pointer.row + index as u64;
        let right =
            |blocks: &[Block]| blocks.get(index).filter(|block| block.sum() == sum).cloned();
        let mut block =
            self.pointer.holders.iter().find_map(|slot| self.overlay.block(slot, row, sum));
        block = block.or_else(|| right(&self.remembered));
        loop {
            block = block.or_else(|| self.read.iter().find_map(|(_, blocks)| right(blocks)));
            match (&block, block.is_none().then(|| self.unread.pop_front()).flatten()) {
                (Some(_), _) => break,
                (None, Some((slot, patient))) => {
                    self.subfiles.stripes.turns.take(slot);
                    self.finish_read(self.start_read(slot, Caching::Keep), patient)?
                }
                (None, None) if self.read.len() == self.pointer.holders.len() => return Ok(None),
                (None, None) => return Err(self.subfiles.lost()),
            }
        }
        let is_bad = |(slot, blocks): &&(Slot, Vec<Block>)| {
            right(blocks).is_none() && !self.overlay.covers(*slot, row)
        };
        for (slot, _) in self.read.iter().filter(is_bad) {
            self.repairs.entry(*slot).or_default().extend(block.clone().map(|block| (row, block)));
        }
        Ok(block)
    }

    pub fn index(&mut self) -> Result<Vec<Option<Pointer>>> {
        let block = self.get(0, self.pointer.sum)?;
        block.and_then(|block| decode_index(&block)).ok_or_else(|| self.subfiles.lost())
    }

    pub fn segment(&mut self) -> Result<Segment> {
        let node = self.get(0, self.pointer.sum)?.and_then(|block| SegmentNode::decode(&block));
        let node = node.ok_or_else(|| self.subfiles.lost())?;
        let segment_blocks = self.subfiles.members().sizing.segment_blocks;
        let geometry = Geometry::new(node.layout, self.pointer.row, segment_blocks);
        if node.leaves.len() > geometry.leaves()
            || node
                .held
                .iter()
                .flat_map(|it| it.last())
                .any(|last| last.end > segment_blocks as u64)
            || node.reserved.last().is_some_and(|last| last.end > geometry.groups as u64)
        {
            return Err(self.subfiles.lost());
        }
        let mut segment = Segment::empty(geometry);
        for (index, leaf) in node.leaves.iter().enumerate().filter(|(_, leaf)| !leaf.sum.is_hole())
        {
            segment.load_leaf(index, self.get(1 + index, leaf.sum)?.as_ref());
        }
        segment.reserved = node.reserved;
        segment.leaves = node.leaves;
        segment.held = node.held;
        Ok(segment)
    }
}

impl Subfiles<'_> {
    /// Reads a segment without the object's lock. `None` unless all is as it should be.
    pub fn read_segment(&self, pointer: Pointer, lane: Lane) -> Option<Segment> {
        let mut copies = Copies::new(*self, pointer, lane);
        copies.segment().ok().filter(|_| copies.repairs.is_empty() && copies.read.len() <= 1)
    }

    /// Reads a node from the first holder that has it right, and repairs those before it.
    pub(super) fn read_node<T>(
        &self,
        pointer: Pointer,
        read: impl FnOnce(&mut Copies<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut copies = Copies::new(*self, pointer, Lane::Urgent);
        let node = read(&mut copies)?;
        if !copies.repairs.is_empty() {
            self.repair(copies.repairs, false);
        }
        Ok(node)
    }
}
