//! Keeps the blocks that a change is about to replace, for the versions that still read them.
//!
//! The blocks go to the segment's *keeper*: the version through which all those versions read the segment. The keeper
//! is the newest version, not counting joins that no version reaches for that segment. A block is kept once, before its
//! first change. A block past the end of every version is not kept at all.

use super::layers::{Dirtied, each};
use super::lineage::first_open;
use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::error::Result;
use crate::format::annex::{Layer, Skip, Version};
use crate::format::node::Pointer;
use crate::ranges::{all_in, edges, set_of, without};
use crate::space::Need;
use crate::stripe::Subfiles;
use crate::stripe::blinks::Blink;
use crate::stripe::contents::{Contents, unpadded};
use crate::stripe::segment_key::SegmentKey;
use crate::stripe::striped::{blocks_of, by_segment};
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

const RETRIES: usize = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Block number `block` of stuffed contents, padded with zeros. `None` if the block lies past their end.
pub fn stuffed_block(bytes: &[u8], block: u64) -> Option<Block> {
    bytes.chunks(BLOCK_BYTES).nth(block.try_into().ok()?).map(Block::padded)
}

impl Contents {
    /// The index of the keeper of segment `number`. The object must have at least one version.
    pub(in crate::stripe) fn keeper(
        &mut self,
        subfiles: Subfiles<'_>,
        number: u64,
    ) -> Result<usize> {
        let (first, mut index) =
            (first_open(self.known_versions()), self.known_versions().len() - 1);
        while index > first {
            let versions = self.known_versions();
            let is_reached =
                versions.iter().any(|it| it.skips.get(&number) == Some(&Skip::To(index)));
            if is_reached
                || !versions[index].reads_on(number)
                || self.has_segment(subfiles, index, number)?
            {
                break;
            }
            index -= 1;
        }
        Ok(index)
    }

    /// Like `keeper`, but `None` if no version reads the present segment, so that nothing has to be kept.
    fn open_keeper(&mut self, subfiles: Subfiles<'_>, number: u64) -> Result<Option<usize>> {
        let index = self.keeper(subfiles, number)?;
        Ok(self.known_versions()[index].reads_on(number).then_some(index))
    }

    /// Whether any layer of the version at `index` has segment `number`. Also true if a lost index node hides the
    /// answer.
    pub(in crate::stripe) fn has_segment(
        &mut self,
        subfiles: Subfiles<'_>,
        index: usize,
        number: u64,
    ) -> Result<bool> {
        let layers = self.layers_of(index);
        let next = subfiles.unless_lost(|| self.next_in_any(subfiles, &layers, number))?;
        Ok(next.is_none_or(|next| next == Some(number)))
    }

    pub(in crate::stripe) fn layers_of(&self, index: usize) -> Vec<Layer> {
        self.known_versions()[index].layers.clone()
    }

    pub(in crate::stripe) fn keep_for_write(
        &mut self,
        subfiles: Subfiles<'_>,
        bytes: &Range<u64>,
        need: Need,
    ) -> Result<()> {
        self.load_for_change(subfiles)?;
        let need = if need == Need::Relief { Need::Removal } else { need };
        self.keep_blocks(subfiles, blocks_of(bytes), true, need)
    }

    /// Keeps the blocks that a punch removes from partly covered segments. `keep_segments` keeps the whole segments.
    pub(in crate::stripe) fn keep_for_punch(
        &mut self,
        subfiles: Subfiles<'_>,
        bytes: &Range<u64>,
        need: Need,
    ) -> Result<()> {
        self.load_for_change(subfiles)?;
        let segment_bytes = subfiles.members().sizing().segment_bytes();
        let parts = match &self.stuffed {
            Some(stuffed) => [bytes.start..bytes.end.min(stuffed.len() as u64), 0..0],
            None => edges(bytes, segment_bytes),
        };
        parts.iter().try_for_each(|it| self.keep_blocks(subfiles, blocks_of(it), false, need))
    }

