//! The in-memory state and caches of a store. Their size is bounded, whatever the size of the device.

use super::Result;
use super::audit::Audit;
use super::budget::Budget;
use super::geometry::{BLOCK_BYTES, RIM, SPAN, twin_of};
use super::label::Label;
use super::medium::Medium;
use super::meta::Meta;
use super::root::Root;
use super::twins::{has_twin, read_twin};
use lru::LruCache;
use rangemap::RangeSet;
use rustc_hash::{FxBuildHasher, FxHashSet};
use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::{Arc, Weak};

/// A block of a file.
pub type Page = Arc<[u8; BLOCK_BYTES]>;

/// The running transaction: what has changed since the last transaction was closed.
#[derive(Default)]
pub struct Running {
    pub blocks: BTreeMap<u64, Meta>,
    /// Freed blocks of which the journal holds a version. Replay must not write those versions.
    pub revoked: Vec<u64>,
    pub freed: RangeSet<u64>,

    /// Whether the transaction makes newly written bytes visible in a file. They must then be flushed before it.
    pub maps_new_data: bool,
    pub has_new_root: bool,
}

/// A cached metadata block with no changes that await a checkpoint.
#[derive(Clone)]
pub struct Clean {
    /// `None` for a bad block.
    pub meta: Option<Meta>,
    /// Equals `State::audits` if the current audit has checked this block on the device.
    pub audits: u64,
}

/// The result of reading a metadata block from the device.
pub enum Fetched {
    Good(Meta),
    /// Either the block or its twin is bad.
    OneCopy(Meta),
    /// The block is unreadable or fails its checksum, and has no good twin.
    Bad,
}

pub struct State {
    pub budget: Budget,
    pub label: Label,
    pub root: Root,
    /// The uncommitted changes. A metadata block is looked up here first, then in `logged`, and then in `clean`.
    pub running: Running,
    /// The blocks that are in the journal, or are being written to it, and have not been checkpointed yet.
    pub logged: BTreeMap<u64, Meta>,
    /// A copy of `Journal::position`, for use without the journal lock.
    pub journal_position: u64,
    clean: [LruCache<u64, Clean, FxBuildHasher>; 2],
    pub pages: Pages,
    /// Free blocks that must not be reused yet, because their freeing is not durable or they are being discarded.
    pub held: RangeSet<u64>,
    /// Blocks that are free in the bitmap, but that a direct write is filling and will then add to a file.
    pub reserved: RangeSet<u64>,
    /// Free extents that have not been discarded yet.
    pub undiscarded: RangeSet<u64>,
    /// Metadata blocks that are bad on the device, but known from a twin or the cache. The next commit rewrites them.
    pub unmended: RangeSet<u64>,
    /// The inodes with changes in the running transaction, and in the one that is being committed.
    pub unsynced: [FxHashSet<u64>; 2],
    /// Whether the anchor block says that the journal is in use.
    pub is_writing: bool,
    /// Whether one of the store's own writes has failed, so that the device and memory no longer agree, or the store
    /// has been marked as ruined. Calls then fail with `EIO`.
    pub is_dead: bool,
    /// How many bad blocks were met since the last `Device::take_bad_blocks`.
    pub bad_blocks: u64,
    pub audit: Weak<parking_lot::Mutex<Audit>>,
    pub audits: u64,
}

fn lru<T>(count: usize) -> LruCache<u64, T, FxBuildHasher> {
    LruCache::with_hasher(NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN), FxBuildHasher)
}

impl State {
    pub fn new(label: Label, root: Root, logged: BTreeMap<u64, Meta>) -> Self {
        let budget = Budget::of(Budget::FIRST_BYTES);
        Self {
            budget,
            label,
            root,
            logged,
            journal_position: 0,
            running: Running::default(),
            clean: [budget.blocks, budget.tables].map(lru),
            pages: Pages {
                dirty: BTreeMap::new(),
                writing: BTreeMap::new(),
                clean: lru(budget.pages),
                announced: RangeSet::new(),
                writes: 0,
            },
            held: RangeSet::new(),
            reserved: RangeSet::new(),
            undiscarded: RangeSet::new(),
            unmended: RangeSet::new(),
            unsynced: Default::default(),
            is_writing: false,
            is_dead: false,
            bad_blocks: 0,
            audit: Weak::new(),
            audits: 0,
        }
    }

