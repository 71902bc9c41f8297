//! Reads the nodes of a checksum tree. They are copied to M+1 members, their *holders*, instead of erasure-coded.

use super::layout::Geometry;
use super::{Preread, RepairScope, Repairs, Segment, Subfiles};
use crate::block::{Block, Sum, Summer};
use crate::error::Result;
use crate::format::node::{Pointer, SegmentNode, decode_index};
use crate::journal::Overlay;
use crate::members::{Disk, Effort, Generation, Lane, RowRead, Ticket};
use crate::types::{MAX_MEMBERS, Slot};
use member_fs::{Caching, Handle};
use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Reads the node that a pointer leads to, and its leaves. Holders are read one by one, and only as needed.
pub struct Copies<'a> {
    subfiles: Subfiles<'a>,
    pointer: Pointer,
    overlay: Overlay,
    lane: Lane,
    unread: VecDeque<Attempt>,
    read: Vec<(Slot, Vec<RowRead>)>,
    /// The blocks read from subfiles that the holders had earlier. `None` until those reads have been queued.
    earlier: Option<Vec<Vec<RowRead>>>,
    summer: Summer,
    /// The node and the leaves as encoded from a segment in memory, which may save a read.
    remembered: Vec<Block>,
    pub(super) repairs: Repairs,
}

#[derive(Clone, Copy)]
struct Attempt {
    slot: Slot,
    generation: Generation,
    /// Whether to wait for the member if it is slow.
    patient: bool,
    effort: Effort,
}

/// The result of looking for one block on all its holders.
enum Copied {
    Right(Block),
    /// Every holder's copy fails the checksum.
    Lost,
    /// No good copy was found, but a holder gave an I/O error and may do better later.
    Unreadable,
}

/// When each member was last asked for a node, so that holders can take turns. Time is counted in node reads.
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

/// Whether `blocks` are the node that `pointer` leads to followed by its leaves, all with the right checksums.
fn is_whole(summer: Summer, pointer: Pointer, blocks: &[Block]) -> bool {
    let has_leaves = |node: SegmentNode| {
        node.leaves.len() == blocks.len() - 1
            && node
                .leaves
                .iter()
                .zip(&blocks[1..])
                .all(|(leaf, block)| summer.matches(block, leaf.sum))
    };
    summer.matches(&blocks[0], pointer.sum)
        && (pointer.leaves == 0 || SegmentNode::decode(&blocks[0]).is_some_and(has_leaves))
}

