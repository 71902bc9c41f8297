//! The open and the closed batch, and all waiting for them.
//!
//! An operation locks its objects and then joins the open batch. A commit closes that batch, waits for its transactions
//! to end, and seals its objects one by one. If a transaction of the next batch reaches one of these objects first,
//! that transaction seals the object itself. So a commit falls between operations, and pauses none of them.

mod aside;
mod limits;
mod state;

pub(crate) use limits::{Arrival, MAX_OBJECTS};
pub(crate) use state::{Closed, MANY_OBJECTS, Phase};

use super::transaction::LatestSnapshots;
use crate::closing::Closing;
use crate::error::{Error, Result, require};
use crate::format::catalog::Ended;
use crate::members::Members;
use crate::objects::{CostSink, Locked, Object};
use crate::space::Need;
use crate::stripe::{Borrower, Cost, Stripes};
use crate::types::ObjectId;
use limits::{Budget, Verdict};
use rustix::io::Errno;
use state::{Batch, State, Urgency};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use threads::{Condvar, Instant, Mutex};

/// A change that has waited this long for a commit to begin makes one itself.
const COMMITTER_PATIENCE: Duration = Duration::from_millis(100);

/// A further thread to seal a batch is worth starting for this many objects, or for this much data in several objects.
const OBJECTS_A_SEALER: usize = 64;
const BYTES_A_SEALER: u64 = 4 << 20;

pub struct Batches {
    members: Arc<Members>,
    stripes: Arc<Stripes>,
    closing: Arc<Closing>,
    state: Mutex<State>,
    /// Signalled when a batch is closed, and when a transaction of a closed batch ends.
    progress: Condvar,
    /// Signalled when the committer may have something to do.
    work: Condvar,
    /// Signalled when a commit or a side entry is durable, or has failed.
    outcome: Condvar,
}

/// A transaction's place in a batch. The batch cannot be sealed until this is dropped.
pub struct Seat<'a> {
    batches: &'a Batches,
    commit: u64,
    latest_snapshots: Option<Arc<LatestSnapshots>>,
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut state = self.batches.state.lock();
        state.batch(self.commit).transactions -= 1;
        if self.commit != state.open.commit || state.is_shut {
            self.batches.progress.notify_all();
        }
    }
}

impl Seat<'_> {
    pub fn commit(&self) -> u64 {
        self.commit
    }

    /// The latest snapshot of each volume before this batch. `None` if the array has no catalog.
    pub fn latest_snapshots(&self) -> Option<&LatestSnapshots> {
        self.latest_snapshots.as_deref()
    }

    /// Adds an object to the batch. If this is the `MANY_OBJECTS`th object and its header changes, asks for an
    /// early commit. A change to the record alone never asks for one.
    pub fn add_object(&self, object: Object, cost: Cost, changes_header: bool) {
        let mut state = self.batches.state.lock();
        let batch = state.batch(self.commit);
        batch.objects.push(object);
        batch.cost += cost;
        let has_many = batch.objects.len() == MANY_OBJECTS && changes_header;
        let is_first = batch.since.is_none();
        batch.since.get_or_insert_with(Instant::now);
        if has_many {
            state.urgency = state.urgency.max(Urgency::Crowded);
        }
        if has_many || is_first {
            self.batches.work.notify_one();
        }
    }

    /// Notes a version that this batch has ended. The commit adds it to the dead list.
    pub fn add_ended(&self, dead_list: ObjectId, ended: Ended) {
        self.batches
            .state
            .lock()
            .batch(self.commit)
            .ended
            .entry(dead_list)
            .or_default()
            .push(ended);
    }
}

impl CostSink for Batches {
    fn add_cost(&self, cost: Cost) {
        if cost.memory_bytes > 0 || cost.log_bytes > 0 {
            let mut state = self.state.lock();
            state.open.cost += cost;
            let lent_bytes = state.uncommitted_bytes();
            drop(state);
            self.stripes.lend(Borrower::Changes, lent_bytes);
        }
    }
}

