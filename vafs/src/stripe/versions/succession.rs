//! Works out which remaining versions inherit the layers of dropped versions. It only computes a new table of versions,
//! and does no I/O.

use crate::format::annex::{Layer, Skip, Version};
use crate::ranges::all_in;
use rangemap::RangeSet;
use std::ops::Range;

pub struct Succession {
    pub(in crate::stripe) kept: Vec<Version>,
    /// The layers of the dropped versions.
    pub(in crate::stripe) bequests: Vec<Bequest>,
}

/// A layer of a dropped version, and what becomes of it.
pub struct Bequest {
    pub(in crate::stripe) layer: Layer,
    /// The index in `Succession::kept` of the version that inherits the layer, if any does.
    pub(in crate::stripe) heir: Option<usize>,
    /// The numbers of the layer's segments that no version reads any more, and that have to be dropped.
    pub(in crate::stripe) unread: RangeSet<u64>,
}

impl Succession {
    /// Drops the versions whose span fails `is_shown`. A join is kept for as long as a skip leads to it.
    pub fn new(versions: Vec<Version>, is_shown: impl Fn(&Range<u64>) -> bool) -> Self {
        let mut succession = Self { kept: Vec::new(), bequests: Vec::new() };
        let mut old_indexes = Vec::new();
        for (index, version) in versions.into_iter().enumerate() {
            if if version.is_join() {
                succession.needs_join(index)
            } else {
                is_shown(&version.span)
            } {
                old_indexes.push(index);
                succession.kept.push(version);
            } else {
                succession.take_over(version);
            }
        }
        let renumbered = |skip| match skip {
            Skip::To(old) => Skip::To(old_indexes.partition_point(|&it| it < old)),
            Skip::Holes => Skip::Holes,
        };
        for version in &mut succession.kept {
            version.skips =
                version.skips.iter().map(|it| (it.0.clone(), renumbered(*it.1))).collect();
        }
        succession
    }

    fn needs_join(&mut self, index: usize) -> bool {
        // The version just before the join reaches it without a skip, so remove that version's skips to the join.
        if let Some(before) = self.kept.last_mut().filter(|it| it.bytes.is_none()) {
            let others = before.skips.iter().filter(|it| *it.1 != Skip::To(index));
            before.skips = others.map(|it| (it.0.clone(), *it.1)).collect();
        }
        self.kept.iter().flat_map(|it| it.skips.iter()).any(|it| *it.1 == Skip::To(index))
    }

    /// Drops the version `next`. The last kept version inherits whatever it used to read through `next`.
    fn take_over(&mut self, next: Version) {
        let index = self.kept.len().checked_sub(1);
        let (mut heir, mut unread) = (None, all_in(0..u64::MAX));
        if let Some(older) = self.kept.last_mut() {
            older.xattrs = older.xattrs.take().or(next.xattrs);
            if older.bytes.is_none() {
                (heir, unread) = (index, older.skips.iter().map(|it| it.0.clone()).collect());
                older.is_untidy |= !next.layers.is_empty();
                older.layers.extend(&next.layers);
                older.open_layer = older.open_layer.or(next.open_layer);
                let own = std::mem::replace(&mut older.skips, next.skips);
                older.skips.extend(own);
                older.bytes = next.bytes;
            }
        }
        let bequest = |layer| Bequest { layer, heir, unread: unread.clone() };
        self.bequests.extend(next.layers.into_iter().map(bequest));
    }
}
