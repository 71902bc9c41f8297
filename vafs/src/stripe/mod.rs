//! The contents of objects and their earlier versions: where the blocks lie, how they are read and verified, and how
//! changes are sealed.
//!
//! Every block has a checksum in a tree whose root is in the object's header. A block that matches its checksum is
//! right wherever it comes from, and a block that does not match is never used.
//!
//! This module works on one object at a time. The caller holds the object's lock, unless it ignores bad blocks
//! ([`OnBadBlock`]). The module reads from the members, but writes only repairs to them. Every other write goes to the
//! journal as a `Change`.

mod allocate;
mod blinks;
mod cache;
mod check;
mod contents;
mod copies;
mod cost;
mod fetch;
mod forest;
mod gathered;
mod growth;
mod layout;
mod preread;
mod read;
mod relocate;
mod rows;
mod seal;
mod seek;
mod segment;
mod segment_key;
mod striped;
mod tree;
mod unstored;
mod verify;
mod versions;
mod whole_read;

pub(crate) use cache::Borrower;
pub(crate) use check::{Outcome, RepairScope, SealedSegment};
pub(crate) use contents::{Contents, copy_out};
pub(crate) use cost::Cost;
pub(crate) use growth::Filling;
pub(crate) use preread::{MemberBlocks, Preread, read_in_disk_order};
pub(crate) use read::ReadPlan;
pub(crate) use relocate::{SegmentCopy, Source};
pub(crate) use segment::Segment;
pub(crate) use segment_key::SegmentKey;
pub(crate) use striped::{Striped, blocks_of};
pub(crate) use versions::{PRESENT, Tidying};
pub(crate) use whole_read::WholeRead;

use crate::block::{BLOCK, Block};
use crate::error::{Error, Result};
use crate::format::record::{Hint, Link};
use crate::journal::{Journal, Overlay};
use crate::members::{EventKind, Lane, Members};
use crate::ranges::runs;
use crate::space::FreeSpace;
use crate::status::CacheStatus;
use crate::types::{ObjectId, Slot};
use cache::Cache;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// What all objects share for reading and writing their contents: members, free space, journal and block cache.
pub(crate) struct Stripes {
    members: Arc<Members>,
    space: FreeSpace,
    journal: Journal,
    cache: Cache,
    turns: copies::Turns,
    /// Whether the last full segment that was loaded has the layout of earlier releases, in which parity moves from member to
    /// member. The next segment probably has the same layout.
    has_met_turns: AtomicBool,
    unstored: unstored::Unstored,
}

/// Access to one object's subfiles on all members.
#[derive(Clone, Copy)]
pub(crate) struct Subfiles<'a> {
    stripes: &'a Stripes,
    id: ObjectId,
    link: &'a Link,
    on_bad: OnBadBlock,
    /// Blocks that have been read already, and are tried before the members.
    preread: Option<&'a Preread>,
}

/// What a reader does about a block that fails its checksum.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnBadBlock {
    /// Neither count nor repair the block. The reader holds no lock, so the block may just have been replaced.
    Ignore,
    /// Count the error against the member, and rewrite the block. The reader holds the object's lock.
    Repair,
    /// Count the error against the member, but do not rewrite the block.
    Count,
}

/// The correct blocks to write over bad ones, by member and row.
pub(crate) type Repairs = BTreeMap<Slot, BTreeMap<u64, Block>>;

impl Stripes {
    pub fn new(members: Arc<Members>, space: FreeSpace) -> Self {
        let cache = Cache::new(members.options().cache_bytes / 8 * 5);
        Self {
            journal: Journal::new(members.clone()),
            members,
            space,
            cache,
            turns: Default::default(),
            has_met_turns: false.into(),
            unstored: Default::default(),
        }
    }

    pub fn space(&self) -> &FreeSpace {
        &self.space
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn unstored(&self) -> &unstored::Unstored {
        &self.unstored
    }

    pub fn subfiles<'a>(
        &'a self,
        id: ObjectId,
        link: &'a Link,
        on_bad: OnBadBlock,
    ) -> Subfiles<'a> {
        Subfiles { stripes: self, id, link, on_bad, preread: None }
    }

    pub fn cache_status(&self) -> CacheStatus {
        self.cache.counts()
    }

    /// Sets how much of the cache's memory `borrower` uses, and evicts clean blocks to make up for it.
    pub fn lend(&self, borrower: Borrower, bytes: u64) {
        self.cache.lend(borrower, bytes);
    }

    pub fn memory_for(&self, borrower: Borrower) -> u64 {
        self.cache.memory_for(borrower)
    }

    /// How many bytes can be read ahead without being evicted before they are used.
    pub fn memory_for_read_ahead(&self) -> u64 {
        self.cache.lasting_bytes()
    }
}

