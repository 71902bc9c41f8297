//! Changes to a striped object. They collect in dirty blinks tables (parity groups in memory) until they are sealed.
//!
//! Each change first does every step that can fail, such as loading segments and promising space. Only then does it
//! alter what a reader would see.

use super::blinks::{Blink, Table};
use super::forest::Forest;
use super::layout::{Geometry, Group};
use super::rows::RowAllocator;
use super::segment_key::SegmentKey;
use super::{Cost, Segment, Subfiles};
use crate::block::{BLOCK, BLOCK_BYTES, Block, Sum, Summer};
use crate::error::{Error, Result};
use crate::format::change::SpaceFact;
use crate::format::header::Root;
use crate::format::node::{Layout, Pointer};
use crate::space::{Need, Placing};
use crate::tally::Tally;
use crate::types::Slots;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// The changes to one segment.
#[derive(Default)]
pub struct Dirty {
    pub(super) tables: BTreeMap<Group, Table>,
    /// The net number of blocks that the changes add, for `st_blocks`.
    added_blocks: i64,
    /// A bit for each leaf whose log space has already been counted in `Striped::cost`.
    leaves: [u128; 2],
}

/// The segments of one object: those of its present contents, and those of its version layers.
pub struct Striped {
    pub(super) tree: Forest,
    pub(super) rows: RowAllocator,
    pub(super) segments: FxHashMap<SegmentKey, Arc<Segment>>,
    pub(super) dirty: BTreeMap<SegmentKey, Dirty>,
    /// The rows that the next commit frees or preallocates.
    pub(super) spaces: Vec<SpaceFact>,
    /// The total of `Pointer::used_blocks` over the present contents. `kept_blocks` is the total over the version
    /// layers.
    pub(super) used_blocks: u64,
    pub(super) kept_blocks: u64,
    pub(super) cost: Cost,
    /// The numbers of the present segments that are known to have no hole.
    pub(super) dense: RangeSet<u64>,
    segment_blocks: u64,
    pub(super) summer: Summer,
}

/// Splits a range of a file's blocks by segment. Yields each segment's number and the range of blocks within it.
pub fn by_segment(
    blocks: Range<u64>,
    segment_blocks: u64,
) -> impl Iterator<Item = (u64, Range<usize>)> {
    let numbers = blocks.start / segment_blocks..blocks.end.div_ceil(segment_blocks);
    let within = move |number: u64| {
        let local =
            |block: u64| block.saturating_sub(number * segment_blocks).min(segment_blocks) as usize;
        (number, local(blocks.start)..local(blocks.end))
    };
    numbers.map(within).filter(|(_, within)| !within.is_empty())
}

pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..if bytes.is_empty() { 0 } else { bytes.end.div_ceil(BLOCK) }
}

impl Striped {
    pub fn new(subfiles: Subfiles<'_>, rows: RowAllocator, [live, top]: [&Root; 2]) -> Self {
        let sizing = subfiles.members().sizing();
        Self {
            rows,
            tree: Forest::new(live, top, sizing.fanout),
            segments: FxHashMap::default(),
            dirty: BTreeMap::new(),
            spaces: Vec::new(),
            used_blocks: 0,
            kept_blocks: 0,
            cost: Cost::default(),
            dense: RangeSet::new(),
            segment_blocks: sizing.segment_blocks as u64,
            summer: subfiles.members().summer(),
        }
    }

    pub fn segment_blocks(&self) -> u64 {
        self.segment_blocks
    }

    /// The subfiles hold nothing from this row on.
    pub fn end_row(&self) -> u64 {
        self.rows.end_row()
    }

    /// The rows before `end_row` that are known to hold nothing.
    pub fn free_rows(&self) -> impl Iterator<Item = Range<u64>> {
        self.rows.free_rows().iter().cloned()
    }

    /// Adds rows for the next commit to free or preallocate.
    pub fn add_space_facts(&mut self, facts: Vec<SpaceFact>) {
        self.spaces.extend(facts);
    }

    /// Finds the first segment at or after `key`. A key of the present contents searches only those, and any other key
    /// searches the version layers. An unreadable index node is skipped if `tolerate` returns `Ok` for its error.
    pub fn next_segment(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        tolerate: impl FnMut(Error) -> Result<()>,
    ) -> Result<Option<(SegmentKey, Pointer)>> {
        self.tree.next_past(subfiles, key, tolerate)
    }