    /// Copies `blocks` to their keepers, unless they are already kept. A hole is recorded only if `fills` says that the
    /// change writes data into it.
    pub(in crate::stripe) fn keep_blocks(
        &mut self,
        subfiles: Subfiles<'_>,
        blocks: Range<u64>,
        fills: bool,
        need: Need,
    ) -> Result<()> {
        let blocks = blocks.start..blocks.end.min(self.ceiling());
        if blocks.is_empty() {
            return Ok(());
        }
        for (number, within) in
            by_segment(blocks, subfiles.members().sizing().segment_blocks as u64)
        {
            let Some(keeper) = self.open_keeper(subfiles, number)? else { continue };
            if self.keep_stuffed(subfiles, keeper, need)? {
                continue;
            }
            let mut unkept =
                self.unkept(subfiles, keeper, number, within.start as u64..within.end as u64)?;
            if unkept.is_empty() {
                continue;
            }
            let blinks = self.present_blocks(subfiles, number, &unkept)?;
            self.has_copied |= !blinks.is_empty();
            if !fills {
                unkept = set_of(blinks.iter().map(|it| it.0 as u64));
            }
            if !unkept.is_empty() {
                // Preallocated space reads as a hole. A write to it must not fail for lack of space to record that
                // hole, so the record may use the margin.
                let need = if blinks.is_empty() { need.max(Need::Removal) } else { need };
                let layer = match self.known_versions()[keeper].open_layer {
                    Some(layer) => layer,
                    None => self.add_layer(subfiles, keeper, need)?,
                };
                let placing = self.placing(need);
                self.layered(subfiles).hold(
                    subfiles,
                    (SegmentKey::new(layer, number), &unkept),
                    blinks,
                    placing,
                )?;
            }
        }
        Ok(())
    }

    /// Whether the table of versions can take `more` stuffed bytes, after `leaving` bytes are removed from it.
    pub(in crate::stripe) fn can_keep_inline(
        &self,
        subfiles: Subfiles<'_>,
        more: usize,
        leaving: usize,
    ) -> bool {
        let kept = self.known_versions().iter().filter_map(|it| it.bytes.as_ref());
        more + kept.map(|bytes| bytes.len()).sum::<usize>() - leaving
            <= subfiles.members().sizing().stuffed_bytes / 2
    }

    /// Keeps stuffed contents in the table of versions, so that they need no layer. Returns false if the contents are
    /// not stuffed, or if the table already holds too many stuffed bytes.
    fn keep_stuffed(&mut self, subfiles: Subfiles<'_>, keeper: usize, need: Need) -> Result<bool> {
        let Some(bytes) = self.stuffed.as_deref() else { return Ok(false) };
        let bytes = unpadded(bytes, self.is_directory);
        if !self.can_keep_inline(subfiles, bytes.len(), 0) {
            return Ok(false);
        }
        let bytes = Some(bytes.into());
        self.edit_versions(subfiles, need, |versions| versions[keeper].bytes = bytes).map(|()| true)
    }

    /// Returns the subset of `blocks` that the keeper has no copy of, and so still shares with the present contents.
    fn unkept(
        &mut self,
        subfiles: Subfiles<'_>,
        keeper: usize,
        number: u64,
        blocks: Range<u64>,
    ) -> Result<RangeSet<u64>> {
        let mut unkept = all_in(blocks);
        for layer in self.layers_of(keeper) {
            let held = || {
                self.layered(subfiles).held_among(subfiles, SegmentKey::new(layer, number), &unkept)
            };
            // If the kept segment's node is lost, the versions cannot read this segment any more, so keep nothing.
            let Some(held) = subfiles.unless_lost(held)? else { return Ok(RangeSet::new()) };
            unkept = without(&unkept, &held);
        }
        Ok(unkept)
    }

    /// Reads blocks of the present contents in order to keep them. A block that cannot be read is kept as lost, so that
    /// it can still be overwritten.
    fn present_blocks(
        &mut self,
        subfiles: Subfiles<'_>,
        number: u64,
        blocks: &RangeSet<u64>,
    ) -> Result<Dirtied> {
        let members = subfiles.members();
        if let Some(bytes) = &self.stuffed {
            let first = number * members.sizing().segment_blocks as u64;
            let blink =
                |at: usize| Some((at, Blink::Dirty(stuffed_block(bytes, first + at as u64)?)));
            return Ok(each(blocks).filter_map(blink).collect());
        }
        let mut retries = 0..RETRIES;
        loop {
            let (blinks, has_erred) =
                self.layered(subfiles).copy_of(subfiles, SegmentKey::present(number), blocks)?;
            if blinks.iter().any(|it| matches!(it.1, Blink::Lost)) {
                members.writable()?;
                if has_erred && retries.next().is_some() {
                    threads::sleep(RETRY_PAUSE);
                    continue;
                }
                subfiles.lost();
            }
            return Ok(blinks);
        }
    }

