//! Plans how a rollback returns each segment of a file to an earlier version with the least copying.

use super::history::ceiling_of;
use super::keep::stuffed_block;
use super::layers::{Dirtied, each};
use super::lineage::{Lineage, index_at};
use super::past::{BlocksByKey, PRESENT};
use crate::block::{BLOCK, Sum};
use crate::error::Result;
use crate::format::annex::{Skip, Version};
use crate::ranges::{all_in, count_of, without};
use crate::stripe::Subfiles;
use crate::stripe::blinks::Blink;
use crate::stripe::contents::Contents;
use crate::stripe::segment_key::{LIVE_LAYER, SegmentKey};
use rangemap::RangeSet;
use std::ops::Range;

/// The plan for returning one segment to its state at an earlier commit.
pub struct Homecoming {
    pub(in crate::stripe) step: Option<Shortcut>,
    /// How many blocks have to be copied, both by `step` and by the ordinary writes that follow it.
    pub(in crate::stripe) copied_blocks: u64,
    /// Whether any of the blocks that `step` brings back are lost.
    pub(in crate::stripe) has_losses: bool,
}

/// A step that costs less than writing the differing blocks one by one.
pub enum Shortcut {
    /// Punch the whole present segment, because the earlier version shares no data with it.
    Clear,
    /// Replace the present segment with a kept segment.
    Move(KeptSegment),
    /// Replace the stuffed bytes with the bytes that the version at this index reads.
    Swap(usize),
}

/// A segment in a version layer that is to move back into the present contents.
pub struct KeptSegment {
    /// The index of the version that owns the segment. `rank` is the position of the segment's layer in that version.
    pub(in crate::stripe) version: usize,
    pub(in crate::stripe) rank: usize,
    /// The data that the segment lacks, and that its versions read from later layers or from the present contents.
    pub(in crate::stripe) lacks: SegmentData,
    /// The length that the file must have at least, once this segment is part of its present contents.
    pub(in crate::stripe) end_bytes: u64,
}

/// The data blocks of one segment, grouped by where they are stored.
pub struct SegmentData {
    pub(in crate::stripe) by_key: BlocksByKey,
    pub(in crate::stripe) stuffed: Dirtied,
}

impl SegmentData {
    fn count(&self) -> u64 {
        self.by_key.values().map(count_of).sum::<u64>() + self.stuffed.len() as u64
    }
}

impl Homecoming {
    pub fn copied_blocks(&self) -> u64 {
        self.copied_blocks
    }

    pub fn has_losses(&self) -> bool {
        self.has_losses
    }

    pub fn has_shortcut(&self) -> bool {
        self.step.is_some()
    }
}

impl Contents {
    /// The last commit of the newest version that a snapshot shows or has shown.
    pub fn last_kept_commit(&mut self, subfiles: Subfiles<'_>) -> Result<Option<u64>> {
        Ok(self.versions(subfiles)?.iter().rfind(|it| !it.is_join()).map(|it| it.span.end - 1))
    }

    /// The first segment at or after number `from` that has changed since commit `at`, and has data now or had data
    /// then.
    pub fn next_changed(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        from: u64,
    ) -> Result<Option<u64>> {
        let per = subfiles.members().sizing().segment_blocks as u64;
        let Some(size_bytes) = self.version_at(subfiles, at)?.map(|it| it.attr.size_bytes) else {
            return Ok(None);
        };
        let replaced = self.replaced_blocks(subfiles, at..PRESENT, from * per)?;
        let number = match replaced.first().map(|it| it.start / per) {
            Some(number) if number > 0 => {
                let lineage = self.lineage(at, number);
                let layers = [&lineage.layers[..], &[LIVE_LAYER]].concat();
                let next = self.next_in_any(subfiles, &layers, number)?;
                Some(next.unwrap_or(u64::MAX).min(lineage.until))
            }
            number => number,
        };
        Ok(number.filter(|&number| number < size_bytes.div_ceil(per * BLOCK)))
    }

    /// Like `sources`, but leaves out the holes, and returns the stuffed blocks with their data.
    pub(in crate::stripe) fn data_along(
        &mut self,
        subfiles: Subfiles<'_>,
        way: (&Lineage, Option<u64>),
        number: u64,
        blocks: Range<u64>,
    ) -> Result<SegmentData> {
        let first = number * subfiles.members().sizing().segment_blocks as u64;
        let (mut by_key, rest) = self.sources(subfiles, way, number, blocks)?;
        for (&key, blocks) in &mut by_key {
            *blocks =
                self.layered(subfiles).briefly(key, |it| it.data_among(subfiles, key, blocks))?;
        }
        let bytes = way.0.rest.as_deref().unwrap_or_default();
        let blink =
            |block| Some((block, Blink::Dirty(stuffed_block(bytes, first + block as u64)?)));
        Ok(SegmentData { by_key, stuffed: each(&rest).map_while(blink).collect() })
    }

