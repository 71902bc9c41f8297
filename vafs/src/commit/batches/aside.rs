//! Lets the `fsync` of one object be served by a side entry, while another file is being written at length.
//!
//! The thread of such an `fsync` does not commit. It leaves its request in the open batch, where the commit thread finds it
//! between two batches of the long write.

use super::state::{State, Urgency};
use super::{Batches, COMMITTER_PATIENCE, Phase};
use crate::types::ObjectId;
use std::time::Duration;
use threads::{Instant, MutexGuard};

/// How long an `fsync` waits for a long write to reach the end of its segment, where a batch is best cut.
const WRITER_PATIENCE: Duration = Duration::from_millis(20);

impl Batches {
    /// Waits until the commit thread has made every change so far durable, except perhaps other files' long writes. Returns
    /// false if the caller has to commit after all, as it does when no long write is going on.
    pub(in crate::commit) fn await_side_entry(&self, id: ObjectId) -> bool {
        let mut state = self.state.lock();
        if !state.is_streaming_beside(id) {
            return false;
        }
        let wanted = state.open.commit;
        state.open.synced_ids.push(id);
        state.open.since.get_or_insert_with(Instant::now);
        self.work.notify_all();
        let is_served = |it: &State| it.durable.max(it.durable_aside) >= wanted;
        let is_to_come = |it: &State| !is_served(it) && it.failure.is_none();
        loop {
            self.outcome.wait_while_until(
                &mut state,
                is_to_come,
                Instant::now() + COMMITTER_PATIENCE,
            );
            if !is_to_come(&state) || state.phase == Phase::Idle {
                return is_served(&state);
            }
        }
    }

    /// Whether an `fsync` is waiting for the open batch to be logged aside.
    pub(in crate::commit) fn wants_side_entry(&self) -> bool {
        !self.state.lock().open.synced_ids.is_empty()
    }

    /// Gives the long write a moment to fill the open batch.
    pub(super) fn await_writer(&self, state: &mut MutexGuard<'_, State>) {
        let is_filling =
            |it: &State| it.urgency < Urgency::Streaming || it.waiting_writes.is_empty();
        self.work.wait_while_until(state, is_filling, Instant::now() + WRITER_PATIENCE);
    }

    /// If an `fsync` is waiting for the closed batch, returns the files that a side entry may leave out. Each has a `write`
    /// that has not returned, so the program that called `fsync` cannot have seen that file finished.
    pub(in crate::commit) fn long_writes_beside_fsync(&self) -> Option<Vec<ObjectId>> {
        let closed = &self.state.lock().closed;
        let long_writes = closed.long_writes.iter().filter(|id| !closed.synced_ids.contains(id));
        (!closed.synced_ids.is_empty()).then(|| long_writes.copied().collect())
    }

    /// Returns the closed batch's number for a side entry. The rest of the commit gets the next number, even if the side
    /// entry fails, because of two entries in one place replay takes the higher.
    pub(in crate::commit) fn begin_side_entry(&self) -> u64 {
        let mut state = self.state.lock();
        state.enter(Phase::LoggingAside);
        state.closed.synced_ids.clear();
        state.closed.commit += 1;
        state.closed.commit - 1
    }

    pub(in crate::commit) fn note_durable_aside(&self, commit: u64) {
        let mut state = self.state.lock();
        state.enter(Phase::Gathering);
        state.durable_aside = commit;
        self.outcome.notify_all();
    }
}
