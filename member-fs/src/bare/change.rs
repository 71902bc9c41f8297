//! One atomic step of a call on the store. A step holds the state lock and works on copies. Its changes join the
//! running transaction only if it succeeds.

use super::Result;
use super::cache::{Clean, Fetched, Page, State};
use super::filesystem::Filesystem;
use super::geometry::Geometry;
use super::inode::InodeId;
use super::meta::{Meta, Role};
use super::root::Root;
use rangemap::RangeSet;
use rustc_hash::FxHashSet;
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// Work that can be split ends its step once that has changed `LARGE_BLOCKS` metadata blocks or freed `LARGE_FREES`
/// ranges.
const LARGE_BLOCKS: usize = 12;
const LARGE_FREES: usize = 48;
/// The most metadata blocks that one step may change, and the most journaled blocks that it may free.
pub const MAX_STEP_BLOCKS: usize = 64;

/// What a step has changed so far. `Change::apply` merges this into the store's state.
#[derive(Default)]
pub struct Effects {
    pub blocks: BTreeMap<u64, Meta>,
    pub pages: BTreeMap<u64, Page>,
    pub taken: Vec<Range<u64>>,
    pub freed: RangeSet<u64>,
    pub reserved: Option<Range<u64>>,
    pub maps_new_data: bool,
    /// The inodes that the step has created.
    pub born: Vec<InodeId>,
    pub saved: Vec<InodeId>,
    pub opened: Option<InodeId>,
    /// The inodes that the step has freed.
    pub ended: Vec<InodeId>,
    frees: usize,
}

pub struct Change<'a> {
    pub filesystem: &'a Filesystem,
    pub state: &'a mut State,
    pub geometry: Geometry,
    pub root: Root,
    pub effects: Effects,
    pub may_use_reserve: bool,
    /// `Some` only in a step of an audit, which checks the cache against the device. Counts the blocks whose contents
    /// are known but of which the device has a bad or different copy.
    pub rotten_blocks: Option<u64>,
    pub reads: usize,
    /// If set, a bad block reads as empty instead of giving `EIO`. Whatever it points to may then be given up.
    pub skips_bad_blocks: bool,
    /// How often this step has met a bad block of inodes or a bad tree node. Either may hide files.
    pub skipped_blocks: u64,
    /// The addresses of the blocks that this step has read or allocated and that have an allocated twin.
    pub twinned: FxHashSet<u64>,
}

impl<'a> Change<'a> {
    pub fn new(filesystem: &'a Filesystem, state: &'a mut State) -> Self {
        let (geometry, root) = (state.label.geometry(), state.root.clone());
        Self {
            filesystem,
            state,
            geometry,
            root,
            effects: Effects::default(),
            may_use_reserve: false,
            rotten_blocks: None,
            reads: 0,
            skips_bad_blocks: false,
            skipped_blocks: 0,
            twinned: FxHashSet::default(),
        }
    }

    pub fn is_large(&self) -> bool {
        self.effects.blocks.len() >= LARGE_BLOCKS || self.effects.frees >= LARGE_FREES
    }

    pub fn is_open(&self, id: InodeId) -> bool {
        self.filesystem.open_inodes.has(id)
    }

    /// The payload of the metadata block at `address`, or `None` if the block now has another role or owner. A bad
    /// block gives `EIO`, or `None` if `skips_bad_blocks` is set.
    pub fn get(&mut self, address: u64, role: Role, owner: u64) -> Result<Option<Arc<[u8]>>> {
        let leads_to_files = matches!(role, Role::Inodes | Role::Node);
        let meta = match self.effects.blocks.get(&address).or_else(|| self.state.unplaced(address))
        {
            Some(meta) => Some(meta.clone()),
            None => self.placed(address, leads_to_files)?,
        };
        let Some(meta) = meta else {
            self.skipped_blocks += u64::from(leads_to_files);
            return if self.skips_bad_blocks { Ok(None) } else { Err(Errno::IO) };
        };
        self.twinned.extend(meta.has_twin.then_some(address));
        Ok((meta.role == role && meta.owner == owner).then_some(meta.payload))
    }