    /// Sizes the caches. Call this also when `logged` has grown or shrunk.
    pub fn set_budget(&mut self, budget: Budget) {
        let count = |count| NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN);
        self.budget = budget;
        self.clean[0].resize(count(budget.clean_beside(self.logged.len())));
        self.clean[1].resize(count(budget.tables));
        self.pages.clean.resize(count(budget.pages));
    }

    /// The cache of clean blocks for `address`: tables have one, and all other metadata shares another.
    pub fn clean(&mut self, address: u64) -> &mut LruCache<u64, Clean, FxBuildHasher> {
        &mut self.clean[usize::from(address % SPAN == RIM)]
    }

    /// The newest version of the block at `address`, if that version has not been checkpointed yet.
    pub fn unplaced(&self, address: u64) -> Option<&Meta> {
        self.running.blocks.get(&address).or_else(|| self.logged.get(&address))
    }

    /// Reads a metadata block from the device, and caches its neighbours. With `checks_twins`, a block that has a twin
    /// counts as good only if the twin is identical.
    pub fn fetch(
        &mut self,
        medium: &dyn Medium,
        address: u64,
        checks_twins: bool,
    ) -> Result<Fetched> {
        let count = self.budget.cluster_blocks();
        let (label, first) = (self.label, address / count * count);
        let read_cluster = |first| medium.read_blocks(first..first + count).ok();
        let cluster = read_cluster(first);
        // The twins of a cluster of blocks also form a cluster, except for the twins that have a fixed address.
        let first_twin = twin_of(first + count - 1) / count * count;
        let twins = (checks_twins && label.has_twins).then(|| read_cluster(first_twin)).flatten();
        let has_same_twin = |at: u64, meta: &Meta| {
            let index = twin_of(at).wrapping_sub(first_twin) as usize;
            let twin = twins.as_ref().and_then(|it| it.chunks(BLOCK_BYTES).nth(index));
            twin.and_then(|block| Meta::decode_at(label.keys[0], at, block)).as_ref() == Some(meta)
        };
        let is_checked = |at, meta: &Meta| {
            checks_twins && (!has_twin(&label, at, meta) || has_same_twin(at, meta))
        };
        let mut wanted = None;
        for (at, block) in (first..).zip(cluster.iter().flat_map(|it| it.chunks(BLOCK_BYTES))) {
            let Some(meta) = Meta::decode_at(label.keys[0], at, block) else { continue };
            if at == address {
                wanted = Some(meta);
            } else if self.unplaced(at).is_none()
                && self.clean(at).peek(&at).is_none_or(|it| it.meta.as_ref() == Some(&meta))
            {
                let audits = self.audits.wrapping_sub((!is_checked(at, &meta)).into());
                self.clean(at).put(at, Clean { meta: Some(meta), audits });
            }
        }
        if cluster.is_none() {
            wanted = medium.read_meta(label.keys[0], address)?;
        }
        Ok(match wanted {
            Some(meta)
                if !checks_twins
                    || is_checked(address, &meta)
                    || !has_twin(&label, address, &meta) =>
            {
                Fetched::Good(meta)
            }
            Some(meta) if read_twin(medium, &label, address)?.as_ref() == Some(&meta) => {
                Fetched::Good(meta)
            }
            Some(meta) => Fetched::OneCopy(meta),
            None => read_twin(medium, &label, address)?.map_or(Fetched::Bad, Fetched::OneCopy),
        })
    }

    /// Adds the `unmended` blocks to the running transaction so that they are rewritten, until it has `most_blocks`.
    pub fn mend(&mut self, most_blocks: usize) {
        for address in std::mem::take(&mut self.unmended).into_iter().flatten() {
            let meta = self.clean(address).peek(&address).and_then(|it| it.meta.clone());
            if self.unplaced(address).is_none() && self.running.blocks.len() < most_blocks {
                self.running.blocks.extend(meta.map(|meta| (address, meta)));
            }
        }
    }
}

/// The cache of file data, keyed by address. Buffered writes wait here, and go to the device together in address order.
pub struct Pages {
    pub dirty: BTreeMap<u64, Page>,
    pub writing: BTreeMap<u64, Page>,
    pub clean: LruCache<u64, Page, FxBuildHasher>,
    /// The addresses that `announce_read` has said will be read soon.
    pub announced: RangeSet<u64>,
    /// Counts finished writes. If it changes during a read, the data that was read may be stale and is not cached.
    pub writes: u64,
}

impl Pages {
    /// The pages among `addresses` that may not be on the device yet. If an address comes twice, the newer page is
    /// last.
    pub fn pending(&self, addresses: Range<u64>) -> impl Iterator<Item = (&u64, &Page)> {
        self.writing.range(addresses.clone()).chain(self.dirty.range(addresses))
    }

    pub fn get(&mut self, address: u64) -> Option<Page> {
        self.dirty
            .get(&address)
            .or_else(|| self.writing.get(&address))
            .or_else(|| self.clean.get(&address))
            .cloned()
    }
}

pub fn page_of(bytes: &[u8]) -> Page {
    let mut page = Arc::new([0; BLOCK_BYTES]);
    Arc::make_mut(&mut page)[..bytes.len()].copy_from_slice(bytes);
    page
}
