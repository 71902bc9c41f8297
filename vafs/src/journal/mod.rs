//! The redo log, and the changes that are not yet in place on the members.
//!
//! A change is *sealed* into memory, *committed* by writing it to the log, and put in place by a
//! *checkpoint*. Until that has ended, reads find it here, in the overlay. So a commit or a
//! checkpoint that fails can simply be tried again, and replay is only filling the overlay.
//!
//! The methods that take a [`Log`] run under the commit lock, which guards it.
//!
//! It knows rows and members, and nothing of layouts or names. It guarantees that a commit is whole or
//! absent after any crash, also with M members gone.

mod apply;
mod checkpoint;
mod commit;
mod frames;
mod replay;
mod streams;

pub(crate) use checkpoint::Shortfall;
pub(crate) use streams::Streams;

use crate::block::{BLOCK, Block, Sum, Summer};
use crate::error::Result;
use crate::format::change::{self, Change, Changes};
use crate::format::storage_class::Balances;
use crate::format::usage::Usage;
use crate::members::{Disk, Members, SuperblockWriter};
use crate::types::{ObjectId, Slot};
use rangemap::RangeSet;
use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};
use threads::RwLock;

/// What a change takes in memory besides its header and blocks, roughly.
const CHANGE_OVERHEAD_BYTES: u64 = 700;

pub(crate) struct Journal {
    members: Arc<Members>,
    unapplied: RwLock<Unapplied>,
    /// What replay has to tell the owner, whatever else keeps the array from being written.
    warning: OnceLock<&'static str>,
}

#[derive(Default)]
struct Unapplied {
    sealed: Changes,
    logged: Changes,
}

/// The state of the log.
pub(crate) struct Log {
    writer: SuperblockWriter,
    /// Where the next entry goes, in blocks.
    position: u64,
    may_have_grown: bool,
    /// An upper bound of what the overlay holds.
    overlay_bytes: u64,
    last_commit: u64,
    next_id: u64,
    usage: Usage,
    /// Covers the committed objects that have no name, and are not retired.
    orphans: RangeSet<u64>,
    balances: Balances,
    /// Covers the committed objects that are unaligned.
    policy_pending: RangeSet<u64>,
}

/// One object's changes that are not in place yet.
#[derive(Clone, Default)]
pub(crate) struct Overlay {
    pub sealed: Option<Arc<Change>>,
    pub logged: Option<Arc<Change>>,
}

impl Overlay {
    /// Newest first.
    pub fn changes(&self) -> impl Iterator<Item = &Change> {
        [&self.sealed, &self.logged].into_iter().filter_map(Option::as_deref)
    }

    pub fn block(&self, summer: Summer, slot: Slot, row: u64, sum: Sum) -> Option<Block> {
        self.changes()
            .filter_map(|change| change.block(slot, row))
            .find(|block| summer.matches(block, sum))
            .cloned()
    }

    /// Whether a checkpoint will write this row of this member.
    pub fn covers(&self, slot: Slot, row: u64) -> bool {
        self.changes().any(|change| change.block(slot, row).is_some())
    }
}

impl Journal {
    pub fn new(members: Arc<Members>) -> Self {
        Self { members, unapplied: RwLock::default(), warning: OnceLock::new() }
    }

