//! Runs commits and checkpoints, and says when the next is due.

use super::Array;
use super::batch::{Batch, MANY_OBJECTS, Pending};
use super::room::MAX_OBJECTS;
use crate::error::Result;
use crate::format::superblock::Superblock;
use crate::journal::{Log, Shortfall, Streams};
use crate::members::space::Promises;
use crate::stripe::Borrower;
use rustix::io::Errno;
use std::time::Duration;
use threads::Instant;

/// A program that has synced often saves again at once. The next commit waits this long for that,
/// or the program would have to sit it out before its own could begin.
const ANTICIPATION: Duration = Duration::from_millis(4);
/// A commit costs each member three seeks. So for this long it takes in the further batches of a
/// stream, while the members write the earlier ones.
const GATHERING: Duration = Duration::from_millis(250);

impl Pending {
    fn is_awaited(&self) -> bool {
        self.awaited > self.durable
    }

    fn anticipation_left(&self) -> Duration {
        self.synced_at.map_or(Duration::ZERO, |at| ANTICIPATION.saturating_sub(at.elapsed()))
    }
}

impl Array {
    /// Makes every change so far durable, for a program that waits.
    pub fn commit(&self) -> Result<()> {
        self.members.check_lease()?;
        if self.members.read_only().is_some() {
            return self.check_nothing_uncommitted();
        }
        let wanted = self.hurry();
        let mut log = self.log.lock();
        // Whoever held the lock may have committed it already.
        let is_durable = self.batches.state.lock().durable >= wanted;
        let result =
            if is_durable { Ok(()) } else { self.commit_and_free_log(&mut log, Duration::ZERO) };
        self.batches.state.lock().synced_at = Some(Instant::now());
        threads::hand_over(log);
        self.members.check_lease().and(result)
    }

    /// Has no commit wait for batches after the open one, and returns the number of that.
    fn hurry(&self) -> u64 {
        let mut pending = self.batches.state.lock();
        pending.awaited = pending.open.commit;
        if pending.is_gathering {
            self.batches.work.notify_all();
        }
        pending.awaited
    }

    /// Commits the open batch because it is full or old, unless another thread does.
    pub fn commit_if_due(&self) -> Result<()> {
        self.commit_within(Duration::ZERO)
    }

    /// The same for a thread that does not write itself, and so can wait for a stream to go on.
    pub fn gather_and_commit(&self) -> Result<()> {
        self.commit_within(GATHERING)
    }

    fn commit_within(&self, gathering: Duration) -> Result<()> {
        let wanted = self.batches.state.lock().open.commit;
        let mut log = self.log.lock();
        let pending = self.batches.state.lock();
        let is_due = pending.durable < wanted && pending.anticipation_left().is_zero();
        drop(pending);
        let result = if is_due { self.commit_and_free_log(&mut log, gathering) } else { Ok(()) };
        // Fairly, or a busy committer would starve the jobs and the commands that wait for it.
        threads::hand_over(log);
        result
    }

    pub(super) fn commit_and_free_log(&self, log: &mut Log, gathering: Duration) -> Result<()> {
        let promises = self.commit_locked(log, gathering).inspect_err(|_| self.relieve(log));
        let checkpoint = match &promises {
            Ok(promises) if self.stripes.journal.wants_checkpoint(log) => {
                self.checkpoint(log, Some(*promises), |_| {})
            }
            _ => Ok(()),
        };
        self.batches.state.lock().trouble =
            promises.as_ref().err().or(checkpoint.as_ref().err()).map(|error| error.errno());
        promises.map(drop)
    }

    /// Makes every change so far durable and puts it in place.
    pub fn sync(&self) -> Result<()> {
        match self.members.read_only() {
            Some(_) => self.check_nothing_uncommitted(),
            None => {
                self.hurry();
                self.sync_locked(&mut self.log.lock())
            }
        }
    }

    /// A change can slip in while the array is being closed. It must not be called durable.
    fn check_nothing_uncommitted(&self) -> Result<()> {
        if self.has_uncommitted() { self.members.writable() } else { Ok(()) }
    }

