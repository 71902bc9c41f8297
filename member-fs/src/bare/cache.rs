//! What a store has in memory. It is bounded, whatever the size of the device.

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

/// What has changed since the last transaction was closed.
#[derive(Default)]
pub struct Running {
    pub blocks: BTreeMap<u64, Meta>,
    /// Blocks that the journal has, and that are free now.
    pub revoked: Vec<u64>,
    pub freed: RangeSet<u64>,

    pub maps_new_data: bool,
    pub has_new_root: bool,
}

#[derive(Clone)]
pub struct Clean {
    /// `None` for a bad block.
    pub meta: Option<Meta>,
    /// The last audit that has checked it on the device.
    pub audits: u64,
}

/// What the device has of a block of metadata.
pub enum Fetched {
    Good(Meta),
    /// Either the block or its twin is bad.
    OneCopy(Meta),
    /// It is unreadable or fails its checksum. Nothing is known of what it held.
    Bad,
}

pub struct State {
    pub budget: Budget,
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
    /// Whole extents that are free, and that the device has not been told of.
    pub undiscarded: RangeSet<u64>,
    /// Bad blocks that were read from their twins. The next commit writes them anew.
    pub unmended: RangeSet<u64>,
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
        let budget = Budget::of(Budget::FIRST_BYTES);
        Self {
            budget,
            label,
            root,
            logged,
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

    pub fn set_budget(&mut self, budget: Budget) {
        let count = |count| NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN);
        self.budget = budget;
        self.clean[0].resize(count(budget.blocks));
        self.clean[1].resize(count(budget.tables));
        self.pages.clean.resize(count(budget.pages));
    }

    /// The cache that an address belongs in.
    pub fn clean(&mut self, address: u64) -> &mut LruCache<u64, Clean, FxBuildHasher> {
        &mut self.clean[usize::from(address % SPAN == RIM)]
    }

    /// What the device does not have in that place yet.
    pub fn unplaced(&self, address: u64) -> Option<&Meta> {
        self.running.blocks.get(&address).or_else(|| self.logged.get(&address))
    }

    /// Reads a block from the device, and caches its neighbours. With `checks_twins`, a block only counts as
    /// good if its twin is the same.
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
        // The twins of a cluster are a cluster too, but for those with a fixed place.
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

    /// Has the running transaction write bad blocks anew, as far as it has room.
    pub fn mend(&mut self, most_blocks: usize) {
        for address in std::mem::take(&mut self.unmended).into_iter().flatten() {
            let meta = self.clean(address).peek(&address).and_then(|it| it.meta.clone());
            if self.unplaced(address).is_none() && self.running.blocks.len() < most_blocks {
                self.running.blocks.extend(meta.map(|meta| (address, meta)));
            }
        }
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