    pub fn warning(&self) -> Option<&'static str> {
        self.warning.get().copied()
    }

    pub fn overlay(&self, id: ObjectId) -> Overlay {
        let unapplied = self.unapplied.read();
        Overlay {
            sealed: unapplied.sealed.get(&id).cloned(),
            logged: unapplied.logged.get(&id).cloned(),
        }
    }

    /// Adds a change to the next commit.
    pub fn seal(&self, id: ObjectId, change: Change) {
        change::absorb(&mut self.unapplied.write().sealed, id, Arc::new(change));
    }

    /// What is committed and awaits a checkpoint.
    pub fn logged(&self) -> Changes {
        self.unapplied.read().logged.clone()
    }

    /// The objects whose changes reach this row or go past it.
    pub fn reaching(&self, row: u64) -> BTreeSet<ObjectId> {
        let unapplied = self.unapplied.read();
        let changes = unapplied.sealed.iter().chain(&unapplied.logged);
        changes.filter(|(_, change)| change.end_row() > row).map(|(&id, _)| id).collect()
    }

    pub fn has_logged_names(&self) -> bool {
        self.unapplied.read().logged.values().any(|change| !change.names.is_empty())
    }

    /// How many objects await a checkpoint, and how many of them with more than a record.
    pub fn logged_objects(&self) -> (usize, usize) {
        let logged = &self.unapplied.read().logged;
        (logged.len(), logged.values().filter(|change| change.is_essential()).count())
    }

    /// Whether a commit failed, or is under way.
    pub fn has_sealed(&self) -> bool {
        !self.unapplied.read().sealed.is_empty()
    }

    /// How much one commit may log. A checkpoint follows once the log is half full, so it fits.
    pub fn entry_budget_bytes(&self) -> u64 {
        let needed = self.members.superblock().members.len() - self.members.parity();
        let capacity = (self.members.sizing().log_blocks * needed) as u64 * BLOCK;
        (capacity / 4).min(self.members.options().cache_bytes / 8)
    }

    /// The room on each member by which the log may have to grow, if one transaction logs so much.
    pub fn overflow_bytes(&self, logged_bytes: u64) -> u64 {
        let share_bytes =
            logged_bytes / (self.members.superblock().members.len() - self.members.parity()) as u64;
        if share_bytes > self.members.sizing().log_blocks as u64 * BLOCK / 8 {
            share_bytes
        } else {
            0
        }
    }

    /// Gives back the room that long entries took past the end of the log, which is empty.
    pub fn trim(&self, log: &mut Log) -> Result<()> {
        let limit = self.members.sizing().log_blocks as u64 * BLOCK;
        if !std::mem::take(&mut log.may_have_grown) {
            return Ok(());
        }
        let trim = move |disk: &Disk| {
            let len_bytes = disk.io()?.stat(disk.log())?.len_bytes;
            if len_bytes > limit { disk.shrink(disk.log(), len_bytes, limit) } else { Ok(()) }
        };
        self.members.io().write_each(self.members.admitted(), move |disk| {
            disk.unless_unreadable(|| trim(disk)).map(drop)
        })
    }

    pub fn wants_checkpoint(&self, log: &Log) -> bool {
        log.position > self.members.sizing().log_blocks as u64 / 2
            || log.overlay_bytes > self.members.options().cache_bytes / 8
    }

    /// Moves the changes of a durable entry into the lower layer.
    fn remember(&self, unapplied: &mut Unapplied, log: &mut Log, commit: u64, changes: Changes) {
        log.last_commit = commit;
        for (id, mut change) in changes {
            log.next_id = log.next_id.max(id.0 + 1);
            log.usage = log.usage + change.added;
            log.balances.add(&change.charged);
            match change.record {
                Some(record) if record.is_policy_pending => {
                    log.policy_pending.insert(id.0..id.0 + 1)
                }
                _ => log.policy_pending.remove(id.0..id.0 + 1),
            }
            match change.record {
                Some(record) if record.attr.links == 0 && !record.is_retired => {
                    log.orphans.insert(id.0..id.0 + 1)
                }
                _ => log.orphans.remove(id.0..id.0 + 1),
            }
            if change.record.is_none() {
                self.members.history().clear_damage(id);
            }
            if !change.streams.is_empty() {
                Arc::make_mut(&mut change).streams.clear();
            }
            let blocks: usize = change.blocks.values().map(|copies| copies.len()).sum();
            let header_bytes = change.header.as_ref().map_or(0, |header| header.bytes.len());
            log.overlay_bytes +=
                blocks as u64 * BLOCK + header_bytes as u64 + CHANGE_OVERHEAD_BYTES;
            change::absorb(&mut unapplied.logged, id, change);
        }
    }
}

impl Log {
    pub fn writer(&self) -> &SuperblockWriter {
        &self.writer
    }

    pub fn last_commit(&self) -> u64 {
        self.last_commit
    }

    /// No committed object has this id or a higher one.
    pub fn next_id(&self) -> u64 {
        self.next_id
    }

    pub fn balances(&self) -> &Balances {
        &self.balances
    }

    pub fn orphans(&self) -> &RangeSet<u64> {
        &self.orphans
    }

    pub fn forget_orphans(&mut self) {
        self.orphans.clear();
    }

    pub fn policy_pending(&self) -> &RangeSet<u64> {
        &self.policy_pending
    }

    pub fn forget_policy_pending(&mut self) {
        self.policy_pending.clear();
    }

    /// Whether all that is committed is in place.
    pub fn is_empty(&self) -> bool {
        self.position == 0
    }
}
