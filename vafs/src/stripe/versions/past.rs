//! Reads an object's contents as they were after a given commit. Each segment is read along its [`Lineage`]. A read at
//! [`PRESENT`] never looks at a version.

use super::keep::stuffed_block;
use super::layers::each;
use super::lineage::{Lineage, index_at, skipped};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::annex::{Layer, Version};
use crate::format::header::Xattrs;
use crate::members::Lane;
use crate::ranges::{all_in, without};
use crate::stripe::Subfiles;
use crate::stripe::contents::{Contents, copy_out};
use crate::stripe::read::ReadPlan;
use crate::stripe::segment_key::{LIVE_LAYER, SegmentKey};
use crate::stripe::striped::{blocks_of, by_segment};
use crate::types::Seek;
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;

/// The commit number to pass for reading the present contents.
pub const PRESENT: u64 = u64::MAX;

/// A seek examines this many blocks first, and then twice as many at each step.
const FIRST_WINDOW_BLOCKS: u64 = 8;

/// The blocks that come from each segment, by its key.
pub(in crate::stripe) type BlocksByKey = BTreeMap<SegmentKey, RangeSet<u64>>;

impl Contents {
    /// The version that shows the object at commit `at`, if one was kept. The present state is not a version.
    pub fn version_at(&mut self, subfiles: Subfiles<'_>, at: u64) -> Result<Option<&Version>> {
        let versions = self.versions(subfiles)?;
        Ok(versions.get(index_at(versions, at)).filter(|version| version.span.contains(&at)))
    }

    /// The xattrs as of commit `at`. `None` if they are the same as the present xattrs.
    pub fn xattrs_at(&mut self, subfiles: Subfiles<'_>, at: u64) -> Result<Option<Xattrs>> {
        let versions = self.versions(subfiles)?;
        Ok(versions[index_at(versions, at)..].iter().find_map(|it| it.xattrs.clone()))
    }

    /// Whether the contents as of commit `at` may differ from the present contents. If so, the versions are now loaded.
    fn is_past(&mut self, subfiles: Subfiles<'_>, at: u64) -> Result<bool> {
        if self.changed <= at {
            return Ok(false);
        }
        let versions = self.versions(subfiles)?;
        let keeps =
            |it: &Version| !it.layers.is_empty() || !it.skips.is_empty() || it.bytes.is_some();
        Ok(versions[index_at(versions, at)..].iter().any(keeps))
    }

    /// The lineage of segment `number` as of commit `at`. The versions must be loaded.
    pub(in crate::stripe) fn lineage(&self, at: u64, number: u64) -> Lineage {
        let versions = self.known_versions();
        Lineage::new(versions, index_at(versions, at), number, self.stuffed.as_deref())
    }

    /// Finds where `blocks` of segment `number` come from along `lineage`. Returns the blocks that each stored segment
    /// supplies, and the blocks that are left to `lineage.rest`. If `at` gives the commit that the lineage belongs to,
    /// the result of the search is cached.
    pub(in crate::stripe) fn sources(
        &mut self,
        subfiles: Subfiles<'_>,
        (lineage, at): (&Lineage, Option<u64>),
        number: u64,
        blocks: Range<u64>,
    ) -> Result<(BlocksByKey, RangeSet<u64>)> {
        let (mut sources, mut left) = (BlocksByKey::new(), all_in(blocks.clone()));
        let (settled, open) = lineage.layers.split_at(lineage.settled);
        if !settled.is_empty() && !left.is_empty() {
            let known = self.provenances().ok_or_else(|| subfiles.lost())?;
            let mut provenance = known.take(at.unwrap_or(PRESENT), number);
            let striped = self.striped().ok_or_else(|| subfiles.lost())?;
            provenance.trace(striped, subfiles, settled, &blocks)?;
            for (held, &key) in provenance.keys.overlapping(&blocks) {
                let held = held.start.max(blocks.start)..held.end.min(blocks.end);
                left.remove(held.clone());
                sources.entry(key).or_default().insert(held);
            }
            if let Some(known) = self.provenances().filter(|_| at.is_some()) {
                known.put(provenance);
            }
        }
        for &layer in open {
            if left.is_empty() {
                break;
            }
            let striped = self.striped().ok_or_else(|| subfiles.lost())?;
            let held = striped.held_among(subfiles, SegmentKey::new(layer, number), &left)?;
            if !held.is_empty() {
                left = without(&left, &held);
                sources.insert(SegmentKey::new(layer, number), held);
            }
        }
        if lineage.rest.is_none() && !left.is_empty() {
            sources.insert(SegmentKey::present(number), std::mem::take(&mut left));
        }
        Ok((sources, left))
    }

