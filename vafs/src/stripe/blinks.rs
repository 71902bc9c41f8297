//! The block cache. A *blinks table* is a parity group in memory, and a *blink* is the state of one of its data blocks.
//!
//! Tables are keyed by file and logical block number and not by disk address, so a block of a missing disk is cached
//! like any other. A table with dirty blinks belongs to its file. Clean tables share one cache, where a blink is a hit
//! only if it has the checksum that the reader expects. So nothing ever has to be invalidated, and read-ahead does not
//! need the object's lock.

use super::layout::{Column, Group};
use super::segment_key::SegmentKey;
use crate::block::{BLOCK, Block, Sum, Summer};
use crate::coder::{self, Blocks};
use crate::status::CacheStatus;
use crate::types::ObjectId;
use lru::LruCache;
use rustc_hash::FxBuildHasher;
use smallvec::{SmallVec, smallvec};
use threads::{Mutex, MutexGuard};

/// Roughly how much memory a table and its cache entry take besides the blocks.
const TABLE_OVERHEAD_BYTES: u64 = 320;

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

    fn bytes(&self) -> u64 {
        self.blinks.iter().filter(|blink| blink.block().is_some()).count() as u64 * BLOCK
            + TABLE_OVERHEAD_BYTES
    }
}

/// Identifies a table by file, segment and group. Together they are a logical block number in the subfiles.
pub type Key = (ObjectId, SegmentKey, Group);

/// A user of memory that is taken out of the cache's budget for clean blocks.
#[derive(Clone, Copy)]
pub enum Borrower {
    /// Dirty tables, and all other uncommitted changes.
    Changes,
    /// Loaded objects that take much memory, such as large directories with their indexes.
    HeavyObjects,
    Job,
    /// The stores on devices.
    Stores,
}

pub struct Blinks(Mutex<Clean>);

/// The cache of clean blocks, which evicts the least recently used table first.
pub struct Clean {
    tables: LruCache<Key, Table, FxBuildHasher>,
    bytes: u64,
    budget_bytes: u64,
    /// How much of the budget each [`Borrower`] takes.
    lent_bytes: [u64; 4],
    pub(super) counts: CacheStatus,
}

impl Blinks {
    pub fn new(budget_bytes: u64) -> Self {
        let tables = LruCache::unbounded_with_hasher(FxBuildHasher);
        Self(Mutex::new(Clean {
            tables,
            bytes: 0,
            budget_bytes,
            lent_bytes: [0; 4],
            counts: CacheStatus::default(),
        }))
    }

    pub fn lock(&self) -> MutexGuard<'_, Clean> {
        self.0.lock()
    }
}

impl Clean {
    pub fn get(&mut self, key: Key, column: Column, expected: Sum) -> Option<Block> {
        match self.tables.get(&key)?.blinks.get(column)? {
            Blink::Clean(block, sum) | Blink::Reconstructed(block, sum) if *sum == expected => {
                Some(block.clone())
            }
            _ => None,
        }
    }

    pub fn put(
        &mut self,
        key: Key,
        data_columns: usize,
        blinks: impl Iterator<Item = (Column, Blink)>,
    ) {
        self.edit(key, Some(data_columns), |table| {
            table.blinks.resize(data_columns, Blink::Absent);
            for (column, blink) in blinks {
                table.blinks[column] = blink;
            }
        });
        self.evict();
    }

    pub fn lend(&mut self, borrower: Borrower, bytes: u64) {
        self.lent_bytes[borrower as usize] = bytes;
        self.evict();
    }

    /// The memory available to `borrower`: the budget minus what the other borrowers take.
    pub fn memory_for(&self, borrower: Borrower) -> u64 {
        let others = self.lent_bytes.iter().sum::<u64>() - self.lent_bytes[borrower as usize];
        self.budget_bytes.saturating_sub(others)
    }

    /// The least memory that is left for clean blocks, however much the [`Borrower`]s take.
    fn least_bytes(&self) -> u64 {
        self.budget_bytes / 5
    }

    /// The memory that clean blocks can count on for a while. A writer that has borrowed some will soon borrow more, so
    /// during a long write this is only `least_bytes`.
    pub fn lasting_bytes(&self) -> u64 {
        let is_written = self.lent_bytes[Borrower::Changes as usize] > self.budget_bytes / 16;
        let left_bytes = if is_written { 0 } else { self.memory_for(Borrower::Changes) };
        left_bytes.max(self.least_bytes())
    }

    fn evict(&mut self) {
        let left_bytes = self.budget_bytes.saturating_sub(self.lent_bytes.iter().sum());
        while self.bytes > left_bytes.max(self.least_bytes())
            && let Some((_, table)) = self.tables.pop_lru()
        {
            self.bytes -= table.bytes();
        }
    }

    /// Evicts blocks that a sequential reader has finished with. Reconstructed blocks stay, as they are costly to get.
    pub fn pass(&mut self, key: Key, columns: impl Iterator<Item = Column>) {
        self.edit(key, None, |table| {
            for column in columns {
                if let Some(blink @ Blink::Clean(..)) = table.blinks.get_mut(column) {
                    *blink = Blink::Absent;
                }
            }
        });
    }

    fn edit(&mut self, key: Key, make: Option<usize>, edit: impl FnOnce(&mut Table)) {
        let table = match (self.tables.get_mut(&key), make) {
            (Some(table), _) => table,
            (None, None) => return,
            (None, Some(data_columns)) => {
                self.bytes += TABLE_OVERHEAD_BYTES;
                self.tables.get_or_insert_mut(key, || Table::new(data_columns))
            }
        };
        self.bytes -= table.bytes();
        edit(table);
        match table.bytes() {
            TABLE_OVERHEAD_BYTES => _ = self.tables.pop(&key),
            bytes => self.bytes += bytes,
        }
    }
}
