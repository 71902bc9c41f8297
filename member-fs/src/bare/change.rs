//! One step of a call. It works on copies, under the lock of the state, and joins the running transaction
//! only if it succeeds.

use super::Result;
use super::cache::{Clean, Page, State};
use super::filesystem::Filesystem;
use super::geometry::Geometry;
use super::inode::InodeId;
use super::meta::{Meta, Role};
use super::root::Root;
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// Work that can be cut into steps ends one after so many blocks, or so many frees.
const LARGE_BLOCKS: usize = 12;
const LARGE_FREES: usize = 48;
/// No step changes more blocks, or frees more that the journal has.
pub const MAX_STEP_BLOCKS: usize = 64;

#[derive(Default)]
pub struct Effects {
    pub blocks: BTreeMap<u64, Meta>,
    pub pages: BTreeMap<u64, Page>,
    pub taken: Vec<Range<u64>>,
    pub freed: RangeSet<u64>,
    pub reserved: Option<Range<u64>>,
    pub maps_new_data: bool,
    pub born: Vec<InodeId>,
    pub saved: Vec<InodeId>,
    pub opened: Option<InodeId>,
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
    /// For an audit, which believes no cache: how many cached blocks the device has had wrong.
    pub rotten_blocks: Option<u64>,
    pub reads: usize,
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
        }
    }

    pub fn is_large(&self) -> bool {
        self.effects.blocks.len() >= LARGE_BLOCKS || self.effects.frees >= LARGE_FREES
    }

    pub fn is_open(&self, id: InodeId) -> bool {
        self.filesystem.open_inodes.has(id)
    }

    /// The payload of a block, unless that is bad or is something else.
    pub fn get(&mut self, address: u64, role: Role, owner: u64) -> Result<Option<Arc<[u8]>>> {
        let meta = match self.effects.blocks.get(&address).or_else(|| self.state.unplaced(address))
        {
            Some(meta) => Some(meta.clone()),
            None => self.placed(address)?,
        };
        Ok(meta.filter(|it| it.role == role && it.owner == owner).map(|it| it.payload))
    }

    fn placed(&mut self, address: u64) -> Result<Option<Meta>> {
        let audits = self.state.audits;
        let cached = match self.state.clean(address).get(&address) {
            Some(it) if self.rotten_blocks.is_none() || it.audits == audits => {
                return Ok(it.meta.clone());
            }
            cached => cached.and_then(|it| it.meta.clone()),
        };
        self.reads += 1;
        let stored = self.state.fetch(&*self.filesystem.medium, address)?;
        let meta = cached.or(stored.clone());
        match &meta {
            Some(meta) if Some(meta) != stored.as_ref() => {
                self.rotten_blocks = self.rotten_blocks.map(|count| count + 1);
                self.put(address, meta.clone());
            }
            Some(_) => {}
            None => self.state.bad_blocks += u64::from(self.rotten_blocks.is_none()),
        }
        self.state.clean(address).put(address, Clean { meta: meta.clone(), audits });
        Ok(meta)
    }

    /// Whether a block that only a hint has named holds inodes. It is no damage if it does not.
    pub fn is_inode_block(&mut self, address: u64) -> Result<bool> {
        let blocks = address..address.saturating_add(1);
        if !self.geometry.holds(&blocks) || self.count_used(blocks)? == 0 {
            return Ok(false);
        }
        let bad_blocks = self.state.bad_blocks;
        let found = self.inode_block(address)?;
        self.state.bad_blocks = bad_blocks;
        Ok(found.is_some())
    }

    pub fn put(&mut self, address: u64, meta: Meta) {
        self.effects.blocks.insert(address, meta);
    }

    pub fn note_freed(&mut self, blocks: Range<u64>) {
        self.effects.blocks.extract_if(blocks.clone(), |_, _| true).for_each(drop);
        self.effects.pages.extract_if(blocks.clone(), |_, _| true).for_each(drop);
        self.effects.freed.insert(blocks);
        self.effects.frees += 1;
    }

    /// Takes back all that it has changed.
    pub fn undo(&mut self) {
        (self.effects, self.root) = (Effects::default(), self.state.root.clone());
    }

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
            state.running.freed_blocks += blocks.end - blocks.start;
            state.running.freed.insert(blocks.clone());
            state.held.insert(blocks);
        }
        for (address, meta) in effects.blocks {
            state.clean(address).pop(&address);
            state.running.blocks.insert(address, meta);
        }
        state.pages.dirty.extend(effects.pages);
        state.reserved.extend(effects.reserved);
        state.unsynced[0].extend(effects.saved.iter().map(|id| id.number));
        state.running.maps_new_data |= effects.maps_new_data;
        state.running.has_new_root |= root != state.root;
        state.root = root;
    }
}
