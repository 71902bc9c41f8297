//! Reads a striped object. A plan is made under the object's lock, and can then run without the lock.

use super::blinks::Blink;
use super::gathered::Gathered;
use super::layout::{Column, Group};
use super::segment_key::{LIVE_LAYER, SegmentKey};
use super::striped::{Striped, by_segment};
use super::{Segment, Subfiles};
use crate::block::Block;
use crate::error::Result;
use crate::format::annex::Layer;
use crate::members::Lane;
use std::ops::Range;
use std::sync::Arc;

/// A plan for reading a sequence of blocks. In its result, `None` stands for a hole.
#[derive(Default)]
pub struct ReadPlan {
    blocks: Vec<Option<Block>>,
    pieces: Vec<Piece>,
    /// The indexes of the blocks that are already known to be lost.
    lost: Vec<usize>,
    /// Whether members gave I/O errors for any block that running the plan could not get.
    has_erred: bool,
}

/// The blocks to fetch from one segment. `places` has the group, column and index in the plan of each, sorted by group.
struct Piece {
    key: SegmentKey,
    segment: Arc<Segment>,
    places: Vec<(Group, Column, usize)>,
}

impl Striped {
    pub fn plan(&mut self, subfiles: Subfiles<'_>, blocks: Range<u64>) -> Result<ReadPlan> {
        self.plan_layer(subfiles, LIVE_LAYER, blocks)
    }

    /// Plans to read all blocks of one segment.
    pub fn plan_segment(&mut self, subfiles: Subfiles<'_>, key: SegmentKey) -> Result<ReadPlan> {
        let per = self.segment_blocks();
        self.plan_layer(subfiles, key.layer, key.number * per..(key.number + 1) * per)
    }

    pub(super) fn plan_layer(
        &mut self,
        subfiles: Subfiles<'_>,
        layer: Layer,
        blocks: Range<u64>,
    ) -> Result<ReadPlan> {
        let mut plan = ReadPlan::default();
        for (number, within) in by_segment(blocks, self.segment_blocks()) {
            let first = plan.extend(within.len());
            self.plan_in(
                subfiles,
                &mut plan,
                SegmentKey::new(layer, number),
                (first..).zip(within),
            )?;
        }
        Ok(plan)
    }

    /// Makes `plan` read some of its blocks from the segment `key`. Each item of `blocks` is a block's index in the
    /// plan and its number in the segment.
    pub(super) fn plan_in(
        &mut self,
        subfiles: Subfiles<'_>,
        plan: &mut ReadPlan,
        key: SegmentKey,
        blocks: impl Iterator<Item = (usize, usize)>,
    ) -> Result<()> {
        let Some(segment) = self.segment_to_read(subfiles, key)? else { return Ok(()) };
        let mut places = Vec::with_capacity(blocks.size_hint().0);
        for (index, block) in blocks {
            let (group, column) = segment.geometry.locate(block);
            match self.dirty_blink(key, group, column) {
                Some(Blink::Lost) => plan.lost.push(index),
                Some(blink) => plan.blocks[index] = blink.block().cloned(),
                None if segment.sum(group, column).is_hole() => {}
                None => places.push((group, column, index)),
            }
        }
        places.sort_unstable();
        plan.pieces.extend((!places.is_empty()).then_some(Piece { key, segment, places }));
        Ok(())
    }
}

impl ReadPlan {
    /// Appends `count` holes to the plan, and returns the index of the first.
    pub(super) fn extend(&mut self, count: usize) -> usize {
        self.blocks.resize(self.blocks.len() + count, None);
        self.blocks.len() - count
    }

    pub(super) fn put(&mut self, index: usize, block: Option<Block>) {
        self.blocks[index] = block;
    }

    /// Reads the blocks. Fails if any block is lost.
    pub fn run(&mut self, subfiles: Subfiles<'_>, lane: Lane) -> Result<Vec<Option<Block>>> {
        let (blocks, lost) = self.run_past_losses(subfiles, lane)?;
        if lost.is_empty() { Ok(blocks) } else { Err(subfiles.damage(self.has_erred)) }
    }

    pub fn has_erred(&self) -> bool {
        self.has_erred
    }

    /// Like `run`, but does not fail for lost blocks. Returns the blocks, and the indexes of the lost ones.
    pub fn run_past_losses(
        &mut self,
        subfiles: Subfiles<'_>,
        lane: Lane,
    ) -> Result<(Vec<Option<Block>>, Vec<usize>)> {
        let mut blocks = std::mem::take(&mut self.blocks);
        let mut lost = std::mem::take(&mut self.lost);
        for piece in &self.pieces {
            let by_group = || piece.places.chunk_by(|a, b| a.0 == b.0);
            let wants = by_group().map(|places| {
                (places[0].0, places.iter().fold(0, |set, place| set | 1 << place.1))
            });
            let gathered = subfiles.fetch(piece.key, &piece.segment, wants, lane)?;
            self.has_erred |= gathered.iter().any(Gathered::is_cut_short_by_errors);
            for (mut group, places) in gathered.into_iter().zip(by_group()) {
                for &(_, column, index) in places {
                    blocks[index] = group.blocks[column].take();
                    lost.extend(blocks[index].is_none().then_some(index));
                }
            }
        }
        Ok((blocks, lost))
    }

    /// Tells the cache that a sequential reader has read these blocks and will not want them again.
    pub fn pass(&self, subfiles: Subfiles<'_>) {
        for piece in &self.pieces {
            subfiles.stripes.cache.visit(subfiles.id, piece.key, |cache| {
                for places in piece.places.chunk_by(|a, b| a.0 == b.0) {
                    cache.pass(places[0].0, places.iter().map(|place| place.1));
                }
            });
        }
    }
}
