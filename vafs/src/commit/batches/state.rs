//! The state of the batches and of the committer, without locks or I/O. The tables are in [`crate::commit`].

use crate::commit::transaction::LatestSnapshots;
use crate::format::catalog::Ended;
use crate::objects::Object;
use crate::stripe::Cost;
use crate::types::ObjectId;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use threads::Instant;

/// How long the next commit is delayed after an `fsync` returns. A program that has just synced often writes and syncs
/// again at once, and would otherwise have to wait for that commit to end before its own could begin.
const ANTICIPATION: Duration = Duration::from_millis(4);

/// For this long after a program's `fsync`, programs count as syncing, and batches are kept small.
const SYNCING: Duration = Duration::from_secs(1);
/// A long write that waits this long for a batch is faster than the members. If it waits less, an `fsync` is as quick without a
/// side entry.
const HELD_UP: Duration = Duration::from_millis(25);
/// For this long after that, the long write counts as going on. That is longer than a commit, whose end usually holds it up.
const STREAMING: Duration = Duration::from_millis(1500);
/// A long write's commit is to be durable when its first change is this old. Fewer, larger commits are faster, because
/// each costs every member several seeks.
const DURABLE_WITHIN: Duration = Duration::from_millis(950);
/// A commit may gather batches for this long even if that makes it late, or slow members would get ever slower.
const MIN_GATHERING: Duration = Duration::from_millis(250);
/// A batch with this many objects is committed without waiting for it to age, and this many logged objects start a
/// checkpoint. Writing objects in place is slow, so it should overlap with the changing of further objects.
pub const MANY_OBJECTS: usize = 1024;

/// What the holder of the commit lock is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Idle,
    Closing,
    Sealing,
    Gathering,
    LoggingAside,
    Logging,
}

impl Phase {
    fn may_follow(self, previous: Self) -> bool {
        use Phase::*;
        matches!(
            (previous, self),
            (_, Idle)
                | (Idle, Sealing)
                | (Closing, Sealing)
                | (Sealing, Gathering | Logging)
                | (Gathering, Closing | LoggingAside | Logging)
                | (LoggingAside, Gathering)
                | (Logging, Closing)
        )
    }
}

/// How soon the open batch has to be committed. It only rises until the batch is closed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// When the batch is old enough.
    #[default]
    Filling,
    /// As soon as a checkpoint could begin, because the batch has many objects.
    Crowded,
    /// Now, because the batch is half full.
    Wanted,
    /// Now, because a long write is filling the batch. More batches of that write are likely to follow.
    Streaming,
}

/// The transactions that are sealed together.
#[derive(Default)]
pub(super) struct Batch {
    pub commit: u64,
    pub objects: Vec<Object>,
    /// How many of its transactions have not ended yet.
    pub transactions: usize,
    pub cost: Cost,
    /// When the first object joined. `None` while the batch is empty.
    pub since: Option<Instant>,
    /// The latest snapshot of each volume before this batch. `None` if the array has no catalog.
    pub latest_snapshots: Option<Arc<LatestSnapshots>>,
    /// The versions that this batch has ended, keyed by the dead list to which they still have to be added.
    pub ended: BTreeMap<ObjectId, Vec<Ended>>,
    /// The objects on which an `fsync` waits for this batch, and would be content with a side entry.
    pub synced_ids: Vec<ObjectId>,
    /// The files whose long writes were waiting for the next batch when this one was closed.
    pub long_writes: Vec<ObjectId>,
}

