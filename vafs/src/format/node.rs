//! The blocks of a checksum tree: index nodes, segment nodes and leaves, and a segment's layout.
//!
//! Each is one block padded with zeros, and its checksum is in the node above it.

use super::header::MAX_HEIGHT;
use super::wire::{Reader, Writer, require};
use crate::block::{BLOCK_BYTES, Block, Sum};
use crate::ranges::set_of;
use crate::types::{Slot, Slots};
use rangemap::RangeSet;
use smallvec::SmallVec;
use std::ops::Range;

pub const SUMS_PER_LEAF: usize = BLOCK_BYTES / 8;
pub const MAX_FANOUT: u64 = 96;
pub const MAX_SEGMENT_BLOCKS: u64 = 4096;
pub const MAX_CHUNK_BLOCKS: u64 = 1024;
/// The most preallocated ranges in a segment. This many fit in a segment's node even if it has the most leaves.
pub const MAX_PREALLOCATED_RANGES: usize = 16;
const MAX_LEAVES: u64 = 256;

/// Where a node is stored, and the checksum that it must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointer {
    /// The members that hold a copy.
    pub holders: Slots,
    pub row: u64,
    /// How many rows the node owns: one for an index node, and the whole extent for a segment.
    pub rows: u32,
    /// How many leaves follow a segment's node, so that one read fetches them all.
    pub leaves: u32,
    pub sum: Sum,
    /// The last commit that changed anything below this pointer. Catch-up skips the subtrees that have not changed
    /// since the member left.
    pub commit: u64,
    /// How many data blocks a segment holds or has preallocated.
    pub used_blocks: u32,
}

impl Pointer {
    pub fn extent(&self) -> Range<u64> {
        self.row..self.row + u64::from(self.rows)
    }

    pub fn write(out: &mut Writer, pointer: &Self) {
        out.number(pointer.holders.0).number(pointer.row).number(pointer.rows);
        out.number(pointer.leaves).word(pointer.sum.0).number(pointer.commit);
        out.number(pointer.used_blocks);
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            holders: from.slots()?,
            row: from.counter()?,
            rows: from.at_most(2 * MAX_SEGMENT_BLOCKS).filter(|&rows| rows > 0)? as u32,
            leaves: from.at_most(MAX_LEAVES)? as u32,
            sum: Sum(from.word()?),
            commit: from.counter()?,
            used_blocks: from.at_most(MAX_SEGMENT_BLOCKS)? as u32,
        })
    }
}

pub fn encode_index(children: &[Option<Pointer>]) -> Block {
    let mut out = Writer::default();
    out.list(children, |out, child| _ = out.optional(child.as_ref(), Pointer::write));
    Block::padded(&out.0)
}

pub fn decode_index(bytes: &[u8]) -> Option<Vec<Option<Pointer>>> {
    Reader(bytes).list(|from| from.optional(Pointer::read))
}

/// How one segment of a file is spread over members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The array's shape generation when the segment was placed.
    pub generation: u64,
    /// In the order of the first group's columns: K for data, then M for parity.
    pub members: SmallVec<[Slot; 16]>,
    /// K, the number of data blocks in each parity group.
    pub data: usize,
    pub chunk_blocks: usize,
    /// After this many groups every column moves on by one member.
    pub turn_groups: usize,
}

/// A leaf (a block of checksums), as its segment's node describes it. A leaf that lists only holes is itself a hole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeafRef {
    pub sum: Sum,
    pub commit: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SegmentNode {
    pub layout: Layout,
    /// The preallocated parity groups. They take space on every member, whether or not they have been written.
    pub preallocated: RangeSet<u64>,
    pub leaves: Vec<LeafRef>,
    /// In a version layer: which blocks of the segment the layer holds, including those that it holds as holes. `None`
    /// means all of them.
    pub held: Option<RangeSet<u64>>,
}

impl SegmentNode {
    pub fn encode(&self) -> Block {
        let mut out = Writer::default();
        let layout = &self.layout;
        out.number(layout.generation).list(&layout.members, |out, slot| _ = out.number(slot.0));
        for value in [layout.data, layout.chunk_blocks, layout.turn_groups] {
            out.number(value as u64);
        }
        out.ranges(&self.preallocated);
        out.list(&self.leaves, |out, leaf| _ = out.word(leaf.sum.0).number(leaf.commit));
        out.optional(self.held.as_ref(), |out, held| _ = out.bytes(&bitmap_of(held)));
        Block::padded(&out.0)
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut from = Reader(bytes);
        let generation = from.counter()?;
        let members: SmallVec<_> = from.list(Reader::slot)?;
        require(members.iter().copied().collect::<Slots>().len() == members.len())?;
        let mut size = |limit| from.at_most(limit).filter(|&n| n > 0).map(|n| n as usize);
        let data = size(members.len() as u64)?;
        let chunk_blocks = size(MAX_CHUNK_BLOCKS)?;
        let turn_groups = size(MAX_SEGMENT_BLOCKS)?;
        Some(Self {
            layout: Layout { generation, members, data, chunk_blocks, turn_groups },
            preallocated: from.ranges()?,
            leaves: from
                .list(|from| Some(LeafRef { sum: Sum(from.word()?), commit: from.counter()? }))?,
            held: from.added(|from| from.optional(|from| blocks_in(from.bytes()?)))?,
        })
    }
}

fn bitmap_of(blocks: &RangeSet<u64>) -> Vec<u8> {
    let mut bitmap = vec![0; blocks.last().map_or(0, |last| last.end.div_ceil(8)) as usize];
    for block in blocks.iter().cloned().flatten() {
        bitmap[block as usize / 8] |= 1 << (block % 8);
    }
    bitmap
}

fn blocks_in(bitmap: &[u8]) -> Option<RangeSet<u64>> {
    let count = Some(bitmap.len() as u64 * 8).filter(|&count| count <= MAX_SEGMENT_BLOCKS)?;
    Some(set_of((0..count).filter(|&block| bitmap[block as usize / 8] >> (block % 8) & 1 == 1)))
}

pub fn encode_leaf(sums: &[Sum]) -> Block {
    Block::padded(sums.iter().map(|sum| sum.0.to_le_bytes()).collect::<Vec<_>>().as_flattened())
}

pub fn decode_leaf(bytes: &[u8]) -> impl Iterator<Item = Sum> {
    bytes.as_chunks().0.iter().map(|word| Sum(u64::from_le_bytes(*word)))
}

/// How many levels of index nodes lie above the segments of a tree. At 0 the root is the only segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Height(pub u8);

/// The root of a version layer's tree.
#[derive(Clone, Copy)]
pub struct LayerRoot {
    pub pointer: Pointer,
    pub height: Height,
}

/// A version layer's root is stored as a leaf of the tree `StoredHistory::layers`. If the root is an index node, which
/// takes one row and holds no data, the leaf stores the height in `used_blocks`.
impl LayerRoot {
    pub fn from_leaf(leaf: Pointer) -> Self {
        match leaf.rows {
            1 => Self {
                pointer: Pointer { used_blocks: 0, ..leaf },
                height: Height(leaf.used_blocks.min(MAX_HEIGHT as u32) as u8),
            },
            _ => Self { pointer: leaf, height: Height(0) },
        }
    }

    pub fn to_leaf(self) -> Pointer {
        match self.height {
            Height(0) => self.pointer,
            Height(levels) => Pointer { used_blocks: levels.into(), ..self.pointer },
        }
    }
}
