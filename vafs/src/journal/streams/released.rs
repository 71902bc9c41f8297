//! Remembers which subfiles have been given runs that are no longer in memory, until their commit is durable.
//!
//! Such runs cannot be written again. They are safe only if the very same subfile is synced, and the member has neither
//! been detached nor failed a sync in between. The record outlasts a failed commit, because the next one has to check that.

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
    subfiles: BTreeMap<(Slot, ObjectId), Subfile>,
    written_bytes: Tally,
}

struct Subfile {
    /// `None` if the member has not had all the runs, or had them under different receipts.
    receipt: Option<Receipt>,
    /// A sync has covered all the runs, for a commit that failed later.
    was_synced: bool,
}

impl Released {
    /// Notes that a run has left memory. `receipt` is `None` if the member was not in use, and so never got it.
    pub(super) fn add(&mut self, place: (Slot, ObjectId), receipt: Option<Receipt>, bytes: u64) {
        let subfile = self.subfiles.entry(place).or_insert(Subfile { receipt, was_synced: false });
        *subfile =
            Subfile { receipt: receipt.filter(|_| subfile.receipt == receipt), was_synced: false };
        self.written_bytes[place.0.index()] += receipt.map_or(0, |_| bytes);
    }

    pub(super) fn places(&self) -> BTreeSet<(Slot, ObjectId)> {
        self.subfiles.keys().copied().collect()
    }

    /// The members that have to be synced or checked.
    pub fn slots(&self) -> Slots {
        self.subfiles.keys().map(|it| it.0).collect()
    }

    pub fn written_bytes(&self) -> Tally {
        self.written_bytes
    }

    /// Takes the receipts of the subfiles that a member has just synced. Returns the objects among them whose released
    /// runs that sync may not have covered.
    pub(super) fn check(
        &mut self,
        slot: Slot,
        synced: &BTreeMap<ObjectId, Receipt>,
    ) -> Vec<ObjectId> {
        let is_in_doubt = |&(&id, &receipt): &(&ObjectId, &Receipt)| {
            self.subfiles.get_mut(&(slot, id)).is_some_and(|subfile| {
                let is_covered = subfile.receipt == Some(receipt);
                subfile.was_synced |= is_covered;
                !is_covered
            })
        };
        synced.iter().filter(is_in_doubt).map(|it| *it.0).collect()
    }

    /// Whether an earlier sync has covered all the runs that were released to this subfile.
    pub(super) fn was_synced(&self, place: (Slot, ObjectId)) -> bool {
        self.subfiles.get(&place).is_none_or(|it| it.was_synced)
    }
}