#[derive(Default)]
pub(super) struct State {
    /// The batch that new transactions join.
    pub open: Batch,
    /// The batch that is being committed, or that a failed commit has left. Its cost includes the earlier batches
    /// of the same commit.
    pub closed: Batch,
    pub phase: Phase,
    pub urgency: Urgency,
    /// A checkpoint's thread is at work.
    pub is_checkpointing: bool,
    /// Every commit up to this one is durable.
    pub durable: u64,
    /// Every batch up to this one is durable, except for the long writes that side entries have left out.
    pub durable_aside: u64,
    /// The latest commit that an `fsync` needs in full.
    pub awaited: u64,
    /// Each long write that is waiting for the next batch: its file, and since when.
    pub waiting_writes: Vec<(ObjectId, Instant)>,
    /// When a batch was last closed for which a long write had to wait for `HELD_UP`. Any batch that is not part
    /// of a long write clears this.
    pub streamed_at: Option<Instant>,
    /// When a program's `fsync` last returned.
    pub synced_at: Option<Instant>,
    /// How long the last commit that gathered batches took to become durable, once it had gathered them all.
    pub ending: Duration,
    /// The errno of the last commit or checkpoint, if it failed.
    pub failure: Option<i32>,
    /// The array is being closed, and no transaction may begin.
    pub is_shut: bool,
    /// The latest snapshot of each volume, for the batches after the open one.
    pub latest_snapshots: Option<Arc<LatestSnapshots>>,
}

impl State {
    pub fn after(last_commit: u64) -> Self {
        Self {
            open: Batch { commit: last_commit + 1, ..Batch::default() },
            closed: Batch { commit: last_commit, ..Batch::default() },
            durable: last_commit,
            ending: MIN_GATHERING,
            ..Self::default()
        }
    }

    pub fn enter(&mut self, phase: Phase) {
        debug_assert!(phase.may_follow(self.phase), "{phase:?} follows {:?}", self.phase);
        tracing::trace!(?phase, open = self.open.commit, durable = self.durable);
        self.phase = phase;
    }

    /// The batch of a transaction that is under way, which is the open or the closed one.
    pub fn batch(&mut self, commit: u64) -> &mut Batch {
        if commit == self.open.commit { &mut self.open } else { &mut self.closed }
    }

    pub fn is_wanted(&self) -> bool {
        self.urgency > Urgency::Crowded
            || self.urgency == Urgency::Crowded && !self.is_checkpointing
    }

    /// Whether an `fsync` is waiting for a commit.
    pub fn is_awaited(&self) -> bool {
        self.awaited > self.durable
    }

    /// Whether a long write is going on, and not to the object `id`.
    pub fn is_streaming_beside(&self, id: ObjectId) -> bool {
        let mut long_writes =
            self.waiting_writes.iter().map(|it| &it.0).chain(&self.closed.long_writes);
        self.streamed_at.is_some_and(|at| at.elapsed() < STREAMING)
            && long_writes.all(|&it| it != id)
    }

    pub fn is_syncing(&self) -> bool {
        self.synced_at.is_some_and(|at| at.elapsed() < SYNCING)
    }

    pub fn anticipation_left(&self) -> Duration {
        self.synced_at.map_or(Duration::ZERO, |at| ANTICIPATION.saturating_sub(at.elapsed()))
    }

    /// How long until the open batch has to be committed, given that it may wait for at most `max_age`. `None` if the
    /// batch is empty, or commits are failing.
    pub fn due_in(&self, max_age: Duration) -> Option<Duration> {
        match self.open.since {
            _ if self.failure.is_some() => None,
            _ if self.is_wanted() || !self.open.synced_ids.is_empty() => {
                Some(self.anticipation_left())
            }
            Some(since) => {
                Some(max_age.saturating_sub(since.elapsed()).max(self.anticipation_left()))
            }
            None => None,
        }
    }

    /// Until when a commit that begins with the open batch may take in further batches.
    pub fn gather_until(&self) -> Instant {
        let age = self.open.since.map_or(Duration::ZERO, |since| since.elapsed());
        Instant::now() + DURABLE_WITHIN.saturating_sub(age + self.ending).max(MIN_GATHERING)
    }

    pub fn uncommitted_bytes(&self) -> u64 {
        self.open.cost.memory_bytes + self.closed.cost.memory_bytes
    }