    /// Marks the index nodes above a segment for rewriting by the next seal. Does nothing if the segment does not
    /// exist.
    pub fn rewrite_index(&mut self, subfiles: Subfiles<'_>, key: SegmentKey) -> Result<()> {
        if self.tree.find(subfiles, key)?.is_some() {
            self.tree.touch(key);
        }
        Ok(())
    }

    pub fn is_loaded(&self, key: SegmentKey) -> bool {
        self.segments.contains_key(&key)
    }

    /// The pointer to a segment, unless it does not exist or cannot be found.
    pub fn pointer(&mut self, subfiles: Subfiles<'_>, key: SegmentKey) -> Option<Pointer> {
        self.tree.find(subfiles, key).ok()?
    }

    /// The pointer to a segment that exists and is not in memory.
    pub fn unloaded_segment(&mut self, subfiles: Subfiles<'_>, key: SegmentKey) -> Option<Pointer> {
        if self.is_loaded(key) { None } else { self.pointer(subfiles, key) }
    }

    /// Caches a segment that was read without the object's lock, unless its pointer has changed meanwhile.
    pub fn adopt_segment(&mut self, key: SegmentKey, pointer: Pointer, segment: Segment) {
        if self.tree.pointer(key) == Some(pointer) {
            self.segments.entry(key).or_insert(segment.into());
        }
    }

    pub fn used_blocks_now(&self) -> u64 {
        let added = self.dirty.range(..SegmentKey::FIRST_KEPT).map(|it| it.1.added_blocks);
        self.used_blocks.saturating_add_signed(added.sum())
    }

    pub fn kept_blocks_now(&self) -> u64 {
        let added = self.dirty.range(SegmentKey::FIRST_KEPT..).map(|it| it.1.added_blocks);
        self.kept_blocks.saturating_add_signed(added.sum())
    }

    /// Updates `used_blocks` or `kept_blocks`. Call this when the count in a segment's pointer goes from `old` to
    /// `new`.
    pub(super) fn recount(&mut self, key: SegmentKey, old: u32, new: u32) {
        let sum = if !key.is_kept() { &mut self.used_blocks } else { &mut self.kept_blocks };
        *sum = (*sum + u64::from(new)).saturating_sub(old.into());
    }

    /// Loads a segment, or returns `None` if it does not exist. Fails if members give I/O errors for any of its leaves.
    pub fn segment(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
    ) -> Result<Option<Arc<Segment>>> {
        match self.segment_to_read(subfiles, key)? {
            Some(segment) if !segment.unread_leaves.is_empty() => Err(subfiles.damage(true)),
            segment => Ok(segment),
        }
    }

    /// Like `segment`, but an unreadable leaf only makes the blocks under it unreadable. A segment with such a leaf is
    /// not cached.
    pub(super) fn segment_to_read(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
    ) -> Result<Option<Arc<Segment>>> {
        if let Some(segment) = self.segments.get(&key) {
            return Ok(Some(segment.clone()));
        }
        let Some(pointer) = self.tree.find(subfiles, key)? else { return Ok(None) };
        let segment = Arc::new(subfiles.read_node(pointer, |copies| copies.segment())?);
        if segment.unread_leaves.is_empty() {
            self.segments.insert(key, segment.clone());
        }
        Ok(Some(segment))
    }

    pub fn dirty_blink(&self, key: SegmentKey, group: Group, column: usize) -> Option<&Blink> {
        Some(&self.dirty.get(&key)?.tables.get(&group)?.blinks[column])
            .filter(|blink| blink.is_dirty())
    }

    /// Whether a block of a segment is data and not a hole, counting unsealed changes. A lost block counts as data.
    pub(super) fn is_data(&self, key: SegmentKey, segment: &Segment, block: u64) -> bool {
        let (group, column) = segment.geometry.locate(block as usize);
        match self.dirty_blink(key, group, column) {
            Some(blink) => !matches!(blink, Blink::Punched),
            None => !segment.sum(group, column).is_hole(),
        }
    }