    /// Reads the contents as of commit `at`. Fills `buffer` at once if they are the present stuffed bytes, and
    /// otherwise returns a plan to run.
    pub fn plan(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<Option<ReadPlan>> {
        if !self.is_past(subfiles, at)? {
            return self.plan_present(subfiles, offset, buffer);
        }
        self.plan_past(subfiles, at, blocks_of(&(offset..offset + buffer.len() as u64))).map(Some)
    }

    /// Plans to read `blocks` as of commit `at`. The plan is empty if the contents are the present stuffed bytes.
    pub fn plan_blocks(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        blocks: Range<u64>,
    ) -> Result<ReadPlan> {
        match self.is_past(subfiles, at)? {
            true => self.plan_past(subfiles, at, blocks),
            false if self.is_stuffed() => Ok(ReadPlan::default()),
            false => self.layered(subfiles).plan(subfiles, blocks),
        }
    }

    fn plan_past(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        blocks: Range<u64>,
    ) -> Result<ReadPlan> {
        let per = subfiles.members().sizing().segment_blocks as u64;
        let mut plan = ReadPlan::default();
        for (number, within) in by_segment(blocks, per) {
            let first = plan.extend(within.len());
            let index = |block: usize| first + block - within.start;
            let wanted = within.start as u64..within.end as u64;
            let lineage = self.lineage(at, number);
            let (sources, stuffed) =
                self.sources(subfiles, (&lineage, Some(at)), number, wanted)?;
            for (key, blocks) in sources {
                let places = each(&blocks).map(|block| (index(block), block));
                self.layered(subfiles)
                    .briefly(key, |it| it.plan_in(subfiles, &mut plan, key, places))?;
            }
            let bytes = lineage.rest.as_deref().unwrap_or_default();
            for block in each(&stuffed) {
                plan.put(index(block), stuffed_block(bytes, number * per + block as u64));
            }
        }
        Ok(plan)
    }

    pub fn read(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<()> {
        if let Some(mut plan) = self.plan(subfiles, at, offset, buffer)? {
            copy_out(&plan.run(subfiles, Lane::Urgent)?, offset, buffer);
        }
        Ok(())
    }

    /// Finds the first data or the first hole in `bytes`, as of commit `at`. The result may lie past the end of the
    /// range.
    pub fn seek(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        bytes: Range<u64>,
        what: Seek,
    ) -> Result<Option<u64>> {
        if !self.is_past(subfiles, at)? {
            return self.seek_present(subfiles, bytes.start, what);
        }
        let per = subfiles.members().sizing().segment_blocks as u64;
        let mut lineage = self.lineage(at, bytes.start / BLOCK / per);
        let (mut from, mut window) = (bytes.start / BLOCK, FIRST_WINDOW_BLOCKS);
        while from * BLOCK < bytes.end {
            let number = from / per;
            if number >= lineage.until {
                lineage = self.lineage(at, number);
            }
            let stuffed_blocks =
                lineage.rest.as_ref().map_or(0, |it| (it.len() as u64).div_ceil(BLOCK));
            let end = (from + window).min((number + 1) * per).min(bytes.end.div_ceil(BLOCK));
            let wanted = from % per..end - number * per;
            let (sources, stuffed) =
                self.sources(subfiles, (&lineage, Some(at)), number, wanted.clone())?;
            let mut data = &stuffed & &all_in(0..stuffed_blocks.saturating_sub(number * per));
            for (key, blocks) in sources {
                let striped = self.layered(subfiles);
                data.extend(striped.briefly(key, |it| it.data_among(subfiles, key, &blocks))?);
            }
            let found = if what == Seek::Data { data } else { without(&all_in(wanted), &data) };
            if let Some(first) = found.first() {
                return Ok(Some(bytes.start.max((number * per + first.start) * BLOCK)));
            }
            (from, window) = (end, per.min(2 * window));
            if what == Seek::Data && from >= stuffed_blocks && from.is_multiple_of(per) {
                let layers = [&lineage.layers[..], &[LIVE_LAYER]].concat();
                let next = self.next_in_any(subfiles, &layers, number + 1)?.unwrap_or(u64::MAX);
                from = next.min(lineage.until).saturating_mul(per).min(bytes.end.div_ceil(BLOCK));
            }
        }
        Ok(None)
    }

    /// The lowest segment number, at or after `from`, that exists in any of `layers`.
    pub(in crate::stripe) fn next_in_any(
        &mut self,
        subfiles: Subfiles<'_>,
        layers: &[Layer],
        from: u64,
    ) -> Result<Option<u64>> {
        let Some(striped) = self.striped() else { return Ok(None) };
        let mut first = None;
        for &layer in layers {
            let next = striped.tree.next_in(subfiles, layer, from)?.map(|it| it.0);
            first = first.into_iter().chain(next).min();
        }
        Ok(first)
    }

    /// Finds the next blocks that were replaced between two commits, not counting blocks that were appended. The search
    /// starts at the first segment boundary at or after block `from`. The result is either some blocks of one segment,
    /// or all blocks of one or more segments. It is empty if there are no more.
    pub fn replaced_blocks(
        &mut self,
        subfiles: Subfiles<'_>,
        commits: Range<u64>,
        from: u64,
    ) -> Result<RangeSet<u64>> {
        let per = subfiles.members().sizing().segment_blocks as u64;
        let versions = self.versions(subfiles)?;
        let [first, end] = [commits.start, commits.end].map(|at| index_at(versions, at));
        let between: Vec<Layer> =
            versions[first..end].iter().flat_map(|it| &it.layers).copied().collect();
        let has_bytes = versions[first..end].iter().any(|it| it.bytes.is_some());
        let skipped = skipped(&versions[first..]);
        let mut blocks = RangeSet::new();
        let mut from = from.div_ceil(per);
        while blocks.is_empty() {
            let skip = skipped.overlapping(from..u64::MAX).next().map(|it| it.start.max(from));
            if has_bytes && skip != Some(from) {
                return Ok(all_in(
                    from * per..skip.map_or(u64::MAX / BLOCK, |number| number * per),
                ));
            }
            let held = self.next_in_any(subfiles, &between, from)?;
            let Some(number) = held.into_iter().chain(skip).min() else { break };
            let [old, new] = [commits.start, commits.end].map(|at| self.lineage(at, number));
            let Some(layers) = old.apart_from(&new) else {
                return Ok(all_in(number * per..(number + 1) * per));
            };
            for key in layers.iter().map(|&layer| SegmentKey::new(layer, number)) {
                let held = self.layered(subfiles).briefly(key, |it| it.held(subfiles, key))?;
                blocks.extend(held.iter().map(|it| number * per + it.start..number * per + it.end));
            }
            from = number + 1;
        }
        Ok(blocks)
    }
}
