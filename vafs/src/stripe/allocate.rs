//! Reserving and punching ranges of a striped object. Space is reserved in whole parity groups.

use super::blinks::Blink;
use super::striped::{Placing, Striped, blocks_of, by_segment};
use super::{Segment, Subfiles};
use crate::block::{BLOCK, Block};
use crate::error::Result;
use crate::format::node::MAX_RESERVED_RANGES;
use crate::members::space::Tally;
use crate::ranges::coarsen;
use rangemap::RangeSet;
use std::ops::Range;
use std::sync::Arc;

/// Reserves the smallest gaps as well, if there are more than a node can describe.
fn widened(mut groups: RangeSet<u64>) -> RangeSet<u64> {
    coarsen(&mut groups, MAX_RESERVED_RANGES);
    groups
}

/// The groups of a segment that are reserved once these blocks are.
pub fn with_reserved(segment: &Segment, blocks: impl Iterator<Item = usize>) -> RangeSet<u64> {
    widened(&segment.reserved | &segment.geometry.groups_of(blocks))
}

/// What reserving these groups of a segment adds on each member.
pub fn space_to_reserve(segment: &Segment, groups: &RangeSet<u64>) -> Tally {
    let geometry = &segment.geometry;
    let mut tally = Tally::default();
    for group in groups
        .iter()
        .flat_map(|groups| segment.reserved.gaps(groups))
        .flatten()
        .map(|group| group as usize)
    {
        let holes = (0..geometry.width()).filter(|&column| segment.sum(group, column).is_hole());
        for column in holes {
            tally[geometry.member(group, column).index()] += BLOCK;
        }
    }
    if segment.reserved.is_empty() && !groups.is_empty() {
        for slot in geometry.node_holders().iter() {
            tally[slot.index()] += geometry.leaves() as u64 * BLOCK;
        }
    }
    tally
}

impl Striped {
    pub fn reserve(
        &mut self,
        subfiles: Subfiles<'_>,
        bytes: Range<u64>,
        placing: Placing,
    ) -> Result<()> {
        for (number, blocks) in by_segment(blocks_of(&bytes), self.segment_blocks()) {
            self.secure(subfiles, (number, blocks.len() as u64 * BLOCK), placing, |_, segment| {
                space_to_reserve(segment, &with_reserved(segment, blocks.clone()))
            })?;
            self.set_reserved(number, with_reserved(&self.segments[&number], blocks));
        }
        Ok(())
    }

    pub fn set_reserved(&mut self, number: u64, groups: RangeSet<u64>) {
        let most = self.segment_blocks() as usize;
        let segment = self.segments.get_mut(&number).expect("the segment is installed");
        if segment.reserved == groups {
            return;
        }
        let mut pointer = self.tree.get((0, number)).expect("the segment is installed");
        Arc::make_mut(segment).reserved = groups;
        self.spaces.extend(segment.reservation(segment.geometry.members()));
        let used_blocks = segment.used_blocks(most);
        self.used_blocks =
            (self.used_blocks + u64::from(used_blocks)).saturating_sub(pointer.used_blocks.into());
        pointer.used_blocks = used_blocks;
        self.tree.set(number, Some(pointer));
        self.touch(number);
    }

    /// Turns a range into zeros, and frees the blocks that it covers whole.
    pub fn punch(&mut self, subfiles: Subfiles<'_>, bytes: Range<u64>) -> Result<()> {
        let whole = bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK;
        let per = self.segment_blocks();
        let mut affected = Vec::new();
        let mut from = whole.start / per;
        while let Some((number, pointer)) =
            self.tree.next(subfiles, from)?.filter(|it| it.0 * per < whole.end)
        {
            let within = whole.start.max(number * per)..whole.end.min((number + 1) * per);
            affected.extend(by_segment(within, per).map(|(_, blocks)| (number, pointer, blocks)));
            from = number + 1;
        }
        for (number, ..) in affected.iter().filter(|it| it.2.len() as u64 != per) {
            self.segment(subfiles, *number)?;
        }
        self.hold_edges(subfiles, &bytes)?;
        self.dense.remove(bytes.start / BLOCK / per..bytes.end / BLOCK / per + 1);

        let head_end = (whole.start * BLOCK).min(bytes.end);
        for edge in [bytes.start..head_end, (whole.end * BLOCK).max(head_end)..bytes.end] {
            self.write(edge.start, &Block::zeros()[..(edge.end - edge.start) as usize], true);
        }
        for (number, pointer, blocks) in affected {
            if blocks.len() as u64 == per {
                self.drop_segment(number, pointer);
                continue;
            }
            let segment = self.segments[&number].clone();
            if !segment.reserved.is_empty() {
                // A group stays reserved for the sake of any block that is not punched.
                let kept = segment
                    .geometry
                    .groups_of((0..per as usize).filter(|block| !blocks.contains(block)));
                self.set_reserved(number, widened(&segment.reserved & &kept));
            }
            for block in blocks {
                let (group, column) = segment.geometry.locate(block);
                let takes_space =
                    segment.is_reserved(group) || !segment.sum(group, column).is_hole();
                if takes_space || self.dirty_blink(number, group, column).is_some() {
                    self.set_blocks(number, block..block + 1, |_, _| Some(Blink::Punched));
                }
            }
        }
        Ok(())
    }
}
