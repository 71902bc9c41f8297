//! A *blinks table* is a parity group in memory, and a *blink* is the state of one of its data blocks.
//!
//! Tables are keyed by file and logical block number and not by disk address, so a block of a missing disk is cached
//! like any other. A table with dirty blinks belongs to its file. Clean tables are in the [`Cache`](super::cache::Cache).

use crate::block::{BLOCK, Block, Sum, Summer};
use crate::coder::{self, Blocks};
use smallvec::{SmallVec, smallvec};

/// Roughly how much memory a table and its cache entry take besides the blocks.
pub const TABLE_OVERHEAD_BYTES: u64 = 320;

#[derive(Clone, Default)]
pub enum Blink {
    #[default]
    Absent,
    Clean(Block, Sum),
    Reconstructed(Block, Sum),
    Dirty(Block),
    /// A dirty block that the seal turns into a hole.
    Punched,
    /// A dirty block that the seal records as lost, because its bytes were gone before its group was written or moved.
    Lost,
}

impl Blink {
    pub fn block(&self) -> Option<&Block> {
        match self {
            Self::Clean(block, _) | Self::Reconstructed(block, _) | Self::Dirty(block) => {
                Some(block)
            }
            Self::Absent | Self::Punched | Self::Lost => None,
        }
    }

    pub fn is_dirty(&self) -> bool {
        matches!(self, Self::Dirty(_) | Self::Punched | Self::Lost)
    }
}

pub struct Table {
    pub(super) blinks: SmallVec<[Blink; 4]>,
    /// The parity and the checksums of all columns, if they have been computed for the current blinks.
    pub(super) coded: Option<Box<Coded>>,
}

pub struct Coded {
    pub(super) parity: Blocks,
    pub(super) sums: SmallVec<[Sum; 8]>,
}

impl Table {
    pub fn new(data_columns: usize) -> Self {
        Self { blinks: smallvec![Blink::Absent; data_columns], coded: None }
    }

    /// Computes parity and checksums. An absent blink counts as a hole. A lost blink counts as zeros, so that the other
    /// blocks of the group keep their full redundancy.
    pub fn code(&self, summer: Summer, width: usize) -> Coded {
        let sum_of = |blink: &Blink| match blink {
            Blink::Clean(_, sum) | Blink::Reconstructed(_, sum) => *sum,
            Blink::Dirty(block) => summer.sum(block),
            Blink::Absent | Blink::Punched => Sum::HOLE,
            Blink::Lost => Sum::UNKNOWN,
        };
        let mut sums: SmallVec<[Sum; 8]> = self.blinks.iter().map(sum_of).collect();
        let is_unknown = sums.contains(&Sum::UNKNOWN);
        if self.blinks.iter().all(|blink| blink.block().is_none()) {
            sums.resize(width, if is_unknown { Sum::UNKNOWN } else { Sum::HOLE });
            return Coded { parity: Blocks::new(), sums };
        }
        let data: SmallVec<[&Block; 16]> =
            self.blinks.iter().map(|blink| blink.block().unwrap_or(Block::zeros())).collect();
        let parity = coder::encode(width, &data);
        match sums[..] {
            [copied] => sums.resize(width, copied),
            _ => sums.extend(parity.iter().map(|block| summer.sum(block))),
        }
        Coded { parity, sums }
    }

    pub fn bytes(&self) -> u64 {
        self.blinks.iter().filter(|blink| blink.block().is_some()).count() as u64 * BLOCK
            + TABLE_OVERHEAD_BYTES
    }
}
