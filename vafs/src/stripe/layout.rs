//! The arithmetic of one segment: which member and row hold which block.
//!
//! A segment takes the same range of rows, its *extent*, in the subfile of each of its members. The extent has one row
//! for the segment's node, then one for each leaf (a block of checksums), then one for each parity group.
//!
//! A *chunk* is a run of consecutive file blocks that lie in one column of consecutive groups, and a *stripe* is K
//! chunks side by side. Every `turn_groups` groups, the columns rotate by one member.

use crate::format::node::{Layout, SUMS_PER_LEAF};
use crate::ranges::set_of;
use crate::types::{Slot, Slots};
use rangemap::RangeSet;
use std::ops::Range;

/// A parity group, counted within its segment.
pub type Group = usize;
/// A position in a parity group. The first K columns hold data, and the other M hold parity.
pub type Column = usize;

#[derive(Clone, Debug)]
pub struct Geometry {
    pub layout: Layout,
    /// The first row of the extent.
    pub base: u64,
    pub groups: usize,
    /// The number of groups in full stripes. The last stripe has shorter chunks, so that it needs no padding.
    full_groups: usize,
    leaves: usize,
}

impl Geometry {
    pub fn new(layout: Layout, base: u64, blocks: usize) -> Self {
        let full_groups = blocks / (layout.data * layout.chunk_blocks) * layout.chunk_blocks;
        let groups = full_groups + (blocks - full_groups * layout.data).div_ceil(layout.data);
        let mut geometry = Self { layout, base, groups, full_groups, leaves: 0 };
        geometry.leaves = groups.div_ceil(geometry.groups_per_leaf());
        geometry
    }

    pub fn width(&self) -> usize {
        self.layout.members.len()
    }

    pub fn data(&self) -> usize {
        self.layout.data
    }

    /// How many checksums a group has: one for each column, or just one in a mirror, whose columns are identical.
    pub fn sums_per_group(&self) -> usize {
        if self.data() == 1 { 1 } else { self.width() }
    }

    pub fn groups_per_leaf(&self) -> usize {
        SUMS_PER_LEAF / self.sums_per_group()
    }

    pub fn leaves(&self) -> usize {
        self.leaves
    }

    pub fn leaf_row(&self, leaf: usize) -> u64 {
        self.base + 1 + leaf as u64
    }

    pub fn row(&self, group: Group) -> u64 {
        self.leaf_row(self.leaves + group)
    }

    pub fn extent(&self) -> Range<u64> {
        self.base..self.row(self.groups)
    }

    pub fn members(&self) -> Slots {
        self.layout.members.iter().copied().collect()
    }

    /// The M+1 members that hold the node and the leaves. They are the members with the first chunk and its parity, so
    /// a short file's checksums survive exactly the same losses as its data.
    pub fn node_holders(&self) -> Slots {
        self.layout.members[self.data()..].iter().copied().collect::<Slots>()
            | self.layout.members[0]
    }

    /// The members that hold only parity. `None` in a mirror, or if the columns move.
    pub fn parity_members(&self) -> Option<Slots> {
        let is_fixed = self.data() > 1 && self.layout.turn_groups >= self.groups;
        is_fixed.then(|| self.layout.members[self.data()..].iter().copied().collect())
    }

    pub fn member(&self, group: Group, column: Column) -> Slot {
        self.layout.members[(column + group / self.layout.turn_groups) % self.width()]
    }

    /// The group and column of a block, given its number within the segment.
    pub fn locate(&self, block: usize) -> (Group, Column) {
        let chunk = self.layout.chunk_blocks;
        let full_blocks = self.full_groups * self.data();
        if block < full_blocks {
            let chunk_number = block / chunk;
            (chunk_number / self.data() * chunk + block % chunk, chunk_number % self.data())
        } else {
            let rest = block - full_blocks;
            let chunk = self.groups - self.full_groups;
            (self.full_groups + rest % chunk, rest / chunk)
        }
    }

    /// The groups that hold these blocks.
    pub fn groups_of(&self, blocks: impl Iterator<Item = usize>) -> RangeSet<u64> {
        let mut holds = vec![false; self.groups];
        for block in blocks {
            holds[self.locate(block).0] = true;
        }
        set_of((0..).zip(holds).filter(|it| it.1).map(|it| it.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    fn geometry(width: u8, data: usize, chunk_blocks: usize) -> Geometry {
        let members = (0..width).map(Slot).collect();
        Geometry::new(
            Layout {
                generation: 0,
                members,
                data,
                chunk_blocks,
                turn_groups: chunk_blocks.max(64),
            },
            1,
            4096,
        )
    }

    #[test]
    fn every_block_has_a_place_of_its_own_and_no_group_is_padding() {
        for (width, data, chunk) in [
            (2, 1, 16),
            (3, 2, 1),
            (4, 3, 16),
            (4, 3, 1024),
            (11, 8, 256),
            (32, 31, 1024),
            (32, 2, 16),
        ] {
            let geometry = geometry(width, data, chunk);
            let places: BTreeSet<_> = (0..4096).map(|block| geometry.locate(block)).collect();
            assert_eq!(places.len(), 4096);
            assert_eq!(geometry.groups, 4096_usize.div_ceil(data));
            assert!(places.iter().all(|&(group, column)| group < geometry.groups && column < data));
            assert!(geometry.leaves() <= 256);
        }
    }

    #[test]
    fn parity_rotates_over_all_members() {
        let geometry = geometry(6, 4, 16);
        let holders: Slots = (0..geometry.groups).map(|group| geometry.member(group, 5)).collect();
        assert_eq!(holders, geometry.members());
    }
}
