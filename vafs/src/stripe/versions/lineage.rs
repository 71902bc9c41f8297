//! The way through the versions by which one of them reads a segment.
//!
//! A block comes from the first layer on that way that holds it. The way leads from version to
//! version towards the present, except where a skip ends it or leaps to a join.

use crate::format::annex::{Layer, Skip, Version};
use rangemap::RangeSet;
use std::sync::Arc;

pub struct Lineage {
    pub(in crate::stripe) layers: Vec<Layer>,
    /// How many of them are of versions that take no further blocks.
    pub(in crate::stripe) settled: usize,
    /// Stuffed bytes, unless the rest is in the present segments.
    pub(in crate::stripe) rest: Option<Arc<[u8]>>,
    /// The index of the version at which the way ends, unless it reaches the present.
    pub(in crate::stripe) end: Option<usize>,
    /// Later segments have the same way up to this one.
    pub(in crate::stripe) until: u64,
}

/// The index of the first version that ended after a commit.
pub fn index_at(versions: &[Version], at: u64) -> usize {
    versions.partition_point(|it| it.span.end <= at)
}

/// The index of the newest version that is not a join. It and those after it take further blocks.
pub fn first_open(versions: &[Version]) -> usize {
    versions.iter().rposition(|it| !it.is_join()).unwrap_or(0)
}

/// The segments for which any of these versions has a skip.
pub fn skipped(versions: &[Version]) -> RangeSet<u64> {
    versions.iter().flat_map(|it| it.skips.iter()).map(|it| it.0.clone()).collect()
}

impl Lineage {
    /// `stuffed` is the present contents, if they are stuffed.
    pub fn new(
        versions: &[Version],
        mut index: usize,
        number: u64,
        stuffed: Option<&[u8]>,
    ) -> Self {
        let mut lineage =
            Self { layers: Vec::new(), settled: 0, rest: None, end: None, until: u64::MAX };
        let first_open = first_open(versions);
        while let Some(version) = versions.get(index) {
            lineage.layers.extend(&version.layers);
            if index < first_open {
                lineage.settled = lineage.layers.len();
            }
            let next = version.skips.overlapping(number..u64::MAX).next();
            let border = next.map(|(it, _)| if it.contains(&number) { it.end } else { it.start });
            lineage.until = lineage.until.min(border.unwrap_or(u64::MAX));
            let rest = match (version.skips.get(&number), &version.bytes) {
                (Some(&Skip::To(join)), _) => {
                    index = join;
                    continue;
                }
                (None, None) => {
                    index += 1;
                    continue;
                }
                (Some(Skip::Holes), _) => Arc::default(),
                (None, Some(bytes)) => bytes.clone(),
            };
            return Self { rest: Some(rest), end: Some(index), ..lineage };
        }
        Self { rest: stuffed.map(Arc::from), ..lineage }
    }

    /// The layers that lie on only one of two ways. `None` if they end apart, so that any block may differ.
    pub fn apart_from(&self, other: &Self) -> Option<Vec<Layer>> {
        let pairs = self.layers.iter().rev().zip(other.layers.iter().rev());
        let shared = pairs.take_while(|(one, other)| one == other).count();
        let own = |it: &Self| it.layers[..it.layers.len() - shared].to_vec();
        (self.end == other.end).then(|| [own(self), own(other)].concat())
    }
}