    /// Chooses the members for a new segment. Prefers members with space for a whole segment, and falls back on members
    /// with space for `bytes`. If that fails too, any need but `Need::Data` gets all members that are not leaving.
    fn choose_members(
        &self,
        subfiles: Subfiles<'_>,
        placing: Placing,
        bytes: u64,
        widest: bool,
    ) -> Result<Slots> {
        let members = subfiles.members();
        if placing.everywhere {
            return Ok(members.staying());
        }
        let roomy = subfiles.space().choose_stripe(
            self.segment_blocks * BLOCK,
            widest,
            Default::default(),
            placing,
        );
        roomy.or_else(|_| subfiles.space().choose_last_stripe(bytes, placing)).or_else(|error| {
            match placing.need {
                Need::Data => Err(error),
                _ => Ok(members.staying()),
            }
        })
    }

    /// Builds an empty segment on the members in `slots`. Its rows are not allocated yet.
    pub fn lay_out(
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        slots: Slots,
        placing: Placing,
    ) -> Segment {
        let superblock = subfiles.members().superblock();
        let sizing = subfiles.members().sizing();
        let data = if placing.everywhere {
            1
        } else {
            slots.len().saturating_sub(subfiles.space().parity_for(placing)).max(1)
        };
        let mut members: smallvec::SmallVec<_> = slots.iter().collect();
        // Rotate the members, so that files start on different members and parity keeps rotating from one segment to
        // the next.
        let turn_groups = sizing.turn_groups_for_new_data();
        let turns = sizing.segment_blocks.div_ceil(data).div_ceil(turn_groups) as u64;
        members.rotate_left(((subfiles.id.0 + key.packed() * turns) % slots.len() as u64) as usize);
        let generation = superblock.generation;
        let chunk_blocks = sizing.chunk_blocks;
        let layout = Layout { generation, members, data, chunk_blocks, turn_groups };
        let mut segment = Segment::empty(Geometry::new(layout, 0, sizing.segment_blocks));
        segment.held = (key.is_kept()).then(RangeSet::new);
        segment
    }

    /// Allocates a new segment's rows, starting at the `row` that `find_rows` returned, and enters the segment in the
    /// tree.
    pub fn install(&mut self, key: SegmentKey, mut segment: Segment, row: u64) {
        let rows = segment.geometry.extent().end;
        let holders = segment.geometry.node_holders();
        self.rows.take(row..row + rows);
        segment.geometry.base = row;
        let pointer = Pointer {
            holders,
            row,
            rows: rows as u32,
            leaves: 0,
            sum: Sum::UNKNOWN,
            commit: 0,
            used_blocks: 0,
        };
        self.tree.set(key, Some(pointer));
        self.segments.insert(key, Arc::new(segment));
        self.touch(key);
    }

    /// Marks a segment as dirty, and returns its changes.
    pub fn touch(&mut self, key: SegmentKey) -> &mut Dirty {
        self.dirty.entry(key).or_insert_with(|| {
            self.cost.log_bytes += 2 * BLOCK;
            Dirty::default()
        })
    }

    /// Forgets that a segment was known to have no holes.
    pub(super) fn forget_dense(&mut self, key: SegmentKey) {
        if !key.is_kept() {
            self.dense.remove(key.number..key.number + 1);
        }
    }

    /// Removes a segment and frees its rows. `pointer` must come from a lookup in the tree, which loads the path to it.
    pub fn drop_segment(&mut self, key: SegmentKey, pointer: Pointer) {
        self.segments.remove(&key);
        self.forget_dense(key);
        self.dirty.remove(&key);
        self.tree.set(key, None);
        self.rows.release(pointer.extent());
        self.recount(key, pointer.used_blocks, 0);
        self.spaces.push(SpaceFact {
            members: Slots::ALL,
            rows: pointer.extent(),
            preallocated: false,
        });
        self.cost.log_bytes += 16;
    }