    /// Closes the open batch and opens the next one. An empty batch stays open.
    pub fn close(&mut self) -> Closed {
        let is_streaming = std::mem::take(&mut self.urgency) == Urgency::Streaming
            && self.open.cost.is_mostly_streamed();
        let is_held_up = self.waiting_writes.iter().any(|it| it.1.elapsed() >= HELD_UP);
        self.streamed_at =
            is_held_up.then(Instant::now).or(self.streamed_at).filter(|_| is_streaming);
        if self.open.since.is_none() {
            self.open.cost = Cost::default();
            self.awaited = 0;
            return Closed::Nothing;
        }
        // A side entry takes this batch's number, so keep the next number for what that entry leaves out.
        let next = Batch {
            commit: self.open.commit + if self.open.synced_ids.is_empty() { 1 } else { 2 },
            latest_snapshots: self.latest_snapshots.clone(),
            ..Batch::default()
        };
        let mut batch = std::mem::replace(&mut self.open, next);
        let memory_bytes = batch.cost.memory_bytes;
        batch.cost += self.closed.cost;
        batch.long_writes = self.waiting_writes.iter().map(|it| it.0).collect();
        self.closed = batch;
        if is_streaming && !self.is_awaited() {
            Closed::PartOfStream { memory_bytes }
        } else {
            Closed::Batch
        }
    }
}

/// What closing the open batch has added to the commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closed {
    Nothing,
    Batch,
    /// A batch of a long write, whose end no `fsync` is waiting for. The commit may wait for the next one.
    PartOfStream {
        memory_bytes: u64,
    },
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn with_open(urgency: Urgency, cost: Cost) -> State {
        let mut state = State::after(7);
        (state.urgency, state.open.cost, state.open.since) = (urgency, cost, Some(Instant::now()));
        state
    }

    #[test]
    fn an_empty_batch_is_not_closed_and_takes_no_commit_number() {
        let mut state = State::after(7);
        state.awaited = 8;
        assert_eq!(state.close(), Closed::Nothing);
        assert_eq!((state.open.commit, state.closed.commit, state.is_awaited()), (8, 7, false));
    }

    #[test]
    fn only_a_long_write_that_nobody_waits_for_is_gathered() {
        let streamed = Cost { memory_bytes: 8 * MIB, log_bytes: 0 };
        assert_eq!(
            with_open(Urgency::Streaming, streamed).close(),
            Closed::PartOfStream { memory_bytes: 8 * MIB }
        );
        assert_eq!(with_open(Urgency::Wanted, streamed).close(), Closed::Batch);
        assert_eq!(
            with_open(Urgency::Streaming, Cost { log_bytes: 8 * MIB, ..streamed }).close(),
            Closed::Batch
        );
        let mut awaited = with_open(Urgency::Streaming, streamed);
        awaited.awaited = 8;
        assert_eq!(awaited.close(), Closed::Batch);
    }

    #[test]
    fn the_batches_of_one_commit_add_up_and_each_new_one_starts_unhurried() {
        let cost = Cost { memory_bytes: MIB, log_bytes: 0 };
        let mut state = with_open(Urgency::Streaming, cost);
        state.close();
        assert_eq!(
            (state.urgency, state.open.commit, state.closed.commit),
            (Urgency::Filling, 9, 8)
        );
        (state.open.cost, state.open.since) = (cost, Some(Instant::now()));
        state.close();
        assert_eq!((state.closed.commit, state.uncommitted_bytes()), (9, 2 * MIB));
    }

    #[test]
    fn a_wanted_batch_is_due_at_once_unless_commits_fail() {
        let hour = Duration::from_secs(3600);
        assert_eq!(State::after(7).due_in(hour), None);
        assert!(with_open(Urgency::Filling, Cost::default()).due_in(hour) > Some(Duration::ZERO));
        let mut wanted = with_open(Urgency::Wanted, Cost::default());
        assert_eq!(wanted.due_in(hour), Some(Duration::ZERO));
        wanted.failure = Some(5);
        assert_eq!(wanted.due_in(hour), None);
    }

    #[test]
    fn the_table_in_the_module_comment_gives_the_phases_that_may_follow() {
        use Phase::*;
        let phases = [Idle, Closing, Sealing, Gathering, LoggingAside, Logging];
        for phase in phases {
            let start = format!("//! | `{phase:?}` |");
            let row = include_str!("../mod.rs").lines().find(|it| it.starts_with(&start)).unwrap();
            let next = row.rsplit('|').nth(1).unwrap();
            for other in phases.into_iter().filter(|&it| it != Idle) {
                assert_eq!(
                    other.may_follow(phase),
                    next.contains(&format!("`{other:?}`")),
                    "{phase:?} to {other:?}"
                );
            }
        }
    }
}
