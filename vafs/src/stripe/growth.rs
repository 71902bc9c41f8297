//! Predicts how many blocks a write or a preallocation adds to an object, for its volume's quota.

use super::allocate::with_preallocated;
use super::segment_key::SegmentKey;
use super::striped::{blocks_of, by_segment};
use super::{Contents, Segment, Subfiles};
use crate::block::BLOCK;
use crate::error::Result;
use crate::space::Need;
use std::ops::Range;

/// What is about to be done to a range of bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Filling {
    Write,
    /// Preallocation, which takes whole parity groups.
    Preallocate,
}

impl Contents {
    pub fn growth(
        &mut self,
        subfiles: Subfiles<'_>,
        bytes: &Range<u64>,
        how: Filling,
    ) -> Result<u64> {
        let sizing = subfiles.members().sizing();
        let stuffed_blocks = if self.is_stuffed() { self.used_blocks() } else { 0 };
        if self.is_stuffed() && bytes.end <= sizing.stuffed_bytes as u64 {
            return Ok(bytes.end.div_ceil(BLOCK).saturating_sub(stuffed_blocks));
        }
        let mut blocks = blocks_of(bytes);
        blocks.start = blocks.start.max(stuffed_blocks);
        let mut count = 0;
        for (number, within) in by_segment(blocks, sizing.segment_blocks as u64) {
            let is_stuffed = self.is_stuffed();
            let striped = self.striped().filter(|_| !is_stuffed);
            let segment = striped
                .map(|it| it.segment(subfiles, SegmentKey::present(number)))
                .transpose()?
                .flatten();
            count += match (segment, how) {
                (None, Filling::Write) => within.len(),
                (Some(segment), Filling::Write) => self.holes(number, &segment, within),
                (Some(segment), Filling::Preallocate) => {
                    self.newly_preallocated(number, &segment, within)
                }
                (None, Filling::Preallocate) => {
                    let (slots, placing) = (subfiles.members().staying(), self.placing(Need::Data));
                    let segment = super::Striped::lay_out(
                        subfiles,
                        SegmentKey::present(number),
                        slots,
                        placing,
                    );
                    let groups = segment.geometry.groups_of(within);
                    let data = segment.geometry.data();
                    (groups.into_iter().flatten().count() * data).min(sizing.segment_blocks)
                }
            };
        }
        Ok(count as u64)
    }

    /// How many of these blocks are neither data nor preallocated.
    fn holes(&self, number: u64, segment: &Segment, blocks: impl Iterator<Item = usize>) -> usize {
        let is_data = |block: usize| {
            self.striped
                .as_ref()
                .is_some_and(|it| it.is_data(SegmentKey::present(number), segment, block as u64))
        };
        let is_preallocated = |block| {
            !segment.preallocated.is_empty()
                && segment.is_preallocated(segment.geometry.locate(block).0)
        };
        blocks.filter(|&block| !is_data(block) && !is_preallocated(block)).count()
    }

    fn newly_preallocated(&self, number: u64, segment: &Segment, blocks: Range<usize>) -> usize {
        let groups = with_preallocated(segment, blocks);
        let all = 0..self.striped.as_ref().map_or(0, |it| it.segment_blocks() as usize);
        let preallocated =
            all.filter(|&block| groups.contains(&(segment.geometry.locate(block).0 as u64)));
        self.holes(number, segment, preallocated)
    }
}
