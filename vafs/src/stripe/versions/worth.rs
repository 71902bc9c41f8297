//! Estimates how much space dropping versions would free.

use super::history::ceiling_of;
use super::succession::{Bequest, Succession};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::annex::{Layer, Version};
use crate::ranges::{all_in, count_of, without};
use crate::stripe::Subfiles;
use crate::stripe::contents::Contents;
use crate::stripe::segment_key::{LIVE_LAYER, SegmentKey};
use std::collections::BTreeMap;
use std::ops::Range;

impl Contents {
    /// Estimates the bytes that would be freed by dropping the versions whose span of commits fails `is_shown`.
    pub fn unshown_bytes(
        &mut self,
        subfiles: Subfiles<'_>,
        is_shown: impl Fn(&Range<u64>) -> bool,
        is_retired: bool,
    ) -> Result<u64> {
        let mut versions = self.versions(subfiles)?.to_vec();
        // A retired object is deleted and stays only for snapshots, so count its contents as part of its newest
        // version.
        if let Some(newest) = versions.last_mut().filter(|it| is_retired && it.bytes.is_none()) {
            match &self.stuffed {
                Some(_) => {
                    newest.bytes = Some(vec![0; (self.used_blocks() * BLOCK) as usize].into())
                }
                None => newest.layers.push(LIVE_LAYER),
            }
        }
        let inline =
            |versions: &[Version]| versions.iter().map(Version::inline_bytes).sum::<usize>();
        let old_bytes = inline(&versions);
        let Succession { kept, bequests } = Succession::new(versions, is_shown);
        let mut by_heir = BTreeMap::<_, BTreeMap<_, _>>::new();
        for bequest in &bequests {
            by_heir.entry(bequest.heir).or_default().insert(bequest.layer, bequest);
        }
        let mut blocks = 0;
        for (heir, bequests) in by_heir {
            let (layers, ceiling) = match heir {
                Some(index) => (kept[index].layers.clone(), ceiling_of(&kept[..=index])),
                None => (bequests.keys().copied().collect(), 0),
            };
            blocks += self.unread_blocks(subfiles, &layers, &bequests, ceiling)?;
        }
        Ok(old_bytes.saturating_sub(inline(&kept)) as u64 + blocks * BLOCK)
    }

    /// Counts the data blocks in the layers of `bequests` that no remaining version would read. Such a block lies at or
    /// past `ceiling`, is in a segment listed in `Bequest::unread`, or is hidden by an earlier layer in `layers`.
    fn unread_blocks(
        &mut self,
        subfiles: Subfiles<'_>,
        layers: &[Layer],
        bequests: &BTreeMap<Layer, &Bequest>,
        ceiling: u64,
    ) -> Result<u64> {
        let per = subfiles.members().sizing().segment_blocks as u64;
        let bequeathed: Vec<Layer> = bequests.keys().copied().collect();
        let (mut count, mut from) = (0, 0);
        while let Some(number) = self.next_in_any(subfiles, &bequeathed, from)? {
            let striped = self.layered(subfiles);
            let mut left = all_in(0..ceiling.saturating_sub(number * per).min(per));
            for (rank, layer) in layers.iter().enumerate() {
                let (key, bequest) = (SegmentKey::new(*layer, number), bequests.get(layer));
                let Some(pointer) = striped.tree.find(subfiles, key)? else { continue };
                let is_dropped =
                    left.is_empty() || bequest.is_some_and(|it| it.unread.contains(&number));
                let unread =
                    if is_dropped { all_in(0..per) } else { without(&all_in(0..per), &left) };
                count += match bequest {
                    None => 0,
                    Some(_) if unread.is_empty() => 0,
                    Some(_) if is_dropped && !striped.dirty.contains_key(&key) => {
                        pointer.used_blocks.into()
                    }
                    Some(_) => {
                        count_of(&striped.briefly(key, |it| it.data_among(subfiles, key, &unread))?)
                    }
                };
                if !is_dropped && rank + 1 < layers.len() {
                    left = without(&left, &striped.briefly(key, |it| it.held(subfiles, key))?);
                }
            }
            from = number + 1;
        }
        Ok(count)
    }
}
