//! Drops the versions that no snapshot shows, and frees the blocks that only those versions read.
//!
//! When a version is dropped, the version before it inherits its layers, which only changes the table. The inheriting
//! version is then *tidied*, a segment at a time: the blocks that no version reads are punched, and small layers are
//! merged into the largest. No segment changes its key during this, so a job that walks the segments by key cannot miss
//! one.

use super::history::ceiling_of;
use super::layers::each;
use super::succession::Succession;
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::annex::{Layer, Version};
use crate::ranges::{all_in, count_of, without};
use crate::space::Need;
use crate::stripe::Subfiles;
use crate::stripe::blinks::Blink;
use crate::stripe::contents::Contents;
use crate::stripe::segment_key::SegmentKey;
use rustix::io::Errno;
use std::ops::Range;

/// A layer with more data than this many full segments is not merged, because copying it costs too much.
const MAX_MERGED_SEGMENTS: u64 = 16;

/// The progress of tidying one version.
pub struct Tidying {
    /// The version's span of commits, which identifies it.
    span: Range<u64>,
    next_segment: u64,
    /// The layers that are being merged. `None` during the first pass, which only punches.
    merged: Option<Vec<Layer>>,
}

impl Contents {
    /// Drops the versions whose span fails `is_shown`. Returns the remaining versions that need `tidy`.
    pub fn drop_versions(
        &mut self,
        subfiles: Subfiles<'_>,
        is_shown: impl Fn(&Range<u64>) -> bool,
    ) -> Result<Vec<Tidying>> {
        self.load_for_change(subfiles)?;
        let Succession { kept, bequests } =
            Succession::new(self.known_versions().to_vec(), is_shown);
        if kept.is_empty() {
            return self.forget_history(subfiles).map(|()| Vec::new());
        }
        if kept.len() < self.known_versions().len() {
            let mut segments = Vec::new();
            for bequest in bequests.iter().filter(|it| !it.unread.is_empty()) {
                let keys = self.segments_of(subfiles, [bequest.layer])?.into_iter();
                segments.extend(keys.filter(|key| bequest.unread.contains(&(key.number))));
            }
            self.edit_versions(subfiles, Need::Relief, |versions| *versions = kept)?;
            segments.into_iter().for_each(|key| self.layered(subfiles).drop_found(key));
        }
        let untidy = self.known_versions().iter().filter(|version| version.is_untidy);
        Ok(untidy
            .map(|it| Tidying { span: it.span.clone(), next_segment: 0, merged: None })
            .collect())
    }

    /// Does one step of tidying a version, and returns whether more steps remain.
    pub fn tidy(&mut self, subfiles: Subfiles<'_>, tidying: &mut Tidying) -> Result<bool> {
        let versions = self.versions(subfiles)?;
        let Some(index) = versions.iter().position(|it| it.is_untidy && it.span == tidying.span)
        else {
            return Ok(false);
        };
        let ceiling = ceiling_of(&versions[..=index]);
        let Version { layers, open_layer, .. } = versions[index].clone();
        let due = tidying.merged.as_ref().unwrap_or(&layers);
        let Some(number) = self.next_in_any(subfiles, due, tidying.next_segment)? else {
            if tidying.merged.is_some() {
                return self.end_tidying(subfiles, index, &layers).map(|()| false);
            }
            tidying.merged = Some(self.choose_merge(subfiles, index, &layers)?);
            tidying.next_segment = 0;
            return Ok(true);
        };

        self.provenances().map(std::mem::take);
        if !self.punch_unread(subfiles, &layers, number, ceiling)? {
            return Ok(true);
        }
        tidying.next_segment = number + 1;
        if let Some((merged, open_layer)) = tidying.merged.as_ref().zip(open_layer) {
            for &layer in merged.iter().filter(|&&layer| layer != open_layer) {
                self.merge(
                    subfiles,
                    SegmentKey::new(layer, number),
                    SegmentKey::new(open_layer, number),
                )?;
            }
        }
        Ok(true)
    }

