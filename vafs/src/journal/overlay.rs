//! The overlay: the changes that are in memory until a checkpoint has put them in place, where reads find them.

use super::{Journal, Log};
use crate::block::{Block, Sum, Summer};
use crate::format::change::{self, Change, Changes};
use crate::types::{ObjectId, Slot};
use std::collections::BTreeSet;
use std::sync::Arc;

/// The overlay of all objects.
#[derive(Default)]
pub(super) struct Unapplied {
    /// Changes that are waiting for a commit.
    pub(super) sealed: Changes,
    /// Committed changes that are waiting for a checkpoint to begin.
    pub(super) logged: Changes,
    /// The changes of the checkpoint that is under way, if one is.
    pub(super) placing: Option<Arc<Changes>>,
}

impl Unapplied {
    fn overlay(&self, id: ObjectId) -> Overlay {
        Overlay {
            sealed: self.sealed.get(&id).cloned(),
            logged: self.logged.get(&id).cloned(),
            placing: self.placing.as_ref().and_then(|it| it.get(&id).cloned()),
        }
    }

    /// The changes that are in the log. An object may come twice.
    fn committed(&self) -> impl Iterator<Item = (&ObjectId, &Arc<Change>)> {
        self.logged.iter().chain(self.placing.as_deref().into_iter().flatten())
    }

    /// Checks that no stream goes to a row that a committed change frees or writes. A checkpoint or replay of that change
    /// would destroy the streamed block.
    pub(super) fn streams_are_safe(&self) -> bool {
        self.committed().all(|(id, logged)| {
            let Some(sealed) = self.sealed.get(id) else { return true };
            sealed.streams.iter().all(|(&(slot, first), run)| {
                let mut rows = first..first + run.len() as u64;
                let mut frees =
                    logged.spaces.iter().filter(|it| !it.preallocated && it.members.has(slot));
                frees.all(|it| it.rows.end <= rows.start || rows.end <= it.rows.start)
                    && rows.all(|row| logged.block(slot, row).is_none())
            })
        })
    }

    /// Has the changes of a checkpoint that failed wait for the next one.
    pub(super) fn take_back_placing(&mut self) {
        let Some(placing) = self.placing.take() else { return };
        for (id, later) in std::mem::replace(&mut self.logged, Arc::unwrap_or_clone(placing)) {
            change::absorb(&mut self.logged, id, later);
        }
    }
}

/// One object's changes that are not in place yet.
#[derive(Clone, Default)]
pub(crate) struct Overlay {
    pub sealed: Option<Arc<Change>>,
    pub logged: Option<Arc<Change>>,
    pub placing: Option<Arc<Change>>,
}

impl Overlay {
    /// The object's changes, newest first.
    pub fn changes(&self) -> impl Iterator<Item = &Change> {
        [&self.sealed, &self.logged, &self.placing].into_iter().filter_map(Option::as_deref)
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
    pub fn overlay(&self, id: ObjectId) -> Overlay {
        self.unapplied.read().overlay(id)
    }

    /// The object's overlay as of the last commit or, while a checkpoint is under way, as of that checkpoint's commit.
    /// Also returns whether that leaves out a later change.
    pub fn committed_overlay(&self, id: ObjectId) -> (Overlay, bool) {
        let unapplied = self.unapplied.read();
        let mut overlay = unapplied.overlay(id);
        let too_new = overlay.logged.take_if(|_| unapplied.placing.is_some());
        let has_later = overlay.sealed.take().or(too_new).is_some();
        (overlay, has_later)
    }

    /// Adds a change to the next commit.
    pub fn seal(&self, id: ObjectId, change: Change) {
        change::absorb(&mut self.unapplied.write().sealed, id, Arc::new(change));
    }

    /// The objects whose changes in the overlay write to `row` or to a later row.
    pub fn reaching(&self, row: u64) -> BTreeSet<ObjectId> {
        let unapplied = self.unapplied.read();
        let changes = unapplied.sealed.iter().chain(unapplied.committed());
        changes.filter(|(_, change)| change.end_row() > row).map(|(&id, _)| id).collect()
    }

    pub fn has_logged_names(&self) -> bool {
        self.unapplied.read().committed().any(|(_, change)| !change.names.is_empty())
    }

    /// Returns how many objects are waiting for a checkpoint to begin, and how many of them changed in more than their
    /// record.
    pub fn logged_objects(&self) -> (usize, usize) {
        let logged = &self.unapplied.read().logged;
        (logged.len(), logged.values().filter(|change| change.is_essential()).count())
    }

    /// Whether any changes are sealed but not logged, which means that a commit has failed or is under way.
    pub fn has_sealed(&self) -> bool {
        !self.unapplied.read().sealed.is_empty()
    }

    /// Adds the changes of a durable log entry to `Unapplied::logged`, and counts them in `log`.
    pub(super) fn remember(
        &self,
        unapplied: &mut Unapplied,
        log: &mut Log,
        commit: u64,
        changes: Changes,
    ) {
        log.totals.commit = commit;
        for (id, mut change) in changes {
            log.add(id, &change);
            if change.record.is_none() {
                self.members.history().clear_damage(id);
            }
            if !change.streams.is_empty() {
                Arc::make_mut(&mut change).streams.clear();
            }
            change::absorb(&mut unapplied.logged, id, change);
        }
    }
}