    /// The extra space that writing these blocks of a segment takes on each member, including parity and leaves.
    pub fn space_for(
        &self,
        dirty: Option<&Dirty>,
        segment: &Segment,
        blocks: impl Iterator<Item = usize>,
    ) -> Tally {
        let geometry = &segment.geometry;
        let mut tally = Tally::default();
        let mut seen = [0_u64; 64];
        let mut leaves = dirty.map_or([0; 2], |dirty| dirty.leaves);
        for (group, column) in
            blocks.map(|block| geometry.locate(block)).filter(|at| !segment.is_preallocated(at.0))
        {
            let table = dirty.and_then(|dirty| dirty.tables.get(&group));
            let is_first = table.is_none() && seen[group / 64] >> (group % 64) & 1 == 0;
            seen[group / 64] |= 1 << (group % 64);
            let leaf = group / geometry.groups_per_leaf();
            let is_counted = leaves[leaf / 128] >> (leaf % 128) & 1 == 1;
            leaves[leaf / 128] |= 1 << (leaf % 128);
            if !is_counted && segment.leaves.get(leaf).is_none_or(|it| it.sum.is_hole()) {
                geometry.node_holders().iter().for_each(|slot| tally[slot.index()] += BLOCK);
            }
            let is_new = table.is_none_or(|table| !matches!(table.blinks[column], Blink::Dirty(_)));
            let parity = (geometry.data()..geometry.width()).filter(|_| is_first);
            for column in parity
                .chain(is_new.then_some(column))
                .filter(|&column| segment.sum(group, column).is_hole())
            {
                tally[geometry.member(group, column).index()] += BLOCK;
            }
        }
        tally
    }

    /// Promises space for the index nodes that a new segment needs. Call this after `Forest::find` has shown that `key`
    /// is free, and before setting it. The space is promised on all members that are not leaving, because only the seal
    /// chooses the members for new index nodes.
    pub(super) fn promise_index(&self, subfiles: Subfiles<'_>, key: SegmentKey) -> Result<()> {
        let (members, bytes) = (subfiles.members(), self.tree.missing_above(key) * BLOCK);
        if bytes == 0 {
            Ok(())
        } else {
            subfiles.space().promise_on(members.staying(), bytes, 0, Need::Relief.into())
        }
    }

    /// Creates the segment if it does not exist, and promises the space that `space` computes for it. If one of the
    /// segment's members is full, moves the segment to other members.
    pub fn secure(
        &mut self,
        subfiles: Subfiles<'_>,
        (key, bytes): (SegmentKey, u64),
        placing: Placing,
        space: impl Fn(&Self, &Segment) -> Tally,
    ) -> Result<()> {
        let members = subfiles.members();
        // The array may have been upgraded to another checksum since the object was loaded.
        self.summer = members.summer();
        let Some(segment) = self.segment(subfiles, key)? else {
            let slots = self.choose_members(subfiles, placing, bytes, false)?;
            let segment = Self::lay_out(subfiles, key, slots, placing);
            let mut tally = space(self, &segment);
            for slot in segment.geometry.node_holders().iter() {
                tally[slot.index()] += 2 * BLOCK;
            }
            let row = self.find_rows(subfiles, segment.geometry.extent().end, placing.need)?;
            subfiles.space().promise(&tally, 0, placing)?;
            self.promise_index(subfiles, key)?;
            self.install(key, segment, row);
            return Ok(());
        };
        subfiles.space().promise(&space(self, &segment), 0, placing).or_else(|error| {
            // One of the segment's members is full. The other members may have space for the whole segment.
            let whole = self.segment_blocks * BLOCK;
            let held = u64::from(segment.used_blocks(usize::MAX)) * BLOCK;
            let slots = self.choose_members(subfiles, placing, (held + bytes).min(whole), true)?;
            if (segment.geometry.members() - slots).is_empty() {
                return Err(error);
            }
            self.relocate(subfiles, key, slots, placing, Default::default())?;
            subfiles.space().promise(&space(self, &self.segments[&key]), 0, placing)
        })
    }

    /// Does every step of writing this range that can fail, so that `write` cannot fail.
    pub fn prepare(
        &mut self,
        subfiles: Subfiles<'_>,
        bytes: Range<u64>,
        placing: Placing,
    ) -> Result<()> {
        for (number, blocks) in by_segment(blocks_of(&bytes), self.segment_blocks) {
            let key = SegmentKey::present(number);
            let space = |it: &Self, segment: &Segment| {
                it.space_for(it.dirty.get(&key), segment, blocks.clone())
            };
            self.secure(subfiles, (key, blocks.len() as u64 * BLOCK), placing, space)?;
            self.touch(key);
        }
        self.hold_edges(subfiles, &bytes)
    }

