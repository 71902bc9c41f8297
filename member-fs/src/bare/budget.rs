//! How a store divides the memory that it is given.

use super::geometry::BLOCK;

/// The cache of clean metadata holds at least this many blocks.
const LEAST_BLOCKS: u64 = 48;

/// The limits of a store's caches and buffers, each in blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Budget {
    /// The cache of clean metadata other than tables.
    pub blocks: usize,
    /// The cache of tables. It is separate because one search for free space may read many tables.
    pub tables: usize,
    /// The cache of clean file data. As many dirty pages are allowed in addition.
    pub pages: usize,
    /// The metadata in the running transaction. As much again may be waiting for a checkpoint, and more at the expense of
    /// `blocks`.
    pub unplaced: usize,
    /// The most that is written or read back in one transfer.
    pub run: usize,
}

impl Budget {
    /// How many metadata blocks to read at a time. Metadata that was created together lies together, so the neighbours
    /// of a block are often needed next.
    pub fn cluster_blocks(&self) -> u64 {
        1 << (self.blocks / 16).clamp(2, 32).ilog2()
    }

    /// How many blocks may wait for a checkpoint. Each checkpoint costs many seeks, so they may borrow half of what `blocks` has above its minimum.
    pub fn most_logged(&self) -> usize {
        self.unplaced + (self.blocks - LEAST_BLOCKS as usize) / 2
    }

    /// How many clean blocks are cached while `logged` are waiting for a checkpoint.
    pub fn clean_beside(&self, logged: usize) -> usize {
        self.blocks - logged.min(self.most_logged()).saturating_sub(self.unplaced)
    }

    /// A store's initial budget. It is small because many stores may be opened before any is told its share of memory.
    pub const FIRST_BYTES: u64 = 1 << 20;

    pub fn of(bytes: u64) -> Self {
        let part = |sixteenths: u64, least, most| {
            (bytes / BLOCK * sixteenths / 16).clamp(least, most) as usize
        };
        Self {
            blocks: part(6, LEAST_BLOCKS, 2048),
            // 600 tables cover a device of 16 TiB.
            tables: part(2, 8, 600),
            pages: part(2, 16, 768),
            unplaced: part(2, 32, 2048),
            run: part(1, 8, 128),
        }
    }
}
