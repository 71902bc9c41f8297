//! A set of blocks for the audit. Extents that are wholly in the set are stored as ranges, and so take little memory.

use super::bitmaps::{Bitmap, EXTENT_WORDS, mask};
use super::geometry::{EXTENT, GROUP_EXTENTS, group_start};
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;

type Bits = [u64; EXTENT_WORDS];

const ALL: Bits = [u64::MAX; EXTENT_WORDS];

/// A set of blocks. Both fields are keyed by extent number, counted from the start of the device.
#[derive(Default)]
pub struct Marks {
    whole: RangeSet<u64>,
    partial: BTreeMap<u64, Bits>,
}

impl Marks {
    fn get(&self, extent: u64) -> Bits {
        if self.whole.contains(&extent) {
            ALL
        } else {
            self.partial.get(&extent).copied().unwrap_or_default()
        }
    }

    fn add(&mut self, extent: u64, bits: Bits) {
        let old = self.get(extent);
        match std::array::from_fn(|index| old[index] | bits[index]) {
            new if new == old => {}
            ALL => {
                self.partial.remove(&extent);
                self.whole.insert(extent..extent + 1);
            }
            new => _ = self.partial.insert(extent, new),
        }
    }

    /// Adds `blocks` to the set. Blocks that were already in it are also added to `twice`.
    pub fn insert(&mut self, blocks: Range<u64>, mut twice: Option<&mut Self>) {
        for extent in blocks.start / EXTENT..blocks.end.div_ceil(EXTENT) {
            let bits: Bits =
                std::array::from_fn(|index| mask(&blocks, extent * EXTENT + index as u64 * 64));
            if let Some(twice) = &mut twice {
                let old = self.get(extent);
                twice.add(extent, std::array::from_fn(|index| old[index] & bits[index]));
            }
            self.add(extent, bits);
        }
    }

    pub fn in_group(&self, group: u64) -> Bitmap {
        let (mut bitmap, first) = (Bitmap::EMPTY, group_start(group) / EXTENT);
        let extents = first..first + GROUP_EXTENTS;
        let whole = self
            .whole
            .overlapping(&extents)
            .flat_map(|it| it.start.max(first)..it.end.min(extents.end));
        for (extent, bits) in whole
            .map(|extent| (extent, ALL))
            .chain(self.partial.range(extents.clone()).map(|it| (*it.0, *it.1)))
        {
            bitmap.0.as_chunks_mut().0[(extent - first) as usize] = bits;
        }
        bitmap
    }
}
