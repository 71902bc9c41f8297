//! The state of the log: where its entries lie, and what they add up to.

use super::streams::Released;
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::change::Change;
use crate::format::log_place::{ClosedStretch, LogPlace};
use crate::format::storage_class::Balances;
use crate::format::superblock::Superblock;
use crate::format::usage::Usage;
use crate::members::SuperblockWriter;
use crate::types::ObjectId;
use rangemap::RangeSet;

/// Roughly how much memory a change takes besides its header and blocks.
const CHANGE_OVERHEAD_BYTES: u64 = 700;

pub(crate) struct Log {
    pub(super) writer: SuperblockWriter,
    /// The same as in the superblock.
    pub(super) place: LogPlace,
    /// Where the next entry goes, in blocks.
    pub(super) position: u64,
    /// Whether the log files may be longer than their normal size, so that `Journal::trim` has to check them.
    pub(super) may_have_grown: bool,
    /// An upper bound on the memory that the logged changes take.
    pub(super) overlay_bytes: u64,
    pub(super) totals: Totals,
    /// Where the streams of the sealed changes have gone that are no longer in memory.
    pub(super) released: Released,
    /// The last entry was a side entry, so sealed changes may have lower commit numbers than it.
    pub(super) has_left_out: bool,
    /// How many side entries there have been since the array was opened.
    pub(super) side_entries: u64,
}

/// The figures as of one commit, which a checkpoint saves in the superblock.
#[derive(Clone)]
pub(super) struct Totals {
    pub(super) commit: u64,
    pub(super) next_id: u64,
    usage: Usage,
    /// Includes the id of every committed object that has no name and is not retired (kept for snapshots).
    orphans: RangeSet<u64>,
    balances: Balances,
    /// Includes the id of every committed object whose policy is pending.
    policy_pending: RangeSet<u64>,
}

impl Totals {
    fn of(superblock: &Superblock) -> Self {
        Self {
            commit: superblock.checkpoint,
            next_id: superblock.next_id,
            usage: superblock.usage,
            orphans: superblock.orphans.clone(),
            balances: superblock.balances.clone(),
            policy_pending: superblock.policy_pending.clone(),
        }
    }

    pub(super) fn save(self, superblock: &mut Superblock) {
        superblock.checkpoint = self.commit;
        superblock.next_id = self.next_id;
        superblock.usage = self.usage;
        superblock.orphans = self.orphans;
        superblock.balances = self.balances;
        superblock.policy_pending = self.policy_pending;
    }

    fn add(&mut self, ObjectId(id): ObjectId, change: &Change) {
        self.next_id = self.next_id.max(id + 1);
        self.usage = self.usage + change.added;
        self.balances.add(&change.charged);
        let set = |ids: &mut RangeSet<u64>, is_in: bool| match is_in {
            true => ids.insert(id..id + 1),
            false => ids.remove(id..id + 1),
        };
        set(&mut self.policy_pending, change.record.is_some_and(|it| it.is_policy_pending));
        set(
            &mut self.orphans,
            change.record.is_some_and(|it| it.attr.links == 0 && !it.is_retired),
        );
    }
}

impl Log {
    /// The log that `superblock` describes, before any of its entries has been read.
    pub(super) fn unread(writer: SuperblockWriter, superblock: &Superblock) -> Self {
        Self {
            writer,
            place: superblock.log_place.clone(),
            position: superblock.log_place.start,
            may_have_grown: true,
            overlay_bytes: 0,
            totals: Totals::of(superblock),
            released: Released::default(),
            has_left_out: false,
            side_entries: 0,
        }
    }

    /// Counts one change of a durable entry.
    pub(super) fn add(&mut self, id: ObjectId, change: &Change) {
        self.totals.add(id, change);
        let blocks: usize = change.blocks.values().map(|copies| copies.len()).sum();
        let header_bytes = change.header.as_ref().map_or(0, |header| header.bytes.len());
        self.overlay_bytes += blocks as u64 * BLOCK + header_bytes as u64 + CHANGE_OVERHEAD_BYTES;
    }

    /// Makes `stretch` the last of the closed stretches, and begins the next entry after all of them.
    pub(super) fn go_on_after(&mut self, stretch: ClosedStretch, nonce: u64) -> Result<()> {
        let Self { writer, place, position, .. } = self;
        writer.update(|superblock| {
            *place = std::mem::take(place).after(stretch);
            *position = place.start;
            superblock.move_log(place.clone(), nonce);
        })
    }

    /// How many blocks the entries take.
    pub(super) fn used_blocks(&self) -> u64 {
        self.place.closed_blocks() + self.position - self.place.start
    }

    pub fn writer(&self) -> &SuperblockWriter {
        &self.writer
    }

    pub fn last_commit(&self) -> u64 {
        self.totals.commit
    }

    /// No committed object has this id or a higher one.
    pub fn next_id(&self) -> u64 {
        self.totals.next_id
    }

    pub fn balances(&self) -> &Balances {
        &self.totals.balances
    }

    pub fn orphans(&self) -> &RangeSet<u64> {
        &self.totals.orphans
    }

    pub fn forget_orphans(&mut self) {
        self.totals.orphans.clear();
    }

    pub fn policy_pending(&self) -> &RangeSet<u64> {
        &self.totals.policy_pending
    }

    pub fn forget_policy_pending(&mut self) {
        self.totals.policy_pending.clear();
    }

    /// Whether every committed change has been put in place by a checkpoint.
    pub fn is_empty(&self) -> bool {
        self.used_blocks() == 0
    }
}
