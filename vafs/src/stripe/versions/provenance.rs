//! Remembers which layer has each block of an earlier version, so that reading one does not go through
//! every later layer for each block.
//!
//! It covers the layers of all versions but the newest. Those change only with the table of versions,
//! or when they are tidied.

use crate::error::Result;
use crate::format::annex::Layer;
use crate::stripe::Subfiles;
use crate::stripe::segment_key::SegmentKey;
use crate::stripe::striped::Striped;
use rangemap::RangeMap;
use std::collections::VecDeque;
use std::ops::Range;

const MAX_REMEMBERED: usize = 16;
const RANGE_BYTES: usize = 48;

/// Of one segment's blocks at one commit.
pub struct Provenance {
    at: u64,
    number: u64,
    /// How many layers have been looked at.
    done: usize,
    pub(in crate::stripe) keys: RangeMap<u64, SegmentKey>,
}

/// The one that was used last comes first.
#[derive(Default)]
pub struct Provenances(VecDeque<Provenance>);

impl Provenances {
    pub fn take(&mut self, at: u64, number: u64) -> Provenance {
        let index = self.0.iter().position(|it| (it.at, it.number) == (at, number));
        let known = index.and_then(|index| self.0.remove(index));
        known.unwrap_or(Provenance { at, number, done: 0, keys: RangeMap::new() })
    }

    pub fn put(&mut self, provenance: Provenance) {
        self.0.truncate(MAX_REMEMBERED - 1);
        self.0.push_front(provenance);
    }

    pub fn weight_bytes(&self) -> usize {
        self.0.iter().map(|it| it.keys.len() * RANGE_BYTES).sum()
    }
}

impl Provenance {
    /// Goes on through the layers until one has each of these blocks, or none is left.
    pub fn trace(
        &mut self,
        striped: &mut Striped,
        subfiles: Subfiles<'_>,
        layers: &[Layer],
        blocks: &Range<u64>,
    ) -> Result<()> {
        while let Some(&layer) = layers.get(self.done)
            && self.keys.gaps(blocks).next().is_some()
        {
            let key = SegmentKey::new(layer, self.number);
            let held = striped.briefly(key, |it| it.held(subfiles, key))?;
            let new: Vec<_> = held.iter().flat_map(|range| self.keys.gaps(range)).collect();
            self.keys.extend(new.into_iter().map(|range| (range, key)));
            self.done += 1;
        }
        Ok(())
    }
}
