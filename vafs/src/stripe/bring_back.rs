//! Makes a file's kept blocks its present ones again without copying them, for a rollback.
//!
//! No step changes what any version reads. A kept segment first gets the blocks that its readers find
//! further on, so that it can stand alone. Then it changes places with the present one. Its own version
//! skips to a join from then on, and so passes over the versions in between.

use super::blinks::Blink;
use super::forest::{FIRST_KEPT_KEY, LIVE_LAYER, key};
use super::history::ceiling_of;
use super::keep::stuffed_block;
use super::layers::{Dirtied, each};
use super::lineage::{Lineage, index_at};
use super::past::BlocksByKey;
use super::striped::by_segment;
use super::{Contents, PRESENT, Subfiles};
use crate::block::{BLOCK, Sum};
use crate::error::{Error, Result};
use crate::format::annex::{Layer, Skip, Version, encode_versions};
use crate::members::space::Need;
use crate::ranges::{all_in, count_of, set_of, without};
use rangemap::RangeSet;
use std::ops::Range;

/// How one segment gets closer to what it was at a commit.
pub struct Homecoming {
    step: Option<Shortcut>,
    /// How many blocks have to be copied, in that step and after it.
    pub copied_blocks: u64,
    /// Some of the blocks that it brings back are lost.
    pub has_losses: bool,
}

enum Shortcut {
    /// The present segment is of no use, and goes as a whole.
    Clear,
    /// A kept segment takes its place.
    Move(KeptSegment),
    /// The stuffed bytes become what the version of this index reads.
    Swap(usize),
}

struct KeptSegment {
    /// The index of its version, and of its layer in that.
    version: usize,
    rank: usize,
    /// The data that its readers find further on.
    lacks: Data,
    /// A file that has it is at least this long.
    end_bytes: u64,
}

/// Blocks of one segment that are not holes, by where they lie.
struct Data {
    by_key: BlocksByKey,
    stuffed: Dirtied,
}

impl Data {
    fn count(&self) -> u64 {
        self.by_key.values().map(count_of).sum::<u64>() + self.stuffed.len() as u64
    }
}

impl Homecoming {
    pub fn has_shortcut(&self) -> bool {
        self.step.is_some()
    }
}

/// Has one version read a segment from the present, and its keeper no longer.
fn reroute(versions: &mut Vec<Version>, number: u64, reader: usize, keeper: usize) {
    let numbers = number..number + 1;
    if reader == keeper && versions[reader].bytes.is_none() {
        return versions[reader].skips.remove(numbers);
    }
    if versions[keeper].reads_on(number) {
        versions[keeper].skips.insert(numbers.clone(), Skip::Holes);
    }
    // The joins after the keeper have nothing of this segment.
    if keeper + 1 == versions.len() {
        versions.push(versions[keeper].join_after());
    }
    let join = Skip::To(versions.len() - 1);
    versions[reader].skips.insert(numbers, join);
}

impl Contents {
    /// The first segment from this number on that has changed since a commit, and has data now or then.
    pub fn next_changed(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        from: u64,
    ) -> Result<Option<u64>> {
        let per = subfiles.members().sizing.segment_blocks as u64;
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

    fn data_along(
        &mut self,
        subfiles: Subfiles<'_>,
        way: (&Lineage, Option<u64>),
        number: u64,
        blocks: Range<u64>,
    ) -> Result<Data> {
        let first = number * subfiles.members().sizing.segment_blocks as u64;
        let (mut by_key, rest) = self.sources(subfiles, way, number, blocks)?;
        for (&key, blocks) in &mut by_key {
            *blocks =
                self.layered(subfiles).briefly(key, |it| it.data_among(subfiles, key, blocks))?;
        }
        let bytes = way.0.rest.as_deref().unwrap_or_default();
        let blink =
            |block| Some((block, Blink::Dirty(stuffed_block(bytes, first + block as u64)?)));
        Ok(Data { by_key, stuffed: each(&rest).map_while(blink).collect() })
    }

    /// Fails if any of it is lost.
    fn read_data(&mut self, subfiles: Subfiles<'_>, data: Data) -> Result<Dirtied> {
        let mut blinks = data.stuffed;
        for (key, blocks) in data.by_key {
            let (read, has_erred) =
                self.layered(subfiles).briefly(key, |it| it.copy_of(subfiles, key, &blocks))?;
            if read.iter().any(|it| matches!(it.1, Blink::Lost)) {
                return Err(Error::damage(subfiles.id, has_erred));
            }
            blinks.extend(read);
        }
        blinks.sort_by_key(|it| it.0);
        Ok(blinks)
    }

    /// For a segment that `next_changed` has found under the same hold of the lock.
    pub fn plan_homecoming(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        number: u64,
    ) -> Result<Homecoming> {
        let per = subfiles.members().sizing.segment_blocks as u64;
        let target = index_at(self.known_versions(), at);
        let size_bytes = self.known_versions()[target].attr.size_bytes;
        let count = size_bytes.div_ceil(BLOCK).saturating_sub(number * per).min(per);
        let lineage = self.lineage(at, number);
        let mut wanted = self.data_along(subfiles, (&lineage, Some(at)), number, 0..count)?;
        let shared = wanted.by_key.remove(&number).unwrap_or_default();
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
            // What has to be punched afterwards is copied too, for the versions that read it.
            if kept.lacks.count() + count_of(&without(&own, &replaced)) < count_of(gained) {
                let segment = &striped.segments[&key];
                let mut places = each(gained).map(|block| segment.geometry.locate(block));
                plan.has_losses =
                    places.any(|(group, column)| segment.sum(group, column) == Sum::UNKNOWN);
                plan.copied_blocks = plan.copied_blocks + kept.lacks.count() - count_of(gained);
                return Ok(Homecoming { step: Some(Shortcut::Move(kept)), ..plan });
            }
        }
        let present = self.layered(subfiles).tree.find(subfiles, number)?;
        if shared.is_empty()
            && present.is_some_and(|it| u64::from(it.used_blocks) > plan.copied_blocks)
        {
            plan.step = Some(Shortcut::Clear);
        }
        Ok(plan)
    }