    /// Runs `read` with `skips_bad_blocks` set, so that bad blocks read as empty.
    pub fn past_bad_blocks<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let skipped_before = std::mem::replace(&mut self.skips_bad_blocks, true);
        let result = read(self);
        self.skips_bad_blocks = skipped_before;
        result
    }

    /// Reads a metadata block from the clean cache or from its place on the device. Returns `None` if it is bad. With
    /// `retries`, a block that is cached as bad is read again, because the I/O error may have been temporary.
    fn placed(&mut self, address: u64, retries: bool) -> Result<Option<Meta>> {
        let (audits, is_audit) = (self.state.audits, self.rotten_blocks.is_some());
        let cached = self.state.clean(address).get(&address).cloned();
        let is_believed =
            |it: &&Clean| (!is_audit || it.audits == audits) && (it.meta.is_some() || !retries);
        if let Some(cached) = cached.as_ref().filter(is_believed) {
            return Ok(cached.meta.clone());
        }
        self.reads += 1;
        let (stored, is_good) =
            match self.state.fetch(&*self.filesystem.medium, address, is_audit)? {
                Fetched::Good(meta) => (Some(meta), true),
                Fetched::OneCopy(meta) => (Some(meta), false),
                Fetched::Bad => (None, false),
            };
        self.state.bad_blocks += u64::from(!is_good && !is_audit && cached.is_none());
        let meta = cached.and_then(|it| it.meta).or(stored.clone());
        if let Some(meta) = meta.as_ref().filter(|_| !is_good || meta != stored) {
            match &mut self.rotten_blocks {
                Some(count) => {
                    *count += 1;
                    self.effects.blocks.insert(address, meta.clone());
                }
                None => self.state.unmended.insert(address..address + 1),
            }
        }
        let audits = audits.wrapping_sub((!is_audit).into());
        self.state.clean(address).put(address, Clean { meta: meta.clone(), audits });
        Ok(meta)
    }

    /// Whether the block at `address` holds inodes. The address comes from an unverified hint, so finding something
    /// else there does not count as damage.
    pub fn is_inode_block(&mut self, address: u64) -> Result<bool> {
        let blocks = address..address.saturating_add(1);
        if !self.geometry.holds(&blocks) || self.count_used(blocks.clone())? == 0 {
            return Ok(false);
        }
        let is_known =
            self.state.unplaced(address).is_some() || self.state.clean(address).contains(&address);
        if !is_known {
            // Do not fall back on the twin: the block may now hold file data, while the twin of its former contents is
            // still intact.
            let Fetched::Good(meta) = self.state.fetch(&*self.filesystem.medium, address, false)?
            else {
                return Ok(false);
            };
            let audits = self.state.audits.wrapping_sub(1);
            self.state.clean(address).put(address, Clean { meta: Some(meta), audits });
        }
        Ok(self.inode_block(address)?.is_some())
    }

    /// Sets the new contents of a metadata block. A block of inodes or a tree node must have been read or allocated by
    /// this step, so that `twinned` says whether it has a twin.
    pub fn put(&mut self, address: u64, meta: Meta) {
        self.effects
            .blocks
            .insert(address, Meta { has_twin: self.twinned.contains(&address), ..meta });
    }

    pub fn note_freed(&mut self, blocks: Range<u64>) {
        self.effects.blocks.extract_if(blocks.clone(), |_, _| true).for_each(drop);
        self.effects.pages.extract_if(blocks.clone(), |_, _| true).for_each(drop);
        self.effects.freed.insert(blocks);
        self.effects.frees += 1;
    }

    /// Discards everything that this step has changed.
    pub fn undo(&mut self) {
        (self.effects, self.root) = (Effects::default(), self.state.root.clone());
    }

    /// Adds this step's changes to the running transaction, and reports them to the audit if one is running.
    pub fn apply(self) {
        let Self { state, root, effects, .. } = self;
        if let Some(audit) = state.audit.upgrade() {
            audit.lock().follow(&effects);
        }
        debug_assert!(
            effects.blocks.len() <= MAX_STEP_BLOCKS,
            "a step changes {} blocks",
            effects.blocks.len()
        );
        debug_assert!(
            state.is_writing || effects.blocks.is_empty() && root == state.root,
            "a look changes something"
        );
        for blocks in effects.freed {
            state.running.blocks.extract_if(blocks.clone(), |_, _| true).for_each(drop);
            state.pages.dirty.extract_if(blocks.clone(), |_, _| true).for_each(drop);
            state.running.revoked.extend(state.logged.range(blocks.clone()).map(|it| *it.0));
            if blocks.end - blocks.start <= MAX_STEP_BLOCKS as u64 {
                blocks.clone().for_each(|address| _ = state.clean(address).pop(&address));
            }
            state.unmended.remove(blocks.clone());
            state.running.freed.insert(blocks.clone());
            state.held.insert(blocks);
        }
        for (address, meta) in effects.blocks {
            state.clean(address).pop(&address);
            state.running.blocks.insert(address, meta);
        }
        state.pages.dirty.extend(effects.pages);
        for blocks in effects.taken.iter().chain(&effects.reserved) {
            state.undiscarded.remove(blocks.clone());
        }
        state.reserved.extend(effects.reserved);
        state.unsynced[0].extend(effects.saved.iter().map(|id| id.number));
        state.running.maps_new_data |= effects.maps_new_data;
        state.running.has_new_root |= root != state.root;
        state.root = root;
    }
}