/// Methods for any layer.
impl Batches {
    pub fn new(
        members: Arc<Members>,
        stripes: Arc<Stripes>,
        closing: Arc<Closing>,
        last_commit: u64,
    ) -> Self {
        let state = Mutex::new(State::after(last_commit));
        Self {
            members,
            stripes,
            closing,
            state,
            progress: Condvar::default(),
            work: Condvar::default(),
            outcome: Condvar::default(),
        }
    }

    /// Every commit up to this one is durable.
    pub fn durable(&self) -> u64 {
        self.state.lock().durable
    }

    /// The number of the commit that a change made now would be part of.
    pub fn open_commit(&self) -> u64 {
        self.state.lock().open.commit
    }

    pub fn has_uncommitted(&self) -> bool {
        let state = self.state.lock();
        state.open.since.is_some() || state.durable < state.closed.commit
    }

    /// Whether the last commit or checkpoint failed.
    pub fn is_failing(&self) -> bool {
        self.state.lock().failure.is_some()
    }

    /// Whether a change would have to wait for a commit.
    pub fn is_full(&self) -> bool {
        let state = self.state.lock();
        self.budget().is_full(&state)
    }

    /// Sets the latest snapshot of each volume. The batches after the open one keep the versions that these show.
    pub fn set_latest_snapshots(&self, latest_snapshots: LatestSnapshots) {
        self.state.lock().latest_snapshots = Some(Arc::new(latest_snapshots));
    }

    /// Applies the snapshots from `set_latest_snapshots` to the open batch as well. This is for opening an array.
    pub fn apply_latest_snapshots_now(&self) {
        let mut state = self.state.lock();
        state.open.latest_snapshots = state.latest_snapshots.clone();
    }

    /// Refuses all later changes, and waits for those that have begun. The next commit then holds every change
    /// that was ever accepted.
    pub fn shut(&self) {
        let mut state = self.state.lock();
        state.is_shut = true;
        self.progress
            .wait_while(&mut state, |it| it.open.transactions + it.closed.transactions > 0);
    }

    /// Sleeps until the open batch needs an immediate commit or is `max_age` old, but no longer than `timeout`. Returns
    /// true if the caller should commit now, either because the batch is due or to retry after a failure.
    pub fn await_due(&self, max_age: Duration, timeout: Duration) -> bool {
        let mut state = self.state.lock();
        let nap = state.due_in(max_age).map_or(timeout, |left| left.min(timeout));
        if !nap.is_zero() && self.closing.check().is_ok() {
            self.work.wait_for(&mut state, nap);
        }
        state.due_in(max_age).map_or(state.failure.is_some(), |left| left.is_zero())
    }

    /// Ends the sleep of `await_due`.
    pub fn wake_committer(&self) {
        let _state = self.state.lock();
        self.work.notify_all();
    }

    fn budget(&self) -> Budget {
        Budget {
            cache_bytes: self.members.options().cache_bytes,
            log_bytes: self.stripes.journal().entry_budget_bytes(),
            members: self.members.attached().len(),
        }
    }
}

