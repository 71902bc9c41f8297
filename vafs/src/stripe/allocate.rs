//! Preallocates and punches ranges of a striped object. Space is preallocated in whole parity groups.

use super::blinks::Blink;
use super::segment_key::SegmentKey;
use super::striped::{Striped, blocks_of, by_segment};
use super::{Cost, Segment, Subfiles};
use crate::block::{BLOCK, Block};
use crate::error::Result;
use crate::format::node::{MAX_PREALLOCATED_RANGES, Pointer};
use crate::ranges::{all_in, coarsen, edges};
use crate::space::Placing;
use crate::tally::Tally;
use rangemap::RangeSet;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

/// A prepared punch. Every step that can fail has been done.
pub struct Punch {
    bytes: Range<u64>,
    /// The segments that the punch covers completely, and so drops.
    pub(super) whole: Vec<(u64, Pointer)>,
    /// For each partly covered segment, its number and the blocks that the punch covers completely.
    parts: Vec<(u64, Range<usize>)>,
}

/// Fills the smallest gaps between preallocated groups, if there are more ranges than a segment's node can list.
fn widened(mut groups: RangeSet<u64>) -> RangeSet<u64> {
    coarsen(&mut groups, MAX_PREALLOCATED_RANGES);
    groups
}

/// The groups of a segment that will be preallocated once `blocks` are preallocated too.
pub fn with_preallocated(segment: &Segment, blocks: impl Iterator<Item = usize>) -> RangeSet<u64> {
    widened(&segment.preallocated | &segment.geometry.groups_of(blocks))
}

/// The space that preallocating these groups of a segment takes on each member.
pub fn space_to_preallocate(segment: &Segment, groups: &RangeSet<u64>) -> Tally {
    let geometry = &segment.geometry;
    let mut tally = Tally::default();
    for group in groups
        .iter()
        .flat_map(|groups| segment.preallocated.gaps(groups))
        .flatten()
        .map(|group| group as usize)
    {
        let holes = (0..geometry.width()).filter(|&column| segment.sum(group, column).is_hole());
        for column in holes {
            tally[geometry.member(group, column).index()] += BLOCK;
        }
    }
    if segment.preallocated.is_empty() && !groups.is_empty() {
        for slot in geometry.node_holders().iter() {
            tally[slot.index()] += geometry.leaves() as u64 * BLOCK;
        }
    }
    tally
}

impl Striped {
    pub fn preallocate(
        &mut self,
        subfiles: Subfiles<'_>,
        bytes: Range<u64>,
        placing: Placing,
    ) -> Result<()> {
        for (number, blocks) in by_segment(blocks_of(&bytes), self.segment_blocks()) {
            self.secure(
                subfiles,
                (SegmentKey::present(number), blocks.len() as u64 * BLOCK),
                placing,
                |_, segment| {
                    space_to_preallocate(segment, &with_preallocated(segment, blocks.clone()))
                },
            )?;
            self.set_preallocated(
                SegmentKey::present(number),
                with_preallocated(&self.segments[&SegmentKey::present(number)], blocks),
            );
        }
        Ok(())
    }

    pub fn set_preallocated(&mut self, key: SegmentKey, groups: RangeSet<u64>) {
        let most = self.segment_blocks() as usize;
        let segment = self.segments.get_mut(&key).expect("the segment is installed");
        if segment.preallocated == groups {
            return;
        }
        let mut pointer = self.tree.pointer(key).expect("the segment is installed");
        Arc::make_mut(segment).preallocated = groups;
        self.spaces.extend(segment.preallocation(segment.geometry.members()));
        let used_blocks = segment.used_blocks(most);
        self.recount(key, pointer.used_blocks, used_blocks);
        pointer.used_blocks = used_blocks;
        self.tree.set(key, Some(pointer));
        self.touch(key);
    }

    pub fn prepare_punch(&mut self, subfiles: Subfiles<'_>, bytes: Range<u64>) -> Result<Punch> {
        let blocks = bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK;
        let per = self.segment_blocks();
        let (mut whole, mut parts) = (Vec::new(), Vec::new());
        let mut from = blocks.start / per;
        while let Some((number, pointer)) =
            self.tree.next(subfiles, from)?.filter(|it| it.0 * per < blocks.end)
        {
            let within = blocks.start.max(number * per)..blocks.end.min((number + 1) * per);
            if within == (number * per..(number + 1) * per) {
                whole.push((number, pointer));
            } else if !within.is_empty() {
                self.segment(subfiles, SegmentKey::present(number))?;
                parts.extend(by_segment(within, per));
            }
            from = number + 1;
        }
        self.hold_edges(subfiles, &bytes)?;
        Ok(Punch { bytes, whole, parts })
    }

    /// Turns a range into zeros, and frees the blocks that lie completely inside it.
    pub fn punch(&mut self, Punch { bytes, whole, parts }: Punch) {
        let per = self.segment_blocks();
        self.dense.remove(bytes.start / BLOCK / per..bytes.end / BLOCK / per + 1);
        for edge in edges(&bytes, BLOCK) {
            self.write(edge.start, &Block::zeros()[..(edge.end - edge.start) as usize], true);
        }
        for (number, pointer) in whole {
            self.drop_segment(SegmentKey::present(number), pointer);
        }
        for (number, blocks) in parts {
            self.punch_blocks(
                SegmentKey::present(number),
                &all_in(blocks.start as u64..blocks.end as u64),
            );
        }
    }

    /// Frees blocks of a segment that is loaded.
    pub(super) fn punch_blocks(&mut self, key: SegmentKey, blocks: &RangeSet<u64>) {
        let segment = self.segments[&key].clone();
        if !segment.preallocated.is_empty() {
            // A group stays preallocated as long as any of its blocks is not punched.
            let others = (0..self.segment_blocks()).filter(|block| !blocks.contains(block));
            let kept = segment.geometry.groups_of(others.map(|block| block as usize));
            self.set_preallocated(key, widened(&segment.preallocated & &kept));
        }
        let mut groups = BTreeSet::new();
        for block in blocks.iter().cloned().flatten().map(|block| block as usize) {
            let (group, column) = segment.geometry.locate(block);
            let takes_space =
                segment.is_preallocated(group) || !segment.sum(group, column).is_hole();
            if takes_space || self.dirty_blink(key, group, column).is_some() {
                self.set_blocks(key, block..block + 1, |_, _| Some(Blink::Punched));
                groups.insert(group);
            }
        }
        // The seal reads the remaining blocks of each punched group and logs new parity, so count that cost.
        let (data, width) = (segment.geometry.data(), segment.geometry.width());
        let has_rest = |&&group: &&usize| {
            let is_left = |column| {
                !segment.sum(group, column).is_hole()
                    && self.dirty_blink(key, group, column).is_none()
            };
            (0..data).any(is_left)
        };
        let bytes = groups.iter().filter(has_rest).count() as u64 * BLOCK;
        self.cost +=
            Cost { memory_bytes: bytes * width as u64, log_bytes: bytes * (width - data) as u64 };
    }
}