    pub(super) fn sync_locked(&self, log: &mut Log) -> Result<()> {
        let members = &self.members;
        let result = self
            .commit_locked(log, Duration::ZERO)
            .inspect_err(|_| self.relieve(log))
            .and_then(|promises| {
                let has_caught_up =
                    members.disks(members.admitted()).any(|disk| disk.catch_up.has_unsaved());
                if !log.is_empty() || has_caught_up || members.has_unsaved_history() {
                    self.checkpoint(log, Some(promises), |_| {})?;
                } else {
                    members.keep_promises(promises, log.last_commit);
                }
                Ok(())
            });
        self.batches.state.lock().trouble = result.as_ref().err().map(|error| error.errno());
        result
    }

    /// A checkpoint that is made even if there are no changes, with an edit of the superblock.
    pub(super) fn sync_with(
        &self,
        log: &mut Log,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let promises = self.commit_locked(log, Duration::ZERO)?;
        self.checkpoint(log, Some(promises), edit)
    }

    /// After a commit failed, frees what earlier ones gave up, which may let the next succeed.
    fn relieve(&self, log: &mut Log) {
        if !log.is_empty() && self.members.writable().is_ok() {
            _ = self.free_log(log);
        }
    }

    /// A checkpoint of what is committed already.
    pub(super) fn free_log(&self, log: &mut Log) -> Result<()> {
        self.checkpoint(log, None, |_| {})
    }

    /// Returns the promises of space that are now committed.
    fn commit_locked(&self, log: &mut Log, gathering: Duration) -> Result<Promises> {
        let members = &self.members;
        members.settle(&log.permit)?;
        let _writeout = members.begin_writeout();
        // What a commit that failed has left. If it does not fit, what follows may delete it.
        if let Err(error) =
            self.publish(log, self.seal_closed()?, Promises::default(), Streams::new(members))
            && !(error.is(Errno::NOSPC) && self.batches.state.lock().open.since.is_some())
        {
            return Err(error);
        }
        let until = Instant::now() + gathering;
        let mut streams = Streams::new(members);
        loop {
            let promises = members.promises();
            let streamed_bytes = self.close_batch().filter(|_| !gathering.is_zero());
            let commit = self.seal_closed()?;
            if let Some(bytes) = streamed_bytes {
                self.stripes.journal.start_streams(log, &mut streams);
                if self.await_next_batch(bytes, until) {
                    continue;
                }
            }
            return self.publish(log, commit, promises, streams).map(|()| promises);
        }
    }

    /// Adds the open batch to the commit under way. Returns its size, if it is part of a stream that
    /// no program's sync would have to wait for.
    fn close_batch(&self) -> Option<u64> {
        let mut pending = self.batches.state.lock();
        pending.is_wanted = false;
        let is_streaming = std::mem::take(&mut pending.is_streaming)
            && pending.open.cost.is_mostly_streamed()
            && !pending.is_syncing()
            && !pending.is_awaited();
        if pending.open.since.is_none() {
            pending.open.cost = Default::default();
            pending.awaited = 0;
            return None;
        }
        let next = Batch {
            commit: pending.open.commit + 1,
            horizons: pending.horizons.clone(),
            ..Batch::default()
        };
        let mut batch = std::mem::replace(&mut pending.open, next);
        let bytes = batch.cost.memory_bytes;
        batch.cost += pending.closed.cost;
        pending.closed = batch;
        self.batches.progress.notify_all();
        self.batches.progress.wait_while(&mut pending, |it| it.closed.transactions > 0);
        is_streaming.then_some(bytes)
    }

    /// Waits for a batch like the last, and returns whether the commit is to take it in.
    fn await_next_batch(&self, last_bytes: u64, until: Instant) -> bool {
        let mut pending = self.batches.state.lock();
        let is_to_come = |it: &Pending| {
            !it.is_awaited()
                && !it.is_wanted
                && self.can_gather(it, last_bytes)
                && self.check_not_closing().is_ok()
        };
        pending.is_gathering = true;
        self.batches.work.wait_while_until(&mut pending, is_to_come, until);
        pending.is_gathering = false;
        let is_due = pending.is_awaited() || pending.is_wanted && Instant::now() < until;
        is_due && self.can_gather(&pending, 0)
    }