    /// Keeps each block of segment `number` only in the first of `layers` that holds it, and punches the other copies
    /// and the blocks from `ceiling` on. Returns false if it stopped early, because one commit can log no more new
    /// parity.
    fn punch_unread(
        &mut self,
        subfiles: Subfiles<'_>,
        layers: &[Layer],
        number: u64,
        ceiling: u64,
    ) -> Result<bool> {
        let mut budget = subfiles.stripes.journal.entry_budget_bytes() / 4 / BLOCK;
        let striped = self.layered(subfiles);
        let per = striped.segment_blocks();
        let mut keys = Vec::new();
        for key in layers.iter().map(|&layer| SegmentKey::new(layer, number)) {
            keys.extend(striped.tree.find(subfiles, key)?.map(|_| key));
        }
        let mut left = all_in(0..ceiling.saturating_sub(number * per).min(per));
        if keys.len() == 1 && left == striped.all_blocks() {
            return Ok(true);
        }
        for key in keys {
            if left.is_empty() {
                striped.drop_found(key);
                continue;
            }
            let held = striped.held(subfiles, key)?;
            let read = &held & &left;
            left = without(&left, &held);
            if read == held {
                continue;
            }
            let geometry = striped.segments[&key].geometry.clone();
            let parity = if read.is_empty() {
                0
            } else {
                (geometry.sums_per_group() - geometry.data()) as u64
            };
            let data = striped.data_among(subfiles, key, &without(&held, &read))?;
            let most = budget.checked_div(parity).map_or(usize::MAX, |most| most.max(1) as usize);
            if let Some(first_left) = each(&data).nth(most) {
                striped.hold_only(key, &read | &(&held & &all_in(first_left as u64..per)));
                return Ok(false);
            }
            budget = budget.saturating_sub(count_of(&data) * parity);
            striped.hold_only(key, read);
        }
        Ok(true)
    }

    /// Makes the largest layer the version's open layer, which takes further blocks. Returns the layers to merge into
    /// it.
    fn choose_merge(
        &mut self,
        subfiles: Subfiles<'_>,
        index: usize,
        layers: &[Layer],
    ) -> Result<Vec<Layer>> {
        let mut sizes = Vec::new();
        for &layer in layers {
            let keys = self.segments_of(subfiles, [layer])?;
            let tree = &self.layered(subfiles).tree;
            let blocks = |key| tree.pointer(key).map_or(0, |it| u64::from(it.used_blocks) + 1);
            sizes.push((keys.into_iter().map(blocks).sum::<u64>(), layer));
        }
        sizes.sort_unstable();
        let largest = sizes.pop().map(|it| it.1);
        self.edit_versions(subfiles, Need::Relief, |versions| {
            versions[index].open_layer = largest
        })?;
        let most = MAX_MERGED_SEGMENTS * subfiles.members().sizing().segment_blocks as u64;
        Ok(sizes.into_iter().filter(|it| it.0 <= most).map(|it| it.1).collect())
    }

    /// Copies the blocks of `from` into `into`, and drops `from`. The two segments must hold no block in common. They
    /// stay separate if a block of `from` is unreadable, or if space is short.
    fn merge(&mut self, subfiles: Subfiles<'_>, from: SegmentKey, into: SegmentKey) -> Result<()> {
        let placing = self.placing(Need::Data);
        let striped = self.layered(subfiles);
        let held = striped.held(subfiles, from)?;
        let (blinks, _) = striped.copy_of(subfiles, from, &held)?;
        if !held.is_empty() && !blinks.iter().any(|it| matches!(it.1, Blink::Lost)) {
            match striped.hold(subfiles, (into, &held), blinks, placing) {
                Ok(()) => striped.drop_found(from),
                Err(error) if error.is(Errno::NOSPC) || error.is(Errno::FBIG) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn end_tidying(
        &mut self,
        subfiles: Subfiles<'_>,
        index: usize,
        layers: &[Layer],
    ) -> Result<()> {
        let mut used = Vec::new();
        for &layer in layers {
            if !self.layered(subfiles).tree.is_vacant(subfiles, layer)? {
                used.push(layer);
            }
        }
        self.edit_versions(subfiles, Need::Relief, |versions| {
            let version = &mut versions[index];
            version.open_layer =
                version.open_layer.filter(|it| used.contains(it)).or(used.first().copied());
            version.layers = used;
            version.is_untidy = false;
        })
    }
}