impl<'a> Copies<'a> {
    fn new(subfiles: Subfiles<'a>, pointer: Pointer, lane: Lane) -> Self {
        let members = subfiles.members();
        let current = members.current_for(subfiles.id);
        let holders = pointer.holders & members.attached();
        let mut unread: Vec<_> = holders
            .iter()
            .map(|slot| Attempt {
                slot,
                generation: Generation::Present,
                patient: false,
                effort: Effort::Sparing,
            })
            .collect();
        // The holders take turns, since reading a node costs a disk one seek to the node and one back to the data.
        unread.sort_by_cached_key(|&Attempt { slot, .. }| {
            (members.health().is_slow(slot), !current.has(slot), subfiles.stripes.turns.last(slot))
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
            earlier: None,
            summer: members.summer(),
            remembered: Vec::new(),
            repairs,
        }
    }

    /// Like `new`, but reads the copies on all of the job's targets so that each is checked, even if one copy would do.
    pub fn verifying(
        subfiles: Subfiles<'a>,
        pointer: Pointer,
        scope: RepairScope<'_>,
    ) -> Result<Self> {
        let mut copies = Self::new(subfiles, pointer, scope.lane);
        let mut tickets = Vec::new();
        for attempt @ Attempt { slot, .. } in std::mem::take(&mut copies.unread) {
            match copies.preread(scope.preread, slot) {
                Some(reads) => copies.read.push((slot, reads)),
                None if scope.targets.has(slot) => {
                    let attempt = Attempt { patient: true, effort: Effort::Watchful, ..attempt };
                    tickets.push((copies.start_read(attempt, Caching::Bypass), attempt));
                }
                None => copies.unread.push_back(attempt),
            }
        }
        for (ticket, attempt) in tickets {
            copies.finish_read(ticket, attempt)?;
        }
        Ok(copies)
    }

    /// A holder's copy of the node and its leaves, if all of it was preread and is right.
    fn preread(&self, preread: &Preread, slot: Slot) -> Option<Vec<RowRead>> {
        let count = 1 + self.pointer.leaves as usize;
        let reads = preread.run(slot, self.subfiles.id, self.pointer.row, count)?;
        let blocks: Option<Vec<Block>> = reads.iter().map(|it| it.block().cloned()).collect();
        is_whole(self.summer, self.pointer, &blocks?).then_some(reads)
    }

    /// Supplies the node and leaves from a segment in memory, so that the remaining holders need not be read.
    pub fn remember(&mut self, segment: &Segment) {
        if !self.unread.is_empty() {
            let leaf = |leaf| segment.leaf(leaf).unwrap_or_else(|| Block::zeros().clone());
            let leaves = (0..segment.leaves.len()).map(leaf);
            self.remembered = [segment.node()].into_iter().chain(leaves).collect();
        }
    }

    fn start_read(&self, attempt: Attempt, caching: Caching) -> Ticket<Option<Vec<RowRead>>> {
        let Attempt { slot, generation, effort, .. } = attempt;
        let (id, row) = (self.subfiles.id, self.pointer.row);
        let rows = row..row + 1 + u64::from(self.pointer.leaves);
        let read =
            move |disk: &Disk, file: &Handle| disk.read_rows((id, file), rows, caching, effort);
        let place = (id, self.subfiles.hint(slot), row);
        self.subfiles.members().io().start_reading((slot, generation), self.lane, place, read)
    }

    fn finish_read(
        &mut self,
        ticket: Ticket<Option<Vec<RowRead>>>,
        attempt: Attempt,
    ) -> Result<()> {
        let members = self.subfiles.members();
        let reads = match members.io().wait(ticket, attempt.patient) {
            Ok(Ok(reads)) => reads.unwrap_or_default(),
            Ok(Err(error)) if error.is_shortage() => return Err(error),
            Ok(Err(_)) if !members.attached().has(attempt.slot) => return Ok(()),
            Ok(Err(_)) => vec![RowRead::Unreadable; 1 + self.pointer.leaves as usize],
            Err(_) => {
                self.unread.push_back(Attempt { patient: true, ..attempt });
                return Ok(());
            }
        };
        if attempt.generation != Generation::Present {
            self.earlier.get_or_insert_default().push(reads);
            return Ok(());
        }
        if reads.iter().any(|read| matches!(read, RowRead::Skipped)) {
            self.unread.push_back(Attempt { patient: true, effort: Effort::Utmost, ..attempt });
        }
        self.read.retain(|it| it.0 != attempt.slot);
        self.read.push((attempt.slot, reads));
        Ok(())
    }

    /// The next read to try. After all holders have been tried, the subfiles that they had earlier are next.
    fn next_attempt(&mut self) -> Option<Attempt> {
        if self.unread.is_empty() && self.earlier.is_none() {
            let earlier =
                self.subfiles.members().disks().earlier_subfiles(self.subfiles.id).into_iter();
            let attempt = |(slot, generation)| Attempt {
                slot,
                generation,
                patient: true,
                effort: Effort::Utmost,
            };
            self.unread.extend(earlier.filter(|it| self.pointer.holders.has(it.0)).map(attempt));
            self.earlier = Some(Vec::new());
        }
        self.unread.pop_front()
    }

    /// The results for block `index` from every holder that has been read.
    fn answers(&self, index: usize) -> impl Iterator<Item = &RowRead> {
        let all = self.read.iter().map(|it| &it.1).chain(self.earlier.iter().flatten());
        all.filter_map(move |reads| reads.get(index))
    }

    /// Finds a good copy of the block that lies `index` rows after the pointer's row, and notes repairs for bad copies.
    /// Fails if only a holder that is away could still have the block.
    fn get(&mut self, index: usize, sum: Sum) -> Result<Copied> {
        let (row, summer) = (self.pointer.row + index as u64, self.summer);
        let is_right = |block: &&Block| summer.matches(block, sum);
        let mut block =
            self.pointer.holders.iter().find_map(|slot| self.overlay.block(summer, slot, row, sum));
        block = block.or_else(|| self.remembered.get(index).filter(is_right).cloned());
        let block = loop {
            let read = || self.answers(index).filter_map(RowRead::block).find(is_right).cloned();
            if let Some(block) = block.take().or_else(read) {
                break block;
            } else if let Some(attempt) = self.next_attempt() {
                self.subfiles.stripes.turns.take(attempt.slot);
                self.finish_read(self.start_read(attempt, Caching::Keep), attempt)?;
            } else if self.answers(index).any(|read| read.block().is_none()) {
                return Ok(Copied::Unreadable);
            } else if self.read.len() == self.pointer.holders.len() {
                return Ok(Copied::Lost);
            } else {
                return Err(self.subfiles.lost());
            }
        };
        let is_bad = |(slot, reads): &&(Slot, Vec<RowRead>)| {
            !matches!(reads.get(index), Some(RowRead::Read(block)) if is_right(&block))
                && !self.overlay.covers(*slot, row)
        };
        for (slot, _) in self.read.iter().filter(is_bad) {
            self.repairs.entry(*slot).or_default().insert(row, block.clone());
        }
        Ok(Copied::Right(block))
    }

    fn node(&mut self) -> Result<Block> {
        match self.get(0, self.pointer.sum)? {
            Copied::Right(block) => Ok(block),
            Copied::Lost => Err(self.subfiles.lost()),
            Copied::Unreadable => Err(self.subfiles.damage(true)),
        }
    }

    pub fn index(&mut self) -> Result<Vec<Option<Pointer>>> {
        decode_index(&self.node()?).ok_or_else(|| self.subfiles.lost())
    }

    pub fn segment(&mut self) -> Result<Segment> {
        let node = SegmentNode::decode(&self.node()?);
        let node = node.ok_or_else(|| self.subfiles.lost())?;
        let segment_blocks = self.subfiles.members().sizing().segment_blocks;
        let geometry = Geometry::new(node.layout, self.pointer.row, segment_blocks);
        if node.leaves.len() > geometry.leaves()
            || node
                .held
                .iter()
                .flat_map(|it| it.last())
                .any(|last| last.end > segment_blocks as u64)
            || node.preallocated.last().is_some_and(|last| last.end > geometry.groups as u64)
        {
            return Err(self.subfiles.lost());
        }
        if self.pointer.used_blocks as usize == segment_blocks && geometry.data() > 1 {
            let has_turns = geometry.layout.turn_groups < geometry.groups;
            self.subfiles.stripes.has_met_turns.store(has_turns, Relaxed);
        }
        let mut segment = Segment::empty(geometry);
        for (index, leaf) in node.leaves.iter().enumerate().filter(|(_, leaf)| !leaf.sum.is_hole())
        {
            match self.get(1 + index, leaf.sum)? {
                Copied::Right(block) => segment.load_leaf(index, Some(&block)),
                Copied::Lost => segment.load_leaf(index, None),
                Copied::Unreadable => {
                    segment.load_leaf(index, None);
                    segment.unread_leaves.push(index);
                }
            }
        }
        segment.preallocated = node.preallocated;
        segment.leaves = node.leaves;
        segment.held = node.held;
        Ok(segment)
    }
}

impl Subfiles<'_> {
    /// Reads a segment without the object's lock. Returns `None` on any trouble, such as a bad copy or an I/O error.
    pub fn read_segment(&self, pointer: Pointer, lane: Lane) -> Option<Segment> {
        let mut copies = Copies::new(*self, pointer, lane);
        let preread = |slot| Some((slot, copies.preread(self.preread?, slot)?));
        copies.read.extend(pointer.holders.iter().find_map(preread));
        copies.segment().ok().filter(|it| {
            it.unread_leaves.is_empty() && copies.repairs.is_empty() && copies.read.len() <= 1
        })
    }

    /// Reads a node from the first holder that has a good copy, and repairs the bad copies that it met on the way.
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
