//! The *lineage* of a segment in a version: the layers that are searched for its blocks, in order.
//!
//! A block comes from the first layer that holds it. The search goes from version to version towards the present. A
//! skip either ends the search, so that the remaining blocks are holes, or jumps ahead to a join.

use crate::format::annex::{Layer, Skip, Version};
use rangemap::RangeSet;
use std::sync::Arc;

pub struct Lineage {
    pub(in crate::stripe) layers: Vec<Layer>,
    /// How many of the leading `layers` belong to versions that take no further blocks.
    pub(in crate::stripe) settled: usize,
    /// The stuffed bytes that supply the blocks which no layer holds. `None` if the present segments supply them.
    pub(in crate::stripe) rest: Option<Arc<[u8]>>,
    /// The index of the version at which the search ends. `None` if the search reaches the present contents.
    pub(in crate::stripe) end: Option<usize>,
    /// The following segments have the same lineage, up to but not including this segment number.
    pub(in crate::stripe) until: u64,
}

/// The index of the first version whose span ends after commit `at`.
pub fn index_at(versions: &[Version], at: u64) -> usize {
    versions.partition_point(|it| it.span.end <= at)
}

/// The index of the newest version that is not a join. Only that version and the joins after it take further blocks.
pub fn first_open(versions: &[Version]) -> usize {
    versions.iter().rposition(|it| !it.is_join()).unwrap_or(0)
}

/// The segments for which any of these versions has a skip.
pub fn skipped(versions: &[Version]) -> RangeSet<u64> {
    versions.iter().flat_map(|it| it.skips.iter()).map(|it| it.0.clone()).collect()
}

impl Lineage {
    /// The lineage of segment `number` in the version at `index`. `stuffed` is the present contents, if they are
    /// stuffed.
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

    /// The layers that two lineages have before they merge. Only blocks in these layers can differ between the two.
    /// Returns `None` if the lineages end at different versions, so that any block may differ.
    pub fn apart_from(&self, other: &Self) -> Option<Vec<Layer>> {
        let pairs = self.layers.iter().rev().zip(other.layers.iter().rev());
        let shared = pairs.take_while(|(one, other)| one == other).count();
        let own = |it: &Self| it.layers[..it.layers.len() - shared].to_vec();
        (self.end == other.end).then(|| [own(self), own(other)].concat())
    }
}
