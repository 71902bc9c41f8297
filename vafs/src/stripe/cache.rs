//! The cache of clean blinks tables, and the memory that others borrow from it.
//!
//! A blink is a hit only if it has the checksum that the reader expects. So nothing ever has to be invalidated, and
//! read-ahead does not need the object's lock.
//!
//! The cache is split into shards by segment, each with its own lock, so that readers of different segments do not wait for
//! each other. The shards share one budget, and the table that has been unused for longest goes first.

use super::blinks::{Blink, TABLE_OVERHEAD_BYTES, Table};
use super::layout::{Column, Group};
use super::segment_key::SegmentKey;
use crate::block::{Block, Sum};
use crate::status::CacheStatus;
use crate::types::ObjectId;
use lru::LruCache;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use threads::Mutex;

const SHARDS: usize = 32;
/// The `oldest_use` of an empty shard.
const NEVER: u64 = u64::MAX;

/// Identifies a table by file, segment and group. Together they are a logical block number in the subfiles.
type Key = (ObjectId, SegmentKey, Group);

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

pub struct Cache {
    shards: Vec<Mutex<Shard>>,
    /// For each shard, when its least recently used table was last used.
    oldest_use: [AtomicU64; SHARDS],
    /// The time, counted in visits.
    clock: AtomicU64,
    bytes: AtomicU64,
    budget_bytes: u64,
    /// How much of the budget each [`Borrower`] takes.
    lent_bytes: [AtomicU64; 4],
}

struct Shard {
    /// Each table with the time of its last use.
    tables: LruCache<Key, (Table, u64), FxBuildHasher>,
    bytes: u64,
    counts: CacheStatus,
}

/// The tables of one segment, while their shard is locked.
pub struct Visit<'a> {
    shard: &'a mut Shard,
    id: ObjectId,
    key: SegmentKey,
    now: u64,
}

impl Cache {
    pub fn new(budget_bytes: u64) -> Self {
        let shard = |_| {
            let tables = LruCache::unbounded_with_hasher(FxBuildHasher);
            Mutex::new(Shard { tables, bytes: 0, counts: CacheStatus::default() })
        };
        Self {
            shards: (0..SHARDS).map(shard).collect(),
            oldest_use: [NEVER; SHARDS].map(AtomicU64::new),
            clock: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
            budget_bytes,
            lent_bytes: Default::default(),
        }
    }

    /// Lets `work` use the tables of one segment, and then evicts down to the budget.
    pub fn visit(&self, id: ObjectId, key: SegmentKey, work: impl FnOnce(&mut Visit<'_>)) {
        let index = FxBuildHasher.hash_one((id, key)) as usize % SHARDS;
        self.edit_shard(index, |shard| {
            work(&mut Visit { shard, id, key, now: self.clock.fetch_add(1, Relaxed) })
        });
        self.evict();
    }

    fn edit_shard(&self, index: usize, edit: impl FnOnce(&mut Shard)) {
        let mut shard = self.shards[index].lock();
        let before_bytes = shard.bytes;
        edit(&mut shard);
        self.bytes.fetch_add(shard.bytes.wrapping_sub(before_bytes), Relaxed);
        self.oldest_use[index].store(shard.oldest_use(), Relaxed);
    }

    pub fn counts(&self) -> CacheStatus {
        let add = |sum: CacheStatus, more: CacheStatus| CacheStatus {
            hits: sum.hits + more.hits,
            misses: sum.misses + more.misses,
            reconstructed_blocks: sum.reconstructed_blocks + more.reconstructed_blocks,
        };
        self.shards.iter().map(|shard| shard.lock().counts).fold(CacheStatus::default(), add)
    }

    pub fn lend(&self, borrower: Borrower, bytes: u64) {
        self.lent_bytes[borrower as usize].store(bytes, Relaxed);
        self.evict();
    }

    /// The memory available to `borrower`: the budget minus what the other borrowers take.
    pub fn memory_for(&self, borrower: Borrower) -> u64 {
        let others = self.lent_bytes.iter().enumerate().filter(|it| it.0 != borrower as usize);
        self.budget_bytes.saturating_sub(others.map(|it| it.1.load(Relaxed)).sum())
    }

    /// The least memory that is left for clean blocks, however much the [`Borrower`]s take.
    fn least_bytes(&self) -> u64 {
        self.budget_bytes / 5
    }

    /// The memory that clean blocks can count on for a while. A writer that has borrowed some will soon borrow more, so
    /// during a long write this is only `least_bytes`.
    pub fn lasting_bytes(&self) -> u64 {
        let changes_bytes = self.lent_bytes[Borrower::Changes as usize].load(Relaxed);
        let is_written = changes_bytes > self.budget_bytes / 16;
        let left_bytes = if is_written { 0 } else { self.memory_for(Borrower::Changes) };
        left_bytes.max(self.least_bytes())
    }

    fn evict(&self) {
        loop {
            let lent_bytes = self.lent_bytes.iter().map(|it| it.load(Relaxed)).sum();
            let most_bytes = self.budget_bytes.saturating_sub(lent_bytes).max(self.least_bytes());
            let excess_bytes = self.bytes.load(Relaxed).saturating_sub(most_bytes);
            if excess_bytes == 0 {
                return;
            }
            let uses = self.oldest_use.iter().map(|it| it.load(Relaxed)).zip(0..);
            let Some((_, index)) = uses.filter(|it| it.0 != NEVER).min() else { return };
            self.edit_shard(index, |shard| shard.evict_oldest_visit(excess_bytes));
        }
    }
}

impl Shard {
    fn oldest_use(&self) -> u64 {
        self.tables.peek_lru().map_or(NEVER, |(_, (_, used))| *used)
    }