    /// The first version on the way from one that has any bytes, if all its readers are short.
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
            |it: &Version| it.attr.size_bytes <= subfiles.members().sizing.stuffed_bytes as u64;
        Ok(self.known_versions().get(..=index).filter(|it| it.iter().all(is_short)).map(|_| index))
    }

    /// `gained` is the data that a version of this length reads from it.
    fn kept_segment(
        &mut self,
        subfiles: Subfiles<'_>,
        key: u64,
        gained: &RangeSet<u64>,
        size_bytes: u64,
    ) -> Result<KeptSegment> {
        let per = subfiles.members().sizing.segment_blocks as u64;
        let (layer, number) = ((key / FIRST_KEPT_KEY) as Layer, key % FIRST_KEPT_KEY);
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
        // Only a block that the version reads is known to have zeros past its end.
        let most_bytes =
            if gained.last().is_some_and(|it| it.end == end) { size_bytes } else { u64::MAX };
        Ok(KeptSegment {
            version,
            rank,
            lacks,
            end_bytes: ((number * per + end) * BLOCK).min(most_bytes),
        })
    }

    /// Takes the shortcut of a plan that was made under the same hold of the lock. Returns how long the
    /// file has to be at least.
    pub fn take_shortcut(
        &mut self,
        subfiles: Subfiles<'_>,
        number: u64,
        plan: Homecoming,
        need: Need,
    ) -> Result<u64> {
        let segment_bytes = subfiles.members().sizing.segment_bytes();
        match plan.step {
            None => Ok(0),
            Some(Shortcut::Clear) => self
                .punch(subfiles, number * segment_bytes..(number + 1) * segment_bytes, need)
                .map(|()| 0),
            Some(Shortcut::Move(kept)) => self.move_back(subfiles, number, kept, need),
            Some(Shortcut::Swap(version)) => self.swap_back(subfiles, version, need),
        }
    }

    fn move_back(
        &mut self,
        subfiles: Subfiles<'_>,
        number: u64,
        kept: KeptSegment,
        need: Need,
    ) -> Result<u64> {
        let keys = self.keys_of(subfiles, kept.version, number)?;
        let (own, later) = (keys[kept.rank], &keys[kept.rank + 1..]);
        let (blinks, placing) = (self.read_data(subfiles, kept.lacks)?, self.placing(need));
        if !blinks.is_empty() {
            let blocks = set_of(blinks.iter().map(|it| it.0 as u64));
            self.layered(subfiles).hold(subfiles, (own, &blocks), blinks, placing)?;
        }
        let keeper = self.keeper(subfiles, number)?;
        let striped = self.layered(subfiles);
        striped.segment(subfiles, own)?;
        let present = striped.tree.find(subfiles, number)?;
        let read = present.filter(|_| keeper != kept.version).map(|_| number);
        let place = self.places_for(subfiles, read.into_iter(), need)?.remove(&number);

        self.edit_versions(subfiles, need, |versions| {
            reroute(versions, number, kept.version, keeper)
        })?;

        let striped = self.layered(subfiles);
        match present.zip(place) {
            Some((pointer, place)) => striped.move_to(subfiles, (number, pointer), place),
            None => striped.drop_found(number),
        }
        later.iter().for_each(|&key| striped.drop_found(key));
        striped.hold_all(own);
        striped.move_to(
            subfiles,
            (own, striped.tree.get((0, own)).expect("the segment is loaded")),
            number,
        );
        Ok(kept.end_bytes)
    }

    /// The keys for a segment in the layers of a version, with the way to each loaded.
    fn keys_of(&mut self, subfiles: Subfiles<'_>, version: usize, number: u64) -> Result<Vec<u64>> {
        let keys = self.layers_of(version).into_iter().map(|layer| key(layer, number));
        keys.map(|key| self.layered(subfiles).tree.find(subfiles, key).map(|_| key)).collect()
    }

    fn swap_back(&mut self, subfiles: Subfiles<'_>, version: usize, need: Need) -> Result<u64> {
        let versions = self.known_versions();
        let lineage = Lineage::new(versions, version, 0, self.stuffed.as_deref());
        let readers = &versions[..=version];
        let (count, longest) =
            (ceiling_of(readers), readers.iter().map(|it| it.attr.size_bytes).max());
        let data = self.data_along(subfiles, (&lineage, None), 0, 0..count)?;
        let mut bytes = Vec::new();
        for (number, blink) in self.read_data(subfiles, data)? {
            bytes.resize(number * BLOCK as usize, 0);
            bytes.extend(blink.block().into_iter().flat_map(|block| block.iter()));
        }
        bytes.truncate(longest.unwrap_or(0) as usize);
        bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));

        let (keeper, old_len) =
            (self.keeper(subfiles, 0)?, self.stuffed.as_ref().map_or(0, Vec::len));
        let is_read = keeper != version && self.known_versions()[keeper].reads_on(0);
        let leaving = self.known_versions()[version].bytes.as_ref().map_or(0, |it| it.len());
        let fits_table = self.can_keep_inline(subfiles, old_len, leaving);
        if is_read && !fits_table {
            self.keep_blocks(subfiles, 0..(old_len as u64).div_ceil(BLOCK), false, need)?;
        }
        let keys = self.keys_of(subfiles, version, 0)?;
        let mut versions = self.known_versions().to_vec();
        versions[version].bytes = None;
        if is_read && fits_table {
            versions[keeper].bytes = self.stuffed.as_deref().map(Into::into);
        }
        reroute(&mut versions, 0, version, keeper);
        // `store_table` sees to a table that grows, and one that shrinks makes room.
        let shrinkage = self.inline_table_len().saturating_sub(encode_versions(&versions).len());
        self.grow_header(subfiles, bytes.len().saturating_sub(old_len + shrinkage) as u64, need)?;
        self.store_table(subfiles, versions, Some(bytes.len()), need)?;
        keys.into_iter().for_each(|key| self.layered(subfiles).drop_found(key));
        Ok(self.stuffed.insert(bytes).len() as u64)
    }

    /// Follows a write that has made these blocks what they were at a commit. Frees the copies that they
    /// were read from, as far as their keeper has those.
    pub fn release_copies(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        blocks: Range<u64>,
    ) -> Result<()> {
        if self.version_at(subfiles, at)?.is_none() {
            return Ok(());
        }
        let per = subfiles.members().sizing.segment_blocks as u64;
        for (number, within) in by_segment(blocks, per) {
            let keeper = self.keeper(subfiles, number)?;
            if !self.known_versions()[keeper].reads_on(number) {
                continue;
            }
            let (lineage, keys) =
                (self.lineage(at, number), self.keys_of(subfiles, keeper, number)?);
            let wanted = within.start as u64..within.end as u64;
            let (sources, _) = self.sources(subfiles, (&lineage, Some(at)), number, wanted)?;
            let twins: RangeSet<u64> = keys
                .iter()
                .filter_map(|key| sources.get(key))
                .flat_map(|it| it.iter().cloned())
                .collect();
            if twins.is_empty() {
                continue;
            }
            let striped = self.layered(subfiles);
            let held =
                keys.iter().map(|&key| striped.held(subfiles, key)).collect::<Result<Vec<_>>>()?;
            for (key, held) in keys.into_iter().zip(held) {
                let left = without(&held, &twins);
                if left != held {
                    striped.hold_only(key, left);
                }
            }
        }
        Ok(())
    }
}