    /// Plans how to return segment `number` to its state at commit `at`. The number must come from `next_changed`, and
    /// the object must have stayed locked since.
    pub fn plan_homecoming(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        number: u64,
    ) -> Result<Homecoming> {
        let per = subfiles.members().sizing().segment_blocks as u64;
        let target = index_at(self.known_versions(), at);
        let size_bytes = self.known_versions()[target].attr.size_bytes;
        let count = size_bytes.div_ceil(BLOCK).saturating_sub(number * per).min(per);
        let lineage = self.lineage(at, number);
        let mut wanted = self.data_along(subfiles, (&lineage, Some(at)), number, 0..count)?;
        let shared = wanted.by_key.remove(&SegmentKey::present(number)).unwrap_or_default();
        let mut plan = Homecoming { step: None, copied_blocks: wanted.count(), has_losses: false };
        if self.is_stuffed() {
            plan.step = self
                .first_with_bytes(subfiles, target)?
                .filter(|_| number == 0)
                .map(Shortcut::Swap);
            plan.copied_blocks = 0;
            return Ok(plan);
        }
        if let Some((&key, gained)) = wanted.by_key.iter().max_by_key(|it| count_of(it.1))
            && 2 * count_of(gained) >= plan.copied_blocks + count_of(&shared)
            && !gained.is_empty()
        {
            let kept = self.kept_segment(subfiles, key, gained, size_bytes)?;
            let striped = self.layered(subfiles);
            let own = striped.data_among(subfiles, key, &all_in(0..per))?;
            let replaced: RangeSet<u64> =
                wanted.by_key.values().flat_map(|it| it.iter().cloned()).collect();
            // Blocks that must be punched after the move count as copies too, since they are kept for the versions that
            // read them.
            if kept.lacks.count() + count_of(&without(&own, &replaced)) < count_of(gained) {
                let segment = &striped.segments[&key];
                let mut places = each(gained).map(|block| segment.geometry.locate(block));
                plan.has_losses =
                    places.any(|(group, column)| segment.sum(group, column) == Sum::UNKNOWN);
                plan.copied_blocks = plan.copied_blocks + kept.lacks.count() - count_of(gained);
                return Ok(Homecoming { step: Some(Shortcut::Move(kept)), ..plan });
            }
        }
        let present = self.layered(subfiles).tree.find(subfiles, SegmentKey::present(number))?;
        if shared.is_empty()
            && present.is_some_and(|it| u64::from(it.used_blocks) > plan.copied_blocks)
        {
            plan.step = Some(Shortcut::Clear);
        }
        Ok(plan)
    }

    /// Follows the lineage of segment 0 from the version at `index`, and returns the first version that has contents of
    /// its own. Returns `None` if there is no such version, or if it or an earlier version is too long to be stuffed.
    fn first_with_bytes(
        &mut self,
        subfiles: Subfiles<'_>,
        mut index: usize,
    ) -> Result<Option<usize>> {
        while index < self.known_versions().len() && !self.has_segment(subfiles, index, 0)? {
            let version = &self.known_versions()[index];
            index = match version.skips.get(&0) {
                Some(&Skip::To(join)) => join,
                None if version.bytes.is_none() => index + 1,
                _ => break,
            };
        }
        let is_short =
            |it: &Version| it.attr.size_bytes <= subfiles.members().sizing().stuffed_bytes as u64;
        Ok(self.known_versions().get(..=index).filter(|it| it.iter().all(is_short)).map(|_| index))
    }

    /// Describes the move of the kept segment `key`. `gained` is the data that the target version, which is
    /// `size_bytes` long, reads from that segment.
    fn kept_segment(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        gained: &RangeSet<u64>,
        size_bytes: u64,
    ) -> Result<KeptSegment> {
        let per = subfiles.members().sizing().segment_blocks as u64;
        let SegmentKey { layer, number } = key;
        let versions = self.known_versions();
        let place = |(index, it): (usize, &Version)| {
            Some((index, it.layers.iter().position(|&it| it == layer)?))
        };
        let (version, rank) =
            versions.iter().enumerate().find_map(place).ok_or_else(|| subfiles.lost())?;
        let count = (ceiling_of(&versions[..=version]) - number * per).min(per);
        let mut onward = Lineage::new(versions, version, number, None);
        onward.layers.drain(..rank);
        onward.settled = onward.settled.saturating_sub(rank);
        let mut lacks = self.data_along(subfiles, (&onward, None), number, 0..count)?;
        lacks.by_key.remove(&key);

        let own = self.layered(subfiles).data_among(subfiles, key, &all_in(0..per))?;
        let ends = lacks.by_key.values().chain([&own]).filter_map(|it| Some(it.last()?.end));
        let end = ends.chain(lacks.stuffed.last().map(|it| it.0 as u64 + 1)).max().unwrap_or(0);
        // The file may end inside the last block only if the target version reads that block, because only then are the
        // bytes past `size_bytes` known to be zeros.
        let most_bytes =
            if gained.last().is_some_and(|it| it.end == end) { size_bytes } else { u64::MAX };
        Ok(KeptSegment {
            version,
            rank,
            lacks,
            end_bytes: ((number * per + end) * BLOCK).min(most_bytes),
        })
    }
}
