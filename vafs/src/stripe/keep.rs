//! Keeps what a change is about to replace, for the versions that read it.
//!
//! It all goes to the newest version, through which the older ones read. A block is kept once, before
//! its first change. One that lies past the end of every version is not kept at all.

use super::blinks::Blink;
use super::contents::unpadded;
use super::forest::key;
use super::layers::{Dirtied, each};
use super::striped::{blocks_of, by_segment};
use super::{Contents, Subfiles};
use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::error::Result;
use crate::format::annex::Layer;
use crate::format::node::Pointer;
use crate::members::space::Need;
use crate::ranges::{all_in, set_of, without};
use rangemap::RangeSet;
use std::ops::Range;
use std::time::Duration;

const RETRIES: usize = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// A block of stuffed bytes, unless it lies past them.
pub fn stuffed_block(bytes: &[u8], block: u64) -> Option<Block> {
    bytes.chunks(BLOCK_BYTES).nth(block.try_into().ok()?).map(Block::padded)
}

impl Contents {
    pub(super) fn keep_for_write(
        &mut self,
        subfiles: Subfiles<'_>,
        bytes: &Range<u64>,
        need: Need,
    ) -> Result<()> {
        self.load_for_change(subfiles)?;
        let need = if need == Need::Relief { Need::Removal } else { need };
        self.keep_blocks(subfiles, blocks_of(bytes), true, need)
    }

    /// Keeps all but the segments that a punch covers whole.
    pub(super) fn keep_for_punch(
        &mut self,
        subfiles: Subfiles<'_>,
        bytes: &Range<u64>,
    ) -> Result<()> {
        self.load_for_change(subfiles)?;
        let segment_bytes = subfiles.members().sizing.segment_bytes();
        let edges = match &self.stuffed {
            Some(stuffed) => [bytes.start..bytes.end.min(stuffed.len() as u64), 0..0],
            None => {
                let head_end = bytes.start.next_multiple_of(segment_bytes).min(bytes.end);
                let tail_start = (bytes.end / segment_bytes * segment_bytes).max(head_end);
                [bytes.start..head_end, tail_start..bytes.end]
            }
        };
        edges
            .iter()
            .try_for_each(|it| self.keep_blocks(subfiles, blocks_of(it), false, Need::Removal))
    }

    /// A hole has to be kept only if the change `fills` it.
    fn keep_blocks(
        &mut self,
        subfiles: Subfiles<'_>,
        blocks: Range<u64>,
        fills: bool,
        need: Need,
    ) -> Result<()> {
        let blocks = blocks.start..blocks.end.min(self.ceiling());
        if blocks.is_empty() || self.keep_stuffed(subfiles, need)? {
            return Ok(());
        }
        for (number, within) in by_segment(blocks, subfiles.members().sizing.segment_blocks as u64)
        {
            let mut unkept =
                self.unkept(subfiles, number, within.start as u64..within.end as u64)?;
            if unkept.is_empty() {
                continue;
            }
            let blinks = self.present_blocks(subfiles, number, &unkept)?;
            self.has_copied |= !blinks.is_empty();
            if !fills {
                unkept = set_of(blinks.iter().map(|it| it.0 as u64));
            }
            if !unkept.is_empty() {
                // Reserved space is a hole, and writing to it must not fail for the note of that.
                let need = if blinks.is_empty() { Need::Removal } else { need };
                let key = key(self.open_layer(subfiles)?, number);
                let placing = self.placing(need);
                self.layered(subfiles).hold(subfiles, (key, &unkept), blinks, placing)?;
            }
        }
        Ok(())
    }

    /// Puts stuffed bytes in the table, which spares them a layer, unless it has many already.
    fn keep_stuffed(&mut self, subfiles: Subfiles<'_>, need: Need) -> Result<bool> {
        let Some(bytes) = self.stuffed.as_deref() else { return Ok(false) };
        let bytes = unpadded(bytes, self.is_directory);
        let earlier = self.known_versions().iter().filter_map(|it| it.bytes.as_ref());
        let total = bytes.len() + earlier.map(|bytes| bytes.len()).sum::<usize>();
        if total > subfiles.members().sizing.stuffed_bytes / 2 {
            return Ok(false);
        }
        let bytes = Some(bytes.into());
        self.edit_newest(subfiles, need, |newest| newest.bytes = bytes).map(|()| true)
    }

    fn newest_layers(&self) -> Vec<Layer> {
        self.known_versions().last().map(|newest| newest.layers.clone()).unwrap_or_default()
    }

    /// Those among some blocks of a segment that the newest version still shares with the present.
    fn unkept(
        &mut self,
        subfiles: Subfiles<'_>,
        number: u64,
        blocks: Range<u64>,
    ) -> Result<RangeSet<u64>> {
        let mut unkept = all_in(blocks);
        for layer in self.newest_layers() {
            let held = || self.layered(subfiles).held_among(subfiles, key(layer, number), &unkept);
            // Without its node, the versions can read nothing of this segment any more.
            let Some(held) = subfiles.unless_lost(held)? else { return Ok(RangeSet::new()) };
            unkept = without(&unkept, &held);
        }
        Ok(unkept)
    }