/// Methods for operations and `fsync`.
impl Batches {
    pub(super) fn join(&self) -> Result<Seat<'_>> {
        let mut state = self.state.lock();
        require(!state.is_shut, Errno::ROFS)?;
        Ok(self.seat_in(&mut state.open))
    }

    fn seat_in(&self, batch: &mut Batch) -> Seat<'_> {
        batch.transactions += 1;
        Seat {
            batches: self,
            commit: batch.commit,
            latest_snapshots: batch.latest_snapshots.clone(),
        }
    }

    /// Waits until the open batch can take a change or commits are failing, and then returns true. Returns false if the
    /// batch is still open after `COMMITTER_PATIENCE` and `can_commit` says that no commit is under way. The caller
    /// must then commit, and call this again.
    pub(super) fn await_capacity(
        &self,
        need: Need,
        arrival: Arrival,
        can_commit: impl Fn() -> bool,
    ) -> bool {
        let (mut state, mut since) = (self.state.lock(), None);
        while state.failure.is_none() {
            let Verdict { urgency, must_wait } = self.budget().judge(&state, need, arrival);
            if !state.is_wanted() && urgency > Urgency::Filling {
                self.work.notify_all();
            }
            state.urgency = state.urgency.max(urgency);
            if !must_wait {
                break;
            }
            let commit = state.open.commit;
            tracing::debug!(commit, phase = ?state.phase, "a change waits for the next batch");
            let waiting =
                arrival.long_file().map(|id| (id, *since.get_or_insert_with(Instant::now)));
            state.waiting_writes.extend(waiting);
            if !state.open.synced_ids.is_empty() {
                self.work.notify_all();
            }
            self.progress.wait_for(&mut state, COMMITTER_PATIENCE);
            let own = state.waiting_writes.iter().position(|&it| Some(it) == waiting);
            own.inspect(|&index| _ = state.waiting_writes.swap_remove(index));
            if state.open.commit == commit && can_commit() {
                return false;
            }
        }
        true
    }

    /// Decides whether a change is refused because the last commit or checkpoint failed. If the failure was for lack of
    /// space, or memory is nearly full of uncommitted changes, only changes that free space are accepted.
    pub(super) fn check_failure(&self, need: Need) -> Result<()> {
        let state = self.state.lock();
        let (failure, uncommitted_bytes) = (state.failure, state.uncommitted_bytes());
        drop(state);
        let is_full = || uncommitted_bytes > self.budget().most_uncommitted_bytes() / 10 * 9;
        match failure {
            Some(errno)
                if need < Need::Revert && (is_full() || Error::Posix(errno).is(Errno::NOSPC)) =>
            {
                Err(Error::Posix(errno))
            }
            Some(_) if need != Need::Relief => self.members.writable(),
            _ => Ok(()),
        }
    }

    /// Tells the committer to stop gathering batches, because an `fsync` is waiting. Returns the commit number that
    /// the caller must wait for.
    pub(super) fn hurry(&self) -> u64 {
        let mut state = self.state.lock();
        state.awaited = state.open.commit;
        if state.phase == Phase::Gathering {
            self.work.notify_all();
        }
        state.awaited
    }

    pub(super) fn note_synced(&self) {
        self.state.lock().synced_at = Some(Instant::now());
    }

    /// Whether `commit` is not durable yet, and the short pause after an `fsync` (`ANTICIPATION`) is over.
    pub(super) fn is_due(&self, commit: u64) -> bool {
        let state = self.state.lock();
        state.durable < commit && state.anticipation_left().is_zero()
    }

    /// Notes whether a checkpoint's thread is at work. Its end wakes the committer.
    pub(super) fn note_checkpointing(&self, is_checkpointing: bool) {
        self.state.lock().is_checkpointing = is_checkpointing;
        self.work.notify_all();
    }

    pub(super) fn is_checkpointing(&self) -> bool {
        self.state.lock().is_checkpointing
    }

    pub(super) fn is_shut(&self) -> bool {
        self.state.lock().is_shut
    }
}

/// Methods for the holder of the commit lock.
impl Batches {
    pub(super) fn enter(&self, phase: Phase) {
        self.state.lock().enter(phase);
    }

    pub(super) fn closed_commit(&self) -> u64 {
        self.state.lock().closed.commit
    }

    pub(super) fn has_open_changes(&self) -> bool {
        self.state.lock().open.since.is_some()
    }

    /// Closes the open batch, and waits for its transactions to end.
    pub(super) fn close(&self) -> Closed {
        let mut state = self.state.lock();
        state.enter(Phase::Closing);
        let closed = state.close();
        if closed != Closed::Nothing {
            self.progress.notify_all();
            self.progress.wait_while(&mut state, |it| it.closed.transactions > 0);
        }
        closed
    }

    pub(super) fn gather_until(&self) -> Instant {
        self.state.lock().gather_until()
    }

    pub(super) fn note_ending(&self, ending: Duration) {
        self.state.lock().ending = ending;
    }

    /// Gives back memory that the commit under way no longer needs.
    pub(super) fn release(&self, bytes: u64) {
        let mut state = self.state.lock();
        state.closed.cost.memory_bytes = state.closed.cost.memory_bytes.saturating_sub(bytes);
        let lent_bytes = state.uncommitted_bytes();
        drop(state);
        self.stripes.lend(Borrower::Changes, lent_bytes);
    }