    fn add_layer(&mut self, subfiles: Subfiles<'_>, index: usize, need: Need) -> Result<Layer> {
        let layer = self.free_layer(subfiles, &[])?;
        self.edit_versions(subfiles, need.max(Need::Removal), |versions| {
            versions[index].layers.push(layer);
            versions[index].open_layer.get_or_insert(layer);
        })?;
        Ok(layer)
    }

    /// Takes a list of present `segments` that are about to be dropped. Moves those that versions still read into a
    /// version layer, and removes them from the list. No data is copied. On an error no segment has moved.
    pub(in crate::stripe) fn keep_segments(
        &mut self,
        subfiles: Subfiles<'_>,
        segments: &mut Vec<(u64, Pointer)>,
        need: Need,
    ) -> Result<()> {
        let keys = self.places_for(subfiles, segments.iter().map(|it| it.0), need)?;
        for (number, pointer) in segments.extract_if(.., |(number, _)| keys.contains_key(number)) {
            self.layered(subfiles).move_to(
                subfiles,
                (SegmentKey::present(number), pointer),
                keys[&number],
            );
        }
        Ok(())
    }

    /// Does every step of `keep_segments` that can fail. Returns the new key for each segment that has to be kept.
    pub(in crate::stripe) fn places_for(
        &mut self,
        subfiles: Subfiles<'_>,
        numbers: impl Iterator<Item = u64>,
        need: Need,
    ) -> Result<BTreeMap<u64, SegmentKey>> {
        let per = subfiles.members().sizing().segment_blocks as u64;
        let ceiling = self.ceiling();
        let mut keys = BTreeMap::new();
        for number in numbers.filter(|number| number * per < ceiling) {
            let Some(keeper) = self.open_keeper(subfiles, number)? else { continue };
            let count = (ceiling - number * per).min(per);
            let Some(rank) = self.rank_for(subfiles, keeper, number, count)? else { continue };
            let layer = match self.known_versions()[keeper].layers.get(rank) {
                Some(&layer) => layer,
                None => self.add_layer(subfiles, keeper, need)?,
            };
            if rank > 0 && !self.known_versions()[keeper].is_untidy {
                self.edit_versions(subfiles, need, |versions| versions[keeper].is_untidy = true)?;
            }
            self.layered(subfiles).tree.find(subfiles, SegmentKey::new(layer, number))?;
            keys.insert(number, SegmentKey::new(layer, number));
        }

        Ok(keys)
    }

    /// Chooses the layer that a present segment moves to, as a position in its keeper's list of layers. It comes after
    /// every layer that already has blocks of the segment. Returns `None` if those layers already have all the data
    /// that the versions read from the segment's first `count` blocks.
    fn rank_for(
        &mut self,
        subfiles: Subfiles<'_>,
        keeper: usize,
        number: u64,
        count: u64,
    ) -> Result<Option<usize>> {
        let mut rank = 0;
        for (index, layer) in self.layers_of(keeper).into_iter().enumerate() {
            if self.layered(subfiles).tree.find(subfiles, SegmentKey::new(layer, number))?.is_some()
            {
                rank = index + 1;
            }
        }
        if rank == 0 {
            return Ok(Some(0));
        }
        let unkept = self.unkept(subfiles, keeper, number, 0..count)?;
        let mut has_data = || {
            let data =
                self.layered(subfiles).data_among(subfiles, SegmentKey::present(number), &unkept);
            !data.is_ok_and(|data| data.is_empty())
        };
        Ok((!unkept.is_empty() && has_data()).then_some(rank))
    }

    /// For a deleted file that stays only for snapshots: whether truncating it to 0 may free space without copying any
    /// block.
    pub fn has_unread_blocks(&mut self, subfiles: Subfiles<'_>, size_bytes: u64) -> Result<bool> {
        self.load_for_change(subfiles)?;
        let segment_blocks = subfiles.members().sizing().segment_blocks as u64;
        let reaches_further =
            size_bytes.div_ceil(BLOCK) > self.ceiling().next_multiple_of(segment_blocks);
        let versions = self.known_versions();
        let keeps = |it: &Version| !it.layers.is_empty() || !it.skips.is_empty();
        let may_have = reaches_further || versions[first_open(versions)..].iter().any(keeps);
        Ok(self.used_blocks() > 0 && (self.ceiling() == 0 || !self.is_stuffed() && may_have))
    }
}
