//! Moves a file's kept segments back into its present contents for a rollback, so that their blocks need not be copied.
//!
//! No step changes what any version reads. A kept segment first gets the blocks that its versions read from later
//! layers or from the present, so that it is complete. Then it replaces the present segment, which is kept if versions
//! still read it. The version that owned the kept segment gets a skip to a join, and so passes over the versions in
//! between.

use super::history::ceiling_of;
use super::homecoming::{Homecoming, KeptSegment, SegmentData, Shortcut};
use super::layers::Dirtied;
use super::lineage::Lineage;
use crate::block::BLOCK;
use crate::error::{Error, Result};
use crate::format::annex::{Skip, Version, encode_versions};
use crate::ranges::{set_of, without};
use crate::space::Need;
use crate::stripe::Subfiles;
use crate::stripe::blinks::Blink;
use crate::stripe::contents::Contents;
use crate::stripe::segment_key::SegmentKey;
use crate::stripe::striped::by_segment;
use rangemap::RangeSet;
use std::ops::Range;

/// Edits the versions so that `reader` reads segment `number` from the present contents, and `keeper` no longer does.
fn reroute(versions: &mut Vec<Version>, number: u64, reader: usize, keeper: usize) {
    let numbers = number..number + 1;
    if reader == keeper && versions[reader].bytes.is_none() {
        return versions[reader].skips.remove(numbers);
    }
    if versions[keeper].reads_on(number) {
        versions[keeper].skips.insert(numbers.clone(), Skip::Holes);
    }
    // Any join after the keeper holds nothing of this segment, so the last one can be reused. Add a join if there is
    // none.
    if keeper + 1 == versions.len() {
        versions.push(versions[keeper].join_after());
    }
    let join = Skip::To(versions.len() - 1);
    versions[reader].skips.insert(numbers, join);
}

impl Contents {
    /// Reads the blocks that `data` lists. Fails if any of them is lost.
    fn read_data(&mut self, subfiles: Subfiles<'_>, data: SegmentData) -> Result<Dirtied> {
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

    /// Carries out the shortcut in `plan`, if it has one. The object must have stayed locked since `plan_homecoming`.
    /// Returns the length in bytes that the file must now have at least.
    pub fn take_shortcut(
        &mut self,
        subfiles: Subfiles<'_>,
        number: u64,
        plan: Homecoming,
        need: Need,
    ) -> Result<u64> {
        let segment_bytes = subfiles.members().sizing().segment_bytes();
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
        let present = striped.tree.find(subfiles, SegmentKey::present(number))?;
        let read = present.filter(|_| keeper != kept.version).map(|_| number);
        let place = self.places_for(subfiles, read.into_iter(), need)?.remove(&number);

        self.edit_versions(subfiles, need, |versions| {
            reroute(versions, number, kept.version, keeper)
        })?;

        let striped = self.layered(subfiles);
        match present.zip(place) {
            Some((pointer, place)) => {
                striped.move_to(subfiles, (SegmentKey::present(number), pointer), place)
            }
            None => striped.drop_found(SegmentKey::present(number)),
        }
        later.iter().for_each(|&key| striped.drop_found(key));
        striped.hold_all(own);
        striped.move_to(
            subfiles,
            (own, striped.tree.pointer(own).expect("the segment is loaded")),
            SegmentKey::present(number),
        );
        Ok(kept.end_bytes)
    }

    /// The key of segment `number` in each layer of a version. Also loads the index nodes above each key.
    fn keys_of(
        &mut self,
        subfiles: Subfiles<'_>,
        version: usize,
        number: u64,
    ) -> Result<Vec<SegmentKey>> {
        let keys = self.layers_of(version).into_iter().map(|layer| SegmentKey::new(layer, number));
        keys.map(|key| self.layered(subfiles).tree.find(subfiles, key).map(|_| key)).collect()
    }

    /// Replaces the present stuffed bytes with the bytes that `version` reads, and returns their length.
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
        // `store_table` promises the space if the table grows. If the table shrinks, the stuffed bytes can use its
        // space.
        let shrinkage = self.inline_table_len().saturating_sub(encode_versions(&versions).len());
        self.grow_header(subfiles, bytes.len().saturating_sub(old_len + shrinkage) as u64, need)?;
        self.store_table(subfiles, versions, Some(bytes.len()), need)?;
        keys.into_iter().for_each(|key| self.layered(subfiles).drop_found(key));
        Ok(self.stuffed.insert(bytes).len() as u64)
    }

    /// Frees kept copies that have become duplicates. Call this after a write has restored `blocks` to their state at
    /// commit `at`. Only copies in the keeper's layers are freed, and the versions then read the present blocks
    /// instead.
    pub fn release_copies(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        blocks: Range<u64>,
    ) -> Result<()> {
        if self.version_at(subfiles, at)?.is_none() {
            return Ok(());
        }
        let per = subfiles.members().sizing().segment_blocks as u64;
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
