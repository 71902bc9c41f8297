//! Remembers which subfiles have been given runs that are no longer in memory, until their commit is durable.
//!
//! Such runs cannot be written again. They are safe only if the very same subfile is synced, and the member has neither
//! been detached nor failed a sync in between. The record outlasts a failed commit, because the next one has to check
//! that. It counts even if the failed commit had synced the runs, since a member that comes back loses its subfiles of
//! objects that were never committed.

use crate::tally::Tally;
use crate::types::{ObjectId, Slot, Slots};
use std::collections::{BTreeMap, BTreeSet};

/// Says where writes went. A sync covers the earlier writes that have the same receipt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Receipt {
    /// See `Disk::write_epoch`.
    pub(super) write_epoch: u64,
    pub(super) inode: u64,
}

#[derive(Default)]
pub struct Released {
    /// `None` for a subfile that has not had all its runs, or had them under different receipts.
    receipts: BTreeMap<(Slot, ObjectId), Option<Receipt>>,
    written_bytes: Tally,
}

impl Released {
    /// Notes that a run has left memory. `receipt` is `None` if the member was not in use, and so never got it.
    pub(super) fn add(&mut self, place: (Slot, ObjectId), receipt: Option<Receipt>, bytes: u64) {
        self.receipts.entry(place).or_insert(receipt).take_if(|it| Some(*it) != receipt);
        self.written_bytes[place.0.index()] += receipt.map_or(0, |_| bytes);
    }

    pub fn has(&self, id: ObjectId) -> bool {
        self.receipts.keys().any(|it| it.1 == id)
    }

    pub(super) fn has_on(&self, place: (Slot, ObjectId)) -> bool {
        self.receipts.contains_key(&place)
    }

    pub(super) fn places(&self) -> BTreeSet<(Slot, ObjectId)> {
        self.receipts.keys().copied().collect()
    }

    /// The members that have to be synced or checked.
    pub fn slots(&self) -> Slots {
        self.receipts.keys().map(|it| it.0).collect()
    }

    pub fn written_bytes(&self) -> Tally {
        self.written_bytes
    }

    /// Whether a sync with this receipt has covered all the runs that were released to the subfile.
    pub(super) fn is_covered(&self, place: (Slot, ObjectId), receipt: Receipt) -> bool {
        self.receipts.get(&place).is_none_or(|it| *it == Some(receipt))
    }
}