    /// A block that cannot be read is kept as lost, so that it can be overwritten.
    fn present_blocks(
        &mut self,
        subfiles: Subfiles<'_>,
        number: u64,
        blocks: &RangeSet<u64>,
    ) -> Result<Dirtied> {
        let members = subfiles.members();
        if let Some(bytes) = &self.stuffed {
            let first = number * members.sizing.segment_blocks as u64;
            let blink =
                |at: usize| Some((at, Blink::Dirty(stuffed_block(bytes, first + at as u64)?)));
            return Ok(each(blocks).filter_map(blink).collect());
        }
        let mut retries = 0..RETRIES;
        loop {
            let (blinks, has_erred) = self.layered(subfiles).copy_of(subfiles, number, blocks)?;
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

    /// The layer that takes the newest version's blocks.
    fn open_layer(&mut self, subfiles: Subfiles<'_>) -> Result<Layer> {
        match self.known_versions().last().and_then(|newest| newest.open_layer) {
            Some(layer) => Ok(layer),
            None => self.add_layer(subfiles),
        }
    }

    fn add_layer(&mut self, subfiles: Subfiles<'_>) -> Result<Layer> {
        let layer = self.free_layer(subfiles, &[])?;
        self.edit_newest(subfiles, Need::Removal, |newest| {
            newest.layers.push(layer);
            newest.open_layer.get_or_insert(layer);
        })?;
        Ok(layer)
    }

    /// Of segments that are about to be dropped, moves those that versions read into a layer, and
    /// takes them off the list. Nothing is copied. On an error none has moved.
    pub(super) fn keep_segments(
        &mut self,
        subfiles: Subfiles<'_>,
        segments: &mut Vec<(u64, Pointer)>,
    ) -> Result<()> {
        let per = subfiles.members().sizing.segment_blocks as u64;
        let ceiling = self.ceiling();
        let mut moves = Vec::new();
        for &segment in segments.iter().filter(|it| it.0 * per < ceiling) {
            let rank = self.rank_for(subfiles, segment.0, (ceiling - segment.0 * per).min(per))?;
            moves.extend(rank.map(|rank| (segment, rank)));
        }
        let Some(last_rank) = moves.iter().map(|it| it.1).max() else { return Ok(()) };
        if last_rank == self.newest_layers().len() {
            self.add_layer(subfiles)?;
        }
        if last_rank > 0 {
            self.edit_newest(subfiles, Need::Removal, |newest| newest.is_untidy = true)?;
        }
        let layers = self.newest_layers();
        let placing = self.placing(Need::Relief);
        let striped = self.layered(subfiles);
        for &((number, _), rank) in &moves {
            striped.tree.find(subfiles, key(layers[rank], number))?;
        }
        let index_bytes = (moves.len() as u64 / 64 + 2) * BLOCK;
        let holders = subfiles.members().choose_homes(subfiles.id, placing);
        subfiles.members().take_space_on(holders, index_bytes, 0, placing)?;
        segments.retain(|it| moves.binary_search_by_key(&it.0, |moved| moved.0.0).is_err());
        for (segment, rank) in moves {
            striped.move_to(segment, key(layers[rank], segment.0));
        }
        Ok(())
    }

    /// Which of the newest version's layers a segment can move to: one after all that have blocks of
    /// it. `None` if those have all that the versions read of its first `count` blocks.
    fn rank_for(
        &mut self,
        subfiles: Subfiles<'_>,
        number: u64,
        count: u64,
    ) -> Result<Option<usize>> {
        let mut rank = 0;
        for (index, layer) in self.newest_layers().into_iter().enumerate() {
            if self.layered(subfiles).tree.find(subfiles, key(layer, number))?.is_some() {
                rank = index + 1;
            }
        }
        if rank == 0 {
            return Ok(Some(0));
        }
        let unkept = self.unkept(subfiles, number, 0..count)?;
        let mut has_data = || {
            let data = self.layered(subfiles).data_among(subfiles, number, &unkept);
            !data.is_ok_and(|data| data.is_empty())
        };
        Ok((!unkept.is_empty() && has_data()).then_some(rank))
    }

    /// Whether emptying a file that only snapshots hold would free something, and copy nothing.
    pub fn has_unread_blocks(&mut self, subfiles: Subfiles<'_>, size_bytes: u64) -> Result<bool> {
        self.load_for_change(subfiles)?;
        let segment_blocks = subfiles.members().sizing.segment_blocks as u64;
        let reaches_further =
            size_bytes.div_ceil(BLOCK) > self.ceiling().next_multiple_of(segment_blocks);
        let may_have = reaches_further || !self.newest_layers().is_empty();
        Ok(self.used_blocks() > 0 && (self.ceiling() == 0 || !self.is_stuffed() && may_have))
    }
}
