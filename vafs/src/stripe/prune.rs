//! Drops the versions that no snapshot shows, and frees what only they read.
//!
//! The version before one that goes takes over its layers, which is a change of the table alone.
//! Such a version is then *tidied*, a segment at a time: the blocks that nothing reads are punched,
//! and small layers are merged into the largest. No segment changes its key in this, so none can slip
//! past a job that walks them.

use super::blinks::Blink;
use super::forest::{LIVE_LAYER, key};
use super::history::ceiling_of;
use super::{Contents, Subfiles};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::annex::{Layer, Version};
use crate::members::space::Need;
use crate::ranges::{all_in, count_of, without};
use rustix::io::Errno;
use std::ops::Range;

/// A layer with more data than so many full segments is not worth copying.
const MAX_MERGED_SEGMENTS: u64 = 16;

/// How far the tidying of one version is.
pub struct Tidying {
    /// The version's first commit.
    first: u64,
    next_segment: u64,
    /// The layers that are being merged, once all have been punched.
    merged: Option<Vec<Layer>>,
}

impl Contents {
    /// Returns the versions that are to be tidied.
    pub fn drop_versions(
        &mut self,
        subfiles: Subfiles<'_>,
        is_shown: impl Fn(&Range<u64>) -> bool,
    ) -> Result<Vec<Tidying>> {
        self.load_for_change(subfiles)?;
        let mut kept = Vec::<Version>::new();
        let mut unread = Vec::new();
        for version in self.known_versions().iter().cloned() {
            match kept.last_mut() {
                _ if is_shown(&version.span) => kept.push(version),
                Some(older) => unread.extend(take_over(older, version)),
                None => unread.extend(version.layers),
            }
        }
        if kept.is_empty() {
            return self.forget_history(subfiles).map(|()| Vec::new());
        }
        if kept.len() < self.known_versions().len() {
            let segments = self.segments_of(subfiles, unread)?;
            self.edit_versions(subfiles, Need::Relief, |versions| *versions = kept)?;
            segments.into_iter().for_each(|key| self.layered(subfiles).drop_found(key));
        }
        let untidy = self.known_versions().iter().filter(|version| version.is_untidy);
        Ok(untidy
            .map(|it| Tidying { first: it.span.start, next_segment: 0, merged: None })
            .collect())
    }