    /// Evicts tables that were last used at the oldest time, until `bytes` are free.
    fn evict_oldest_visit(&mut self, bytes: u64) {
        let (oldest, goal_bytes) = (self.oldest_use(), self.bytes.saturating_sub(bytes));
        while self.bytes > goal_bytes
            && self.oldest_use() == oldest
            && let Some((_, (table, _))) = self.tables.pop_lru()
        {
            self.bytes -= table.bytes();
        }
    }
}

impl Visit<'_> {
    pub fn counts(&mut self) -> &mut CacheStatus {
        &mut self.shard.counts
    }

    pub fn get(&mut self, group: Group, column: Column, expected: Sum) -> Option<Block> {
        let (table, used) = self.shard.tables.get_mut(&(self.id, self.key, group))?;
        *used = self.now;
        match table.blinks.get(column)? {
            Blink::Clean(block, sum) | Blink::Reconstructed(block, sum) if *sum == expected => {
                Some(block.clone())
            }
            _ => None,
        }
    }

    pub fn put(
        &mut self,
        group: Group,
        data_columns: usize,
        blinks: impl Iterator<Item = (Column, Blink)>,
    ) {
        self.edit(group, Some(data_columns), |table| {
            table.blinks.resize(data_columns, Blink::Absent);
            for (column, blink) in blinks {
                table.blinks[column] = blink;
            }
        });
    }

    /// Evicts blocks that a sequential reader has finished with. Reconstructed blocks stay, as they are costly to get.
    pub fn pass(&mut self, group: Group, columns: impl Iterator<Item = Column>) {
        self.edit(group, None, |table| {
            for column in columns {
                if let Some(blink @ Blink::Clean(..)) = table.blinks.get_mut(column) {
                    *blink = Blink::Absent;
                }
            }
        });
    }

    fn edit(&mut self, group: Group, make: Option<usize>, edit: impl FnOnce(&mut Table)) {
        let (Shard { tables, bytes, .. }, key) = (&mut *self.shard, (self.id, self.key, group));
        let (table, used) = match (tables.get_mut(&key), make) {
            (Some(entry), _) => entry,
            (None, None) => return,
            (None, Some(data_columns)) => {
                *bytes += TABLE_OVERHEAD_BYTES;
                tables.get_or_insert_mut(key, || (Table::new(data_columns), 0))
            }
        };
        *used = self.now;
        *bytes -= table.bytes();
        edit(table);
        match table.bytes() {
            TABLE_OVERHEAD_BYTES => _ = tables.pop(&key),
            table_bytes => *bytes += table_bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::BLOCK;

    const KEY: SegmentKey = SegmentKey::FIRST_KEPT;

    fn has(cache: &Cache, id: u64) -> bool {
        let mut hit = None;
        cache.visit(ObjectId(id), KEY, |it| hit = it.get(0, 0, Sum::UNKNOWN));
        hit.is_some()
    }

    #[test]
    fn the_tables_that_were_unused_for_longest_go_first_whatever_their_shard() {
        let table_bytes = BLOCK + TABLE_OVERHEAD_BYTES;
        let cache = Cache::new(100 * table_bytes);
        for id in 0..150 {
            let blink = Blink::Clean(Block::zeros().clone(), Sum::UNKNOWN);
            cache.visit(ObjectId(id), KEY, |it| it.put(0, 1, [(0, blink)].into_iter()));
            assert!(has(&cache, 0));
        }
        cache.lend(Borrower::Job, 10 * table_bytes);
        let kept: Vec<u64> = (0..150).filter(|&id| has(&cache, id)).collect();
        assert_eq!(kept, [0].into_iter().chain(61..150).collect::<Vec<_>>());
    }
}
