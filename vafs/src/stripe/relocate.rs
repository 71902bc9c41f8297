//! Moves a segment to other members, either in a restripe or because one of its members is full.

use super::allocate::{space_to_preallocate, with_preallocated};
use super::blinks::Blink;
use super::read::ReadPlan;
use super::segment_key::SegmentKey;
use super::striped::Striped;
use super::{Segment, Subfiles};
use crate::block::{BLOCK, Block};
use crate::error::Result;
use crate::members::Lane;
use crate::space::Placing;
use crate::types::Slots;
use std::cell::Cell;
use std::sync::Arc;

/// All blocks of a segment, read without the object's lock. While this holds the `Arc`, a seal replaces the segment
/// instead of changing it in place, so comparing the `Arc`s shows whether the copy is out of date.
#[derive(Clone)]
pub struct SegmentCopy {
    pub segment: Arc<Segment>,
    pub blocks: Vec<Option<Block>>,
}

/// Where the blocks of a segment that moves come from.
#[derive(Clone, Copy, Default)]
pub struct Source<'a> {
    /// Blocks that were read in advance. They are used if the segment has not changed since.
    pub copy: Option<&'a SegmentCopy>,
    /// The owner has said to give up blocks that members answer with I/O errors. Otherwise the move fails.
    pub gives_up: bool,
    /// Set to true if any block is lost, and so is marked as lost in the new place.
    pub has_losses: Option<&'a Cell<bool>>,
}

impl Striped {
    /// Whether any index node above a segment is on the wrong members. Call `Forest::find` for the key first.
    pub fn has_misplaced_index(
        &self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        placing: Placing,
    ) -> bool {
        let mut pointers = self.tree.path(key).into_iter().filter_map(|it| self.tree.clean(it));
        pointers.any(|pointer| !subfiles.space().suit_shape(pointer.holders, placing))
    }

    /// Returns the segments that reach past `max_rows`. Index nodes past that limit are marked for the next seal to
    /// move.
    pub fn past_limit(&mut self, subfiles: Subfiles<'_>, max_rows: u64) -> Result<Vec<SegmentKey>> {
        self.find_free_rows(subfiles);
        let mut segments = Vec::new();
        for (node, pointer) in self.tree.pointers(subfiles)? {
            match node.as_segment() {
                _ if pointer.extent().end <= max_rows => {}
                Some(key) => segments.push(key),
                None => self.tree.touch_node(node),
            }
        }
        Ok(segments)
    }

    /// Moves a segment to the members in `slots`, which is one step of a restripe. The new copy is streamed and
    /// committed like any write, and the following checkpoint frees the old copy.
    pub fn relocate(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        slots: Slots,
        placing: Placing,
        source: Source<'_>,
    ) -> Result<()> {
        let members = subfiles.members();
        let per = self.segment_blocks();
        let (Some(old), Some(pointer)) =
            (self.segment(subfiles, key)?, self.tree.find(subfiles, key)?)
        else {
            return Ok(());
        };
        let is_current = |copy: &&SegmentCopy| {
            Arc::ptr_eq(&copy.segment, &old) && !self.dirty.contains_key(&key)
        };
        let copy = source.copy.filter(is_current);
        let mut plan =
            if copy.is_some() { ReadPlan::default() } else { self.plan_segment(subfiles, key)? };
        let (blocks, lost) = match copy {
            Some(copy) => (copy.blocks.clone(), Vec::new()),
            None => plan.run_past_losses(subfiles, Lane::Bulk)?,
        };
        if !lost.is_empty() {
            let error = subfiles.damage(plan.has_erred());
            // The lost blocks may come back: a member that is away may have them, and an I/O error may not recur.
            let away = old.geometry.members() - members.attached();
            let may_return = plan.has_erred() || !(away & members.away()).is_empty();
            if !(away & members.staying()).is_empty() || !source.gives_up && may_return {
                return Err(error);
            }
            source.has_losses.inspect(|it| it.set(true));
        }
        let mut blinks: Vec<_> = blocks.into_iter().map(|block| block.map(Blink::Dirty)).collect();
        for index in lost {
            blinks[index] = Some(Blink::Lost);
        }

        let mut segment = Self::lay_out(subfiles, key, slots, placing);
        segment.held = old.held.clone();
        let is_preallocated = |&block: &usize| old.is_preallocated(old.geometry.locate(block).0);
        let preallocated = with_preallocated(&segment, (0..per as usize).filter(is_preallocated));
        let held = (0..per as usize).filter(|&block| {
            blinks[block].is_some()
                && !preallocated.contains(&(segment.geometry.locate(block).0 as u64))
        });
        let mut tally = self.space_for(None, &segment, held);
        for (bytes, more) in tally.iter_mut().zip(space_to_preallocate(&segment, &preallocated)) {
            *bytes += more;
        }
        segment.geometry.node_holders().iter().for_each(|slot| tally[slot.index()] += BLOCK);
        let row = self.find_rows(subfiles, segment.geometry.extent().end, placing.need)?;
        subfiles.space().promise(&tally, 0, placing)?;

        self.drop_segment(key, pointer);
        self.install(key, segment, row);
        self.set_preallocated(key, preallocated);
        for (block, mut blink) in blinks.into_iter().enumerate().filter(|it| it.1.is_some()) {
            self.set_blocks(key, block..block + 1, |_, _| blink.take());
        }
        Ok(())
    }
}
