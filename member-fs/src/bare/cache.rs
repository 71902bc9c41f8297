//! What a store has in memory. It is bounded, whatever the size of the device.

use super::Result;
use super::audit::Audit;
use super::geometry::{BLOCK_BYTES, RIM, SPAN};
use super::label::Label;
use super::medium::Medium;
use super::meta::Meta;
use super::root::Root;
use lru::LruCache;
use rangemap::RangeSet;
use rustc_hash::{FxBuildHasher, FxHashSet};
use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::{Arc, Weak};

const CLEAN_BLOCKS: usize = 2048;
/// Those of 16 TiB. They have a cache of their own, since one search may go through many.
const CLEAN_TABLES: usize = 600;
const CLEAN_PAGES: usize = 768;
pub const MAX_DIRTY_PAGES: usize = 768;
/// Metadata that was made together lies together, and is read so many blocks at a time.
const CLUSTER_BLOCKS: u64 = 32;

/// A block of a file.
pub type Page = Arc<[u8; BLOCK_BYTES]>;

/// What has changed since the last transaction was closed.
#[derive(Default)]
pub struct Running {
    pub blocks: BTreeMap<u64, Meta>,
    /// Blocks that the journal has, and that are free now.
    pub revoked: Vec<u64>,
    pub freed: RangeSet<u64>,
    pub freed_blocks: u64,
    pub maps_new_data: bool,
    pub has_new_root: bool,
}

#[derive(Clone)]
pub struct Clean {
    /// `None` for a bad block.
    pub meta: Option<Meta>,
    /// The last audit before it was read from the device.
    pub audits: u64,
}

pub struct State {
    pub label: Label,
    pub root: Root,
    /// Metadata is looked for in this one, then in the next, and then among the clean.
    pub running: Running,
    /// In the journal, or on its way there, and not yet in its place.
    pub logged: BTreeMap<u64, Meta>,
    clean: [LruCache<u64, Clean, FxBuildHasher>; 2],
    pub pages: Pages,
    /// Free, but not durably.
    pub held: RangeSet<u64>,
    /// Free, but being written for a file that is about to map them.
    pub reserved: RangeSet<u64>,
    /// The inodes with changes in the running transaction, and in the one that is being committed.
    pub unsynced: [FxHashSet<u64>; 2],
    /// The anchor says that the journal is in use.
    pub is_writing: bool,
    /// A write of its own has failed, so the device and the memory no longer agree.
    pub is_dead: bool,
    /// The bad blocks that were met since this was last asked.
    pub bad_blocks: u64,
    pub audit: Weak<parking_lot::Mutex<Audit>>,
    pub audits: u64,
}

fn lru<T>(count: usize) -> LruCache<u64, T, FxBuildHasher> {
    LruCache::with_hasher(NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN), FxBuildHasher)
}

impl State {
    pub fn new(label: Label, root: Root, logged: BTreeMap<u64, Meta>) -> Self {
        Self {
            label,
            root,
            logged,
            running: Running::default(),
            clean: [CLEAN_BLOCKS, CLEAN_TABLES].map(lru),
            pages: Pages {
                dirty: BTreeMap::new(),
                writing: BTreeMap::new(),
                clean: lru(CLEAN_PAGES),
                announced: RangeSet::new(),
                writes: 0,
            },
            held: RangeSet::new(),
            reserved: RangeSet::new(),
            unsynced: Default::default(),
            is_writing: false,
            is_dead: false,
            bad_blocks: 0,
            audit: Weak::new(),
            audits: 0,
        }
    }

    /// The cache that an address belongs in.
    pub fn clean(&mut self, address: u64) -> &mut LruCache<u64, Clean, FxBuildHasher> {
        &mut self.clean[usize::from(address % SPAN == RIM)]
    }

    /// What the device does not have in that place yet.
    pub fn unplaced(&self, address: u64) -> Option<&Meta> {
        self.running.blocks.get(&address).or_else(|| self.logged.get(&address))
    }

    /// Reads a block from the device, and caches its neighbours.
    pub fn fetch(&mut self, medium: &dyn Medium, address: u64) -> Result<Option<Meta>> {
        let (first, key, audits) =
            (address / CLUSTER_BLOCKS * CLUSTER_BLOCKS, self.label.keys[0], self.audits);
        let Ok(cluster) = medium.read_blocks(first..first + CLUSTER_BLOCKS) else {
            return Ok(medium
                .read_unless_bad(address)?
                .and_then(|block| Meta::decode_at(key, address, &block)));
        };
        let mut wanted = None;
        for (at, block) in (first..).zip(cluster.chunks(BLOCK_BYTES)) {
            let meta = Meta::decode_at(key, at, block);
            if at == address {
                wanted = meta;
            } else if meta.is_some()
                && self.unplaced(at).is_none()
                && self.clean(at).peek(&at).is_none_or(|it| it.meta == meta)
            {
                self.clean(at).put(at, Clean { meta, audits });
            }
        }
        Ok(wanted)
    }
}

/// Blocks of files, by address. Short writes wait here, and go to the device together and in order.
pub struct Pages {
    pub dirty: BTreeMap<u64, Page>,
    pub writing: BTreeMap<u64, Page>,
    pub clean: LruCache<u64, Page, FxBuildHasher>,
    /// Those that are about to be read.
    pub announced: RangeSet<u64>,
    /// Rises with each write that ends. What was read meanwhile may be old.
    pub writes: u64,
}

impl Pages {
    /// Those among these addresses that the device may not have yet, the newer last.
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
