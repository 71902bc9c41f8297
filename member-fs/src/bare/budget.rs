//! How a store divides the memory that it is given.

use super::geometry::BLOCK;

/// Each is a number of blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Budget {
    /// Clean metadata, but for the tables.
    pub blocks: usize,
    /// They have a cache of their own, since one search may go through many.
    pub tables: usize,
    /// Clean pages, and as many dirty ones.
    pub pages: usize,
    /// Metadata in the running transaction, and as much again that awaits a checkpoint.
    pub unplaced: usize,
    /// What is written or read back at once.
    pub run: usize,
}

impl Budget {
    /// Metadata that was made together lies together, and is read so many blocks at a time.
    pub fn cluster_blocks(&self) -> u64 {
        1 << (self.blocks / 16).clamp(2, 32).ilog2()
    }

    /// A store begins with this, since many may be opened before any is told its share.
    pub const FIRST_BYTES: u64 = 1 << 20;

    pub fn of(bytes: u64) -> Self {
        let part = |sixteenths: u64, least, most| {
            (bytes / BLOCK * sixteenths / 16).clamp(least, most) as usize
        };
        Self {
            blocks: part(6, 48, 2048),
            // The most are those of 16 TiB.
            tables: part(2, 8, 600),
            pages: part(2, 16, 768),
            unplaced: part(2, 32, 2048),
            run: part(1, 8, 128),
        }
    }
}