    /// Reads the blocks that a range covers only in part, and marks them dirty, so that their other bytes stay in
    /// memory.
    pub fn hold_edges(&mut self, subfiles: Subfiles<'_>, bytes: &Range<u64>) -> Result<()> {
        for edge in [bytes.start, bytes.end]
            .into_iter()
            .filter(|edge| edge % BLOCK != 0)
            .map(|edge| edge / BLOCK)
        {
            if let Some(block) = self
                .plan(subfiles, edge..edge + 1)?
                .run(subfiles, crate::members::Lane::Urgent)?
                .remove(0)
            {
                let at = (edge % self.segment_blocks) as usize;
                self.set_blocks(
                    SegmentKey::present(edge / self.segment_blocks),
                    at..at + 1,
                    |_, _| Some(Blink::Dirty(block.clone())),
                );
            }
        }
        Ok(())
    }

    /// Changes blocks of a loaded segment. `make` gets each block's number and its dirty bytes, if any. It returns the
    /// block's new state, or `None` to leave the block alone.
    pub fn set_blocks(
        &mut self,
        key: SegmentKey,
        blocks: Range<usize>,
        mut make: impl FnMut(usize, Option<&Block>) -> Option<Blink>,
    ) {
        let segment = self.segments.get(&key).expect("the change was prepared for").clone();
        let geometry = &segment.geometry;
        let mut cost = Cost::default();
        let parity_bytes = (geometry.sums_per_group() - geometry.data()) as u64 * BLOCK;
        let summer = self.summer;
        let dirty = self.touch(key);
        for block in blocks {
            let (group, column) = geometry.locate(block);
            let is_stored = !segment.sum(group, column).is_hole();
            let mut is_new_table = false;
            let table = dirty.tables.entry(group).or_insert_with(|| {
                is_new_table = true;
                Table::new(geometry.data())
            });
            let Some(new) = make(block, table.blinks[column].block()) else { continue };
            let old = std::mem::replace(&mut table.blinks[column], new);
            let holds = |blink: &Blink| {
                if blink.is_dirty() { !matches!(blink, Blink::Punched) } else { is_stored }
            };
            if !segment.is_preallocated(group) {
                dirty.added_blocks +=
                    i64::from(holds(&table.blinks[column])) - i64::from(holds(&old));
            }
            let is_write = table.blinks[column].block().is_some();
            if is_write && old.block().is_none() {
                cost += Cost { memory_bytes: BLOCK, log_bytes: if is_stored { BLOCK } else { 0 } };
            }
            if is_new_table && is_write {
                // The seal reads the group's other blocks. The new parity is logged unless the group held only holes,
                // in which case it is streamed.
                let stored =
                    u64::from(segment.stored(group).count_ones().min(geometry.data() as u32));
                cost += Cost {
                    memory_bytes: parity_bytes + 256,
                    log_bytes: if stored > 0 { parity_bytes } else { 0 },
                };
                let leaf = group / geometry.groups_per_leaf();
                cost.log_bytes += BLOCK * (!dirty.leaves[leaf / 128] >> (leaf % 128) & 1) as u64;
                dirty.leaves[leaf / 128] |= 1 << (leaf % 128);
            }
            // Compute parity as soon as a table is full, while its blocks are still in the CPU's cache.
            let has_filled = !old.is_dirty()
                && table.blinks.iter().all(|blink| matches!(blink, Blink::Dirty(_)));
            table.coded = has_filled.then(|| Box::new(table.code(summer, geometry.width())));
        }
        self.cost += cost;
    }

    /// Writes a range for which `prepare` was called. With `only_dirty`, a partly covered block is written only if it
    /// is already dirty, so that a hole stays a hole.
    pub fn write(&mut self, offset: u64, data: &[u8], only_dirty: bool) {
        let end = offset + data.len() as u64;
        let segment_blocks = self.segment_blocks;
        for (number, blocks) in by_segment(blocks_of(&(offset..end)), segment_blocks) {
            if only_dirty && !self.dirty.contains_key(&SegmentKey::present(number)) {
                continue;
            }
            self.set_blocks(SegmentKey::present(number), blocks, |block, old| {
                let start = (number * segment_blocks + block as u64) * BLOCK;
                let piece = &data[(start.max(offset) - offset) as usize
                    ..((start + BLOCK).min(end) - offset) as usize];
                if piece.len() == BLOCK_BYTES {
                    return Some(Blink::Dirty(Block::padded(piece)));
                }
                let mut bytes = old.or((!only_dirty).then(Block::zeros))?.to_vec();
                bytes[offset.saturating_sub(start) as usize..][..piece.len()]
                    .copy_from_slice(piece);
                Some(Blink::Dirty(Block::padded(&bytes)))
            });
        }
    }
}