impl<'a> Subfiles<'a> {
    pub fn id(&self) -> ObjectId {
        self.id
    }

    pub fn link(&self) -> &'a Link {
        self.link
    }

    pub fn with_on_bad(self, on_bad: OnBadBlock) -> Self {
        Self { on_bad, ..self }
    }

    pub fn with_preread(self, preread: Option<&'a Preread>) -> Self {
        Self { preread, ..self }
    }

    pub fn space(&self) -> &'a FreeSpace {
        &self.stripes.space
    }

    fn members(&self) -> &Members {
        &self.stripes.members
    }

    fn overlay(&self) -> Overlay {
        self.stripes.journal.overlay(self.id)
    }

    fn hint(&self, slot: Slot) -> Option<Hint> {
        self.members().hint(self.id, self.link, slot)
    }

    /// Returns the error for a block or node that has too few good copies. Also records the object as damaged, unless
    /// more members are down than the array tolerates or the reader ignores bad blocks.
    pub fn lost(&self) -> Error {
        self.damage(false)
    }

    /// Like `lost`, but returns `Error::Unreadable` if `has_erred` says that a member gave an I/O error for a copy.
    pub fn damage(&self, has_erred: bool) -> Error {
        let members = self.members();
        if self.on_bad != OnBadBlock::Ignore && members.down() <= members.tolerance() {
            members.history().note_damage(self.id, None);
        }
        Error::damage(self.id, has_erred)
    }

    /// Runs `read`, and turns `Error::Lost` into `None` if the loss is permanent, which means that no member is down.
    fn unless_lost<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        match read() {
            Err(Error::Lost(_)) if self.members().down() == 0 => Ok(None),
            result => result.map(Some),
        }
    }

    /// Counts bad blocks against their members, and rewrites them. The writes bypass the log, which is safe because a
    /// torn or lost write only spoils a block that was bad anyway. Returns the members that were not repaired.
    fn repair(&self, repairs: Repairs, is_data: bool) -> Outcome {
        let members = self.members();
        for (&slot, blocks) in repairs.iter().filter(|_| self.on_bad != OnBadBlock::Ignore) {
            members.note_rot(slot, self.id, blocks.len() as u64);
        }
        self.rewrite(repairs, is_data)
    }

    /// Rewrites blocks that may be correct, but lie at or near a slow sector. The write makes the drive renew the
    /// sector, or replace it with a spare.
    fn refresh(&self, blocks: Repairs) -> Outcome {
        let members = self.members();
        for &slot in blocks.keys() {
            let message = format!(
                "{slot} has a slow or bad sector in inode {}; the others serve it",
                self.id.0
            );
            members.history().note(EventKind::Repair, Some(slot), message);
        }
        if blocks.is_empty() { Outcome::default() } else { self.rewrite(blocks, true) }
    }

    fn rewrite(&self, repairs: Repairs, is_data: bool) -> Outcome {
        let (members, id) = (self.members(), self.id);
        let slots = repairs.keys().copied().collect();
        if self.on_bad != OnBadBlock::Repair || members.read_only().is_some() {
            return Outcome { unfinished: slots, ..Outcome::default() };
        }
        let admitted = members.admitted();

        let start = |(slot, blocks): (Slot, BTreeMap<u64, Block>)| {
            members.io().start(slot, Lane::Write, move |disk| {
                let runs = runs(blocks);
                disk.repair(id, |file| {
                    let mut end_row = 0;
                    for (row, run) in &runs {
                        disk.write_repair(file, *row, run)?;
                        end_row = row + run.len() as u64;
                        disk.meter().slow_places().forget(id, *row..end_row);
                    }
                    // Start write-back without waiting, so that a rebuild keeps reading while the new disk writes.
                    // Begin at offset 0, to include the header and the nodes.
                    if is_data {
                        disk.io()?.start_writeback(file, 0, end_row * BLOCK);
                    }
                    Ok(())
                })
            })
        };
        let tickets: Vec<_> =
            repairs.into_iter().filter(|it| admitted.has(it.0)).map(start).collect();
        Outcome::of_repairs(
            slots,
            tickets.into_iter().map(|ticket| (ticket.slot(), members.io().finish(ticket))),
        )
    }
}
