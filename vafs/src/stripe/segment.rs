//! One segment in memory: its geometry and the checksum of each of its blocks.

use super::layout::{Column, Geometry, Group};
use crate::block::{Block, Sum};
use crate::format::change::SpaceFact;
use crate::format::node::{LeafRef, SegmentNode, decode_leaf, encode_leaf};
use crate::types::Slots;
use rangemap::RangeSet;
use std::ops::Range;

#[derive(Clone)]
pub struct Segment {
    pub geometry: Geometry,
    /// The groups that are preallocated.
    pub preallocated: RangeSet<u64>,
    /// The checksum and commit of each leaf, as of the last seal. Leaves past the end of this list cover only holes.
    pub leaves: Vec<LeafRef>,
    /// For a segment in a version layer: the blocks that the layer holds, which may include holes. `None` means all
    /// blocks.
    pub held: Option<RangeSet<u64>>,
    /// The leaves that members gave I/O errors for. If there are any, the segment may be read but not changed.
    pub unread_leaves: Vec<usize>,
    /// The blocks' checksums, ordered by group and then by column. Blocks past the end of this list are holes.
    sums: Vec<Sum>,
}

impl Segment {
    pub fn empty(geometry: Geometry) -> Self {
        Self {
            geometry,
            preallocated: RangeSet::new(),
            leaves: Vec::new(),
            held: None,
            unread_leaves: Vec::new(),
            sums: Vec::new(),
        }
    }

    pub fn sum(&self, group: Group, column: Column) -> Sum {
        let per_group = self.geometry.sums_per_group();
        self.sums.get(group * per_group + column.min(per_group - 1)).copied().unwrap_or_default()
    }

    /// Whether a group's checksums are in a leaf that gave an I/O error.
    pub fn is_unread(&self, group: Group) -> bool {
        self.unread_leaves.iter().any(|&leaf| self.leaf_groups(leaf).contains(&group))
    }

    /// The columns of a group that are not holes, as a bit mask.
    pub fn stored(&self, group: Group) -> u32 {
        (0..self.geometry.width())
            .fold(0, |set, column| set | u32::from(!self.sum(group, column).is_hole()) << column)
    }

    /// The data columns of a group that were given up as lost, as a bit mask. Always empty for a mirror.
    pub fn given_up(&self, group: Group) -> u32 {
        let data = if self.geometry.data() == 1 { 0 } else { self.geometry.data() };
        (0..data).fold(0, |set, column| {
            set | u32::from(self.sum(group, column) == Sum::UNKNOWN) << column
        })
    }

    pub fn set_sums(&mut self, group: Group, sums: &[Sum]) {
        let per_group = self.geometry.sums_per_group();
        let start = group * per_group;
        self.sums.resize(self.sums.len().max(start + per_group), Sum::HOLE);
        self.sums[start..start + per_group].copy_from_slice(&sums[..per_group]);
    }

    pub fn leaf_groups(&self, leaf: usize) -> Range<Group> {
        let per_leaf = self.geometry.groups_per_leaf();
        leaf * per_leaf..((leaf + 1) * per_leaf).min(self.geometry.groups)
    }

    fn leaf_span(&self, leaf: usize) -> Range<usize> {
        let groups = self.leaf_groups(leaf);
        let per_group = self.geometry.sums_per_group();
        groups.start * per_group..groups.end * per_group
    }

    /// Loads the checksums in a leaf. `None` means that the leaf is lost, and marks those checksums as unknown.
    pub fn load_leaf(&mut self, leaf: usize, block: Option<&Block>) {
        let span = self.leaf_span(leaf);
        self.sums.resize(self.sums.len().max(span.end), Sum::HOLE);
        match block {
            Some(block) => self.sums[span]
                .iter_mut()
                .zip(decode_leaf(block))
                .for_each(|(sum, read)| *sum = read),
            None => self.sums[span].fill(Sum::UNKNOWN),
        }
    }

    /// Encodes a leaf. Returns `None` if the leaf covers only holes.
    pub fn leaf(&self, leaf: usize) -> Option<Block> {
        let span = self.leaf_span(leaf);
        let sums = self.sums.get(span.start..span.end.min(self.sums.len()))?;
        sums.iter().any(|sum| !sum.is_hole()).then(|| encode_leaf(sums))
    }

    pub fn node(&self) -> Block {
        let layout = self.geometry.layout.clone();
        let leaves = self.leaves.clone();
        SegmentNode {
            layout,
            preallocated: self.preallocated.clone(),
            leaves,
            held: self.held.clone(),
        }
        .encode()
    }

    /// The number of data blocks that are stored or preallocated, capped at `most`.
    pub fn used_blocks(&self, most: usize) -> u32 {
        let data = self.geometry.data();
        let per_group = self.geometry.sums_per_group();
        let not_preallocated = self
            .sums
            .chunks(per_group)
            .enumerate()
            .filter(|it| !self.is_preallocated(it.0))
            .map(|it| it.1);
        let preallocated: u64 =
            self.preallocated.iter().map(|groups| groups.end - groups.start).sum();
        let stored: usize = not_preallocated
            .map(|group| group[..data].iter().filter(|sum| !sum.is_hole()).count())
            .sum();
        (stored + preallocated as usize * data).min(most) as u32
    }

    pub fn is_preallocated(&self, group: Group) -> bool {
        !self.preallocated.is_empty() && self.preallocated.contains(&(group as u64))
    }

    /// The `SpaceFact`s that preallocate, on `members`, the rows of the preallocated groups, the node and the leaves.
    pub fn preallocation(&self, members: Slots) -> Vec<SpaceFact> {
        let first = self.geometry.row(0);
        let holders = members & self.geometry.node_holders();
        let has_nodes = !self.preallocated.is_empty() && !holders.is_empty();
        let nodes = has_nodes.then_some((holders, self.geometry.base..first));
        let groups = self.preallocated.iter().map(|it| (members, first + it.start..first + it.end));
        let fact = |(members, rows)| SpaceFact { members, rows, preallocated: true };
        nodes.into_iter().chain(groups).map(fact).collect()
    }

    pub fn weight_bytes(&self) -> usize {
        size_of::<Self>() + self.sums.capacity() * size_of::<Sum>()
    }
}
