//! Reads the nodes of a checksum tree, which are copied on M+1 members instead of coded.

use super::layout::Geometry;
use super::{Repairs, Segment, Subfiles};
use crate::block::{Block, Sum};
use crate::error::{Result, found};
use crate::format::node::{Pointer, SegmentNode, decode_index};
use crate::journal::Overlay;
use crate::members::{Lane, Ticket};
use crate::types::{Slot, Slots};
use member_fs::Caching;
use std::collections::VecDeque;

/// The rows that a pointer leads to. Holders are read one by one, and only as needed.
pub struct Copies<'a> {
    subfiles: Subfiles<'a>,
    pointer: Pointer,
    overlay: Overlay,
    lane: Lane,
    /// Each with whether to wait for it if it is slow.
    unread: VecDeque<(Slot, bool)>,
    read: Vec<(Slot, Vec<Block>)>,
    pub repairs: Repairs,
}

impl<'a> Copies<'a> {
    /// The copies on `verified` are all read and compared, even if one would do.
    pub fn new(
        subfiles: Subfiles<'a>,
        pointer: Pointer,
        verified: Slots,
        lane: Lane,
    ) -> Result<Self> {
        let members = subfiles.members();
        let current = members.current_for(subfiles.id);
        let holders = pointer.holders & members.attached();
        let mut unread: Vec<_> = (holders - verified).iter().map(|slot| (slot, false)).collect();
        // The holders share the work, since a node costs its disk a seek there and one back.
        fastrand::Rng::with_seed(pointer.row).shuffle(&mut unread);
        unread.sort_by_cached_key(|&(slot, _)| (members.is_slow(slot), !current.has(slot)));
        let overlay = subfiles.overlay();
        let read = Vec::new();
        let repairs = Repairs::new();
        let mut copies =
            Self { subfiles, pointer, overlay, lane, unread: unread.into(), read, repairs };
        let start = |slot| copies.start_read(slot, Caching::Bypass);
        for ticket in (holders & verified).iter().map(start).collect::<Vec<_>>() {
            copies.finish_read(ticket, true)?;
        }
        Ok(copies)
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
        loop {
            block = block.or_else(|| self.read.iter().find_map(|(_, blocks)| right(blocks)));
            match (&block, block.is_none().then(|| self.unread.pop_front()).flatten()) {
                (Some(_), _) => break,
                (None, Some((slot, patient))) => {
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
        let geometry = Geometry::new(
            node.layout,
            self.pointer.row,
            self.subfiles.members().sizing.segment_blocks,
        );
        if node.leaves.len() > geometry.leaves()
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
        Ok(segment)
    }
}

impl Subfiles<'_> {
    /// Reads a segment without the object's lock. `None` unless all is as it should be.
    pub fn read_segment(&self, pointer: Pointer, lane: Lane) -> Option<Segment> {
        let mut copies = Copies::new(*self, pointer, Slots::NONE, lane).ok()?;
        copies.segment().ok().filter(|_| copies.repairs.is_empty() && copies.read.len() <= 1)
    }

    /// Reads a node from the first holder that has it right, and repairs those before it.
    pub(super) fn read_node<T>(
        &self,
        pointer: Pointer,
        read: impl FnOnce(&mut Copies<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut copies = Copies::new(*self, pointer, Slots::NONE, Lane::Urgent)?;
        let node = read(&mut copies)?;
        if !copies.repairs.is_empty() {
            self.repair(copies.repairs);
        }
        Ok(node)
    }
}