    /// Returns the number of the commit.
    fn seal_closed(&self) -> Result<u64> {
        self.list_ended()?;
        let (commit, mut objects) = {
            let closed = &mut self.batches.state.lock().closed;
            debug_assert_eq!(closed.transactions, 0, "a commit cuts through a transaction");
            (closed.commit, std::mem::take(&mut closed.objects))
        };
        while let Some(object) = objects.last() {
            let mut state = self.lock_object(object);
            if state.batch == Some(commit)
                && let Err(error) = state.seal(&self.stripes)
            {
                self.batches.state.lock().closed.objects = objects;
                return Err(error);
            }
            drop(state);
            objects.pop();
        }
        Ok(commit)
    }

    fn publish(
        &self,
        log: &mut Log,
        commit: u64,
        promises: Promises,
        streams: Streams<'_>,
    ) -> Result<()> {
        let streamed = self.stripes.journal.commit(log, commit, streams)?;
        if streamed.iter().any(|&bytes| bytes > 0) {
            self.members.keep_streamed(promises, &streamed);
        }
        let mut pending = self.batches.state.lock();
        debug_assert!(commit >= pending.durable, "what is durable goes back");
        pending.durable = commit;
        pending.closed.cost = Default::default();
        let lent_bytes = pending.open.cost.memory_bytes;
        drop(pending);
        self.stripes.lend(Borrower::Changes, lent_bytes);
        Ok(())
    }

    /// `promises` are those of the commit that was just made, if one was.
    fn checkpoint(
        &self,
        log: &mut Log,
        promises: Option<Promises>,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let members = &self.members;
        let journal = &self.stripes.journal;
        members.settle(&log.permit)?;
        let changes = journal.logged();
        let mut shortfall = Shortfall::default();
        let writeout = members.begin_writeout();
        let in_place = self.in_place.write();
        journal.apply(log, &changes, &mut shortfall)?;
        drop(in_place);
        self.apply_names(&changes, &mut shortfall)?;
        drop(changes);
        self.report_strays();
        let id_limit = self.next_id_limit();
        journal.end_checkpoint(log, &shortfall, |superblock| {
            superblock.id_limit = id_limit.unwrap_or(superblock.id_limit);
            edit(superblock);
        })?;
        self.ids.note_durable(id_limit);
        _ = journal.trim(log);
        members.keep_promises(promises.unwrap_or_default(), log.last_commit);
        drop(writeout);
        if promises.is_some() {
            members.watch_for_low_space();
        }
        members.refill_reserves();
        Ok(())
    }

    /// Sleeps until the open batch is full or `max_age` old, but no longer than `timeout`.
    /// Returns whether to commit.
    pub fn await_batch(&self, max_age: Duration, timeout: Duration) -> bool {
        let mut pending = self.batches.state.lock();
        let left = |pending: &Pending| match pending.open.since {
            _ if pending.is_wanted && pending.trouble.is_none() => {
                Some(pending.anticipation_left())
            }
            Some(since) if pending.trouble.is_none() => {
                Some(max_age.saturating_sub(since.elapsed()).max(pending.anticipation_left()))
            }
            _ => None,
        };
        let nap = left(&pending).map_or(timeout, |left| left.min(timeout));
        if !nap.is_zero() && self.check_not_closing().is_ok() {
            self.batches.work.wait_for(&mut pending, nap);
        }
        left(&pending).map_or(pending.trouble.is_some(), |left| left.is_zero())
    }

    /// Whether so many objects await a checkpoint that it had better not wait for a pause. A record
    /// alone is quickly put in place, so there may be more of those.
    pub fn has_many_logged(&self) -> bool {
        let (all, essential) = self.stripes.journal.logged_objects();
        essential >= MANY_OBJECTS || all >= MAX_OBJECTS
    }

    pub fn has_only_records_logged(&self) -> bool {
        matches!(self.stripes.journal.logged_objects(), (1.., 0))
    }

    pub fn is_in_trouble(&self) -> bool {
        self.batches.state.lock().trouble.is_some()
    }

    pub fn has_uncommitted(&self) -> bool {
        let pending = self.batches.state.lock();
        pending.open.since.is_some() || pending.durable < pending.closed.commit
    }

    pub fn wake_committer(&self) {
        let _pending = self.batches.state.lock();
        self.batches.work.notify_all();
    }
}
