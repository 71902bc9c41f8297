//! Caches which layer holds each block of an earlier version, so that reading the version does not search every later
//! layer for each block.
//!
//! The cache covers only the layers of versions that take no further blocks. Those layers change only when the table of
//! versions changes, or when they are tidied.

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

/// Where the blocks of segment `number` come from, as of commit `at`.
pub struct Provenance {
    at: u64,
    number: u64,
    /// How many layers of the lineage have been searched so far.
    done: usize,
    pub(in crate::stripe) keys: RangeMap<u64, SegmentKey>,
}

/// The cached provenances of one object, most recently used first.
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
    /// Continues the search through `layers` until each of `blocks` has been found, or no layer is left.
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