    /// Does one step, and returns whether there is another.
    pub fn tidy(&mut self, subfiles: Subfiles<'_>, tidying: &mut Tidying) -> Result<bool> {
        let versions = self.versions(subfiles)?;
        let Some(index) = versions.iter().position(|it| it.span.start == tidying.first) else {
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

        tidying.next_segment = number + 1;
        self.provenances().map(std::mem::take);
        self.punch_unread(subfiles, &layers, number, ceiling)?;
        if let Some((merged, open_layer)) = tidying.merged.as_ref().zip(open_layer) {
            for &layer in merged.iter().filter(|&&layer| layer != open_layer) {
                self.merge(subfiles, key(layer, number), key(open_layer, number))?;
            }
        }
        Ok(true)
    }

    /// Leaves each block of a segment in the first of these layers that holds it.
    fn punch_unread(
        &mut self,
        subfiles: Subfiles<'_>,
        layers: &[Layer],
        number: u64,
        ceiling: u64,
    ) -> Result<()> {
        let striped = self.layered(subfiles);
        let per = striped.segment_blocks();
        let mut keys = Vec::new();
        for key in layers.iter().map(|&layer| key(layer, number)) {
            keys.extend(striped.tree.find(subfiles, key)?.map(|_| key));
        }
        let mut left = all_in(0..ceiling.saturating_sub(number * per).min(per));
        if keys.len() == 1 && left == striped.all_blocks() {
            return Ok(());
        }
        for key in keys {
            if left.is_empty() {
                striped.drop_found(key);
                continue;
            }
            let held = striped.held(subfiles, key)?;
            let read = &held & &left;
            left = without(&left, &held);
            if read != held {
                striped.hold_only(key, read);
            }
        }
        Ok(())
    }

    /// Has the largest layer take further blocks, and returns those that are to go into it.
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
            let blocks = |key| tree.get((0, key)).map_or(0, |it| u64::from(it.used_blocks) + 1);
            sizes.push((keys.into_iter().map(blocks).sum::<u64>(), layer));
        }
        sizes.sort_unstable();
        let largest = sizes.pop().map(|it| it.1);
        self.edit_versions(subfiles, Need::Relief, |versions| {
            versions[index].open_layer = largest
        })?;
        let most = MAX_MERGED_SEGMENTS * subfiles.members().sizing.segment_blocks as u64;
        Ok(sizes.into_iter().filter(|it| it.0 <= most).map(|it| it.1).collect())
    }

    /// The two segments hold no block in common. They stay apart if one is unreadable, or room is short.
    fn merge(&mut self, subfiles: Subfiles<'_>, from: u64, into: u64) -> Result<()> {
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

    /// About what dropping the version of a commit would free.
    pub fn unique_bytes(
        &mut self,
        subfiles: Subfiles<'_>,
        at: u64,
        is_retired: bool,
    ) -> Result<u64> {
        let versions = self.versions(subfiles)?;
        let Some(index) = versions.iter().position(|it| it.span.contains(&at)) else {
            return Ok(0);
        };
        let is_newest = index + 1 == versions.len();
        let older = versions[..index].last().filter(|older| older.bytes.is_none()).cloned();
        let ceiling = older.as_ref().map_or(0, |_| ceiling_of(&versions[..index]));
        let version = versions[index].clone();
        let mut bytes = if older.is_none() { version.inline_bytes() as u64 } else { 0 };
        let mut layers = version.layers;
        if is_retired && is_newest {
            layers.push(LIVE_LAYER);
            if self.is_stuffed() && ceiling == 0 {
                bytes += self.used_blocks() * BLOCK;
            }
        }
        let shadows = older.map(|older| older.layers).unwrap_or_default();
        for layer in layers {
            bytes += self.unread_blocks(subfiles, layer, &shadows, ceiling)? * BLOCK;
        }
        Ok(bytes)
    }

    /// The data blocks of a layer that lie past a ceiling, or that other layers hold as well.
    fn unread_blocks(
        &mut self,
        subfiles: Subfiles<'_>,
        layer: Layer,
        shadows: &[Layer],
        ceiling: u64,
    ) -> Result<u64> {
        let Some(striped) = self.striped() else { return Ok(0) };
        let per = striped.segment_blocks();
        let (mut count, mut from) = (0, 0);
        while let Some((number, pointer)) = striped.tree.next_in(subfiles, layer, from)? {
            let mut unread = all_in(ceiling.saturating_sub(number * per).min(per)..per);
            for &shadow in shadows {
                let key = key(shadow, number);
                unread.extend(striped.briefly(key, |it| it.held(subfiles, key))?);
            }
            let own = key(layer, number);
            count += match count_of(&unread) {
                0 => 0,
                all if all == per && !striped.dirty.contains_key(&own) => {
                    pointer.used_blocks.into()
                }
                _ => count_of(&striped.data_among(subfiles, own, &unread)?),
            };
            from = number + 1;
        }
        Ok(count)
    }
}

/// Gives a version what it reads through the next, which goes. Returns the layers that it does not.
fn take_over(older: &mut Version, next: Version) -> Vec<Layer> {
    older.xattrs = older.xattrs.take().or(next.xattrs);
    if older.bytes.is_some() {
        return next.layers;
    }
    older.is_untidy |= !next.layers.is_empty();
    older.layers.extend(next.layers);
    older.open_layer = older.open_layer.or(next.open_layer);
    older.bytes = next.bytes;
    Vec::new()
}
