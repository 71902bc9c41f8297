//! The redo log, and the changes that are not yet in place on the members.
//!
//! A change is *sealed* in memory, *committed* by writing it to the log, and put in place in the subfiles by a
//! *checkpoint*. Until that checkpoint has ended, the change stays in memory, in the *overlay*, where reads find it. So
//! a commit or a checkpoint that fails can simply be tried again, and replay only has to fill the overlay. Only the long
//! streams of a large commit leave memory earlier; see `streams`.
//!
//! The methods that take a [`Log`] run under the commit lock, because that lock guards the `Log`.
//!
//! The journal deals in rows and members, and does not interpret layouts or names. All it knows of snapshots is the
//! hint `Change::kept_rows`, which it passes on to the members. It guarantees that a commit is whole or absent after
//! any crash, even with M members gone.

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

/// Roughly how much memory a change takes besides its header and blocks.
const CHANGE_OVERHEAD_BYTES: u64 = 700;

pub(crate) struct Journal {
    members: Arc<Members>,
    unapplied: RwLock<Unapplied>,
    /// A warning from replay. It is kept here so that the owner sees it even if the array is read-only for another
    /// reason.
    warning: OnceLock<&'static str>,
}

/// The overlay of all objects.
#[derive(Default)]
struct Unapplied {
    /// Changes that are waiting for a commit.
    sealed: Changes,
    /// Committed changes that are waiting for a checkpoint.
    logged: Changes,
}

/// The state of the log, and the totals as of the last commit, which the next checkpoint saves in the superblock.
pub(crate) struct Log {
    writer: SuperblockWriter,
    /// Where the next entry goes, in blocks.
    position: u64,
    /// Whether the log files may be longer than their normal size, so that `Journal::trim` has to check them.
    may_have_grown: bool,
    /// An upper bound on the memory that the logged changes take.
    overlay_bytes: u64,
    last_commit: u64,
    next_id: u64,
    usage: Usage,
    /// Includes the id of every committed object that has no name and is not retired (kept for snapshots).
    orphans: RangeSet<u64>,
    balances: Balances,
    /// Includes the id of every committed object whose policy is pending.
    policy_pending: RangeSet<u64>,
    /// Where the streams of the sealed changes have gone that are no longer in memory.
    released: streams::Released,
}

/// One object's changes that are not in place yet.
#[derive(Clone, Default)]
pub(crate) struct Overlay {
    pub sealed: Option<Arc<Change>>,
    pub logged: Option<Arc<Change>>,
}

impl Overlay {
    /// The object's changes, newest first.
    pub fn changes(&self) -> impl Iterator<Item = &Change> {
        [&self.sealed, &self.logged].into_iter().filter_map(Option::as_deref)
    }

    /// The block that the overlay has for this member and row, if it matches the checksum `sum`.
    pub fn block(&self, summer: Summer, slot: Slot, row: u64, sum: Sum) -> Option<Block> {
        self.changes()
            .filter_map(|change| change.block(slot, row))
            .find(|block| summer.matches(block, sum))
            .cloned()
    }

    /// Whether the overlay has a block for this member and row. If so, the member may not have that block yet.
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

    /// The changes that are committed and are waiting for a checkpoint.
    pub fn logged(&self) -> Changes {
        self.unapplied.read().logged.clone()
    }

    /// The objects whose changes in the overlay write to `row` or to a later row.
    pub fn reaching(&self, row: u64) -> BTreeSet<ObjectId> {
        let unapplied = self.unapplied.read();
        let changes = unapplied.sealed.iter().chain(&unapplied.logged);
        changes.filter(|(_, change)| change.end_row() > row).map(|(&id, _)| id).collect()
    }

    pub fn has_logged_names(&self) -> bool {
        self.unapplied.read().logged.values().any(|change| !change.names.is_empty())
    }

    /// Returns how many objects are waiting for a checkpoint, and how many of them changed in more than their record.
    pub fn logged_objects(&self) -> (usize, usize) {
        let logged = &self.unapplied.read().logged;
        (logged.len(), logged.values().filter(|change| change.is_essential()).count())
    }

    /// Whether any changes are sealed but not logged, which means that a commit has failed or is under way.
    pub fn has_sealed(&self) -> bool {
        !self.unapplied.read().sealed.is_empty()
    }

    /// How many bytes one commit may log. This is at most a quarter of the log, and a checkpoint runs once the log is
    /// half full, so the commit fits.
    pub fn entry_budget_bytes(&self) -> u64 {
        let needed = self.members.superblock().members.len() - self.members.parity();
        let capacity = (self.members.sizing().log_blocks * needed) as u64 * BLOCK;
        (capacity / 4).min(self.members.options().cache_bytes / 8)
    }

    /// How far each member's log may have to grow past its normal size if one transaction logs `logged_bytes`.
    pub fn overflow_bytes(&self, logged_bytes: u64) -> u64 {
        let share_bytes =
            logged_bytes / (self.members.superblock().members.len() - self.members.parity()) as u64;
        if share_bytes > self.members.sizing().log_blocks as u64 * BLOCK / 8 {
            share_bytes
        } else {
            0
        }
    }

    /// Shrinks the log files to their normal size, if long entries have made them grow. The log must be empty.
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

    /// Adds the changes of a durable log entry to `Unapplied::logged`, and updates the totals in `log`.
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

    /// Whether every committed change has been put in place by a checkpoint.
    pub fn is_empty(&self) -> bool {
        self.position == 0
    }
}