    /// Whether the commit under way has the memory and the log space for another batch of this size.
    fn has_space_for(&self, state: &State, batch_bytes: u64) -> bool {
        self.budget().can_gather(state, batch_bytes, self.stripes.memory_for(Borrower::Changes))
    }

    /// Waits, at most until `until`, for a long write to fill the open batch. `last_bytes` is the size of the previous
    /// batch, and serves as an estimate. Returns whether the commit under way should include the open batch.
    pub(super) fn await_next(&self, last_bytes: u64, until: Instant) -> bool {
        let is_to_come = |it: &State| {
            !it.is_awaited()
                && !it.is_wanted()
                && it.open.synced_ids.is_empty()
                && self.has_space_for(it, last_bytes)
                && self.closing.check().is_ok()
        };
        let mut state = self.state.lock();

        self.work.wait_while_until(&mut state, is_to_come, until);
        let is_synced = !state.open.synced_ids.is_empty();
        if is_synced {
            self.await_writer(&mut state);
        }
        let is_due = state.is_awaited() || is_synced || state.is_wanted() && Instant::now() < until;
        is_due && self.has_space_for(&state, 0)
    }

    /// Returns the first dead list to which the closed batch still has to add ended versions, with those versions.
    pub(super) fn first_ended(&self) -> Option<(ObjectId, Vec<Ended>)> {
        self.state.lock().closed.ended.first_key_value().map(|(&list, ended)| (list, ended.clone()))
    }

    pub(super) fn forget_ended(&self, list: ObjectId) {
        self.state.lock().closed.ended.remove(&list);
    }

    /// Joins the closed batch, to write the dead list `list`. If a job has changed the list in the open batch, those
    /// changes move to the closed batch. That is safe, because they depend on nothing else in the open batch.
    pub(super) fn join_closed(&self, list: &mut Locked<'_>) -> Seat<'_> {
        let mut state = self.state.lock();
        if list.change_batch(state.open.commit, state.closed.commit) {
            state.closed.objects.push(list.handle());
        }
        self.seat_in(&mut state.closed)
    }

    /// Calls `seal` with each object of the closed batch and the batch's commit number, on several threads if there are many.
    /// After an error, the objects that are not sealed yet stay in the batch.
    pub(super) fn seal_closed(
        &self,
        seal: impl Fn(&Object, u64) -> Result<()> + Sync,
    ) -> Result<()> {
        let mut state = self.state.lock();
        let (commit, transactions) = (state.closed.commit, state.closed.transactions);
        let objects = std::mem::take(&mut state.closed.objects);
        let by_size = state.closed.cost.memory_bytes / BYTES_A_SEALER;
        drop(state);
        self.members.check_invariant(transactions == 0, "a commit cuts through a transaction")?;
        let sealers =
            (objects.len() / OBJECTS_A_SEALER).max(by_size as usize).clamp(1, threads::cores());
        let failure = OnceLock::new();
        let try_to_seal = |object: &Object| {
            failure.get().is_none() && seal(object, commit).map_err(|it| failure.set(it)).is_ok()
        };
        let are_sealed = threads::map("seal", sealers, &objects, try_to_seal);
        let Some(error) = failure.into_inner() else { return Ok(()) };
        let left = objects.into_iter().zip(are_sealed).filter(|it| !it.1);
        self.state.lock().closed.objects = left.map(|it| it.0).collect();
        Err(error)
    }

    /// Notes that a commit is durable, and gives its memory back to the cache.
    pub(super) fn note_durable(&self, commit: u64) -> Result<()> {
        let mut state = self.state.lock();
        let previous = std::mem::replace(&mut state.durable, commit);
        state.closed.cost = Cost::default();
        self.outcome.notify_all();
        let lent_bytes = state.uncommitted_bytes();
        drop(state);
        self.stripes.lend(Borrower::Changes, lent_bytes);
        self.members.check_invariant(commit >= previous, "the last durable commit goes back")
    }

    pub(super) fn note_outcome(&self, failure: Option<&Error>) {
        self.state.lock().failure = failure.map(Error::errno);
        self.outcome.notify_all();
    }
}
