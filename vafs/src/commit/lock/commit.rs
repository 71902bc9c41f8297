//! Makes one commit: closes the open batch, seals its objects, and writes them to the log.

use super::CommitLock;
use super::checkpoint::Running;

use crate::commit::Committer;
use crate::commit::batches::{Closed, Phase};
use crate::commit::transaction::{Touch, Transaction};
use crate::error::Result;
use crate::journal::{Entry, Streams};
use crate::space::{Need, Promises};
use rustix::io::Errno;

use std::time::Duration;
use threads::Instant;

/// How often a commit that waits for the members to write a batch looks for an `fsync`.
const FSYNC_POLL: Duration = Duration::from_millis(4);

/// One commit that is gathering the batches of a long write.
struct Gathering<'a> {
    streams: Streams<'a>,
    until: Instant,
    /// False if a failed commit has left changes. A side entry could leave out a file whose `fsync` that commit was to serve.
    may_log_aside: bool,
}

impl CommitLock<'_> {
    /// Commits the open batch. With `gathers`, further batches of a long write are added to the same commit. Returns the
    /// promises of space that the commit covers.
    pub(super) fn commit_batches(&mut self, gathers: bool) -> Result<Promises> {
        let _span = tracing::debug_span!("commit", after = self.log().last_commit()).entered();
        let result = self.run_phases(gathers);
        self.committer.batches.enter(Phase::Idle);
        result
    }

    fn run_phases(&mut self, gathers: bool) -> Result<Promises> {
        let Committer { members, stripes, batches, .. } = self.committer;
        self.writer().settle()?;
        let _writeout = stripes.space().begin_writeout();
        // First retry what a failed commit has left. If there is no space for it, go on anyway when the open batch has
        // changes, because they may delete the data that does not fit.
        self.seal_closed()?;
        if let Err(error) = self.log_sealed(Promises::default(), Streams::new(members))
            && !(error.is(Errno::NOSPC) && batches.has_open_changes())
        {
            return Err(error);
        }
        let mut gathering = Gathering {
            streams: Streams::new(members),
            until: batches.gather_until(),
            may_log_aside: !stripes.journal().has_sealed(),
        };
        let mut has_gathered = false;
        loop {
            let promises = stripes.space().promises();
            let closed = batches.close();
            let closed_at = Instant::now();
            self.seal_closed()?;
            if let Closed::PartOfStream { memory_bytes } = closed
                && gathers
                && !stripes.space().awaits_much_freeing()
            {
                has_gathered = true;
                if self.start_batch(&mut gathering)?
                    && self.await_batch(&mut gathering, memory_bytes)
                {
                    continue;
                }
            }
            self.log_sealed(promises, gathering.streams)?;
            if has_gathered {
                batches.note_ending(closed_at.max(gathering.until).elapsed());
            }
            return Ok(promises);
        }
    }

    /// Has the members write the streams of the batch that was just sealed, and logs a side entry if an `fsync` is waiting for
    /// that batch. Returns false if the `fsync` needs the commit to end instead.
    fn start_batch(&mut self, gathering: &mut Gathering<'_>) -> Result<bool> {
        let (journal, batches) = (self.committer.stripes.journal(), &self.committer.batches);
        batches.enter(Phase::Gathering);
        let long_writes = batches.long_writes_beside_fsync();
        let side_entry = long_writes.as_ref().filter(|_| gathering.may_log_aside);
        let side_entry =
            side_entry.and_then(|it| journal.plan_side_entry(self.log(), &gathering.streams, it));
        self.make_way_for_streams();
        journal.start_streams(self.log(), &mut gathering.streams);
        let Some(side_entry) = side_entry else { return Ok(long_writes.is_none()) };
        let commit = batches.begin_side_entry();
        journal.commit_aside(self.log_mut(), commit, side_entry)?;
        batches.note_durable_aside(commit);
        Ok(true)
    }

    /// Returns whether the commit takes in another batch. `batch_bytes` is the size that this is expected to have.
    fn await_batch(&mut self, gathering: &mut Gathering<'_>, batch_bytes: u64) -> bool {
        let (journal, batches) = (self.committer.stripes.journal(), &self.committer.batches);
        let Gathering { ref mut streams, until, .. } = *gathering;
        // Waiting for the wave before this one means that the members always have work, and never much. An `fsync` does not
        // wait for that. Only if memory is short, wait for this wave too.
        while !streams.are_down_to(1, FSYNC_POLL)
            && !batches.wants_side_entry()
            && Instant::now() < until
        {}
        let most_waves = if batches.wants_side_entry() { 2 } else { 1 };
        (0..=most_waves).rev().take_while(|_| Instant::now() < until).any(|waves| {
            batches.release(journal.release_streams(&mut self.state.log, streams, waves));
            batches.await_next(batch_bytes, until)
        })
    }

    /// Waits for a checkpoint that could undo the sealed streams.
    fn make_way_for_streams(&mut self) {
        if self.committer.stripes.journal().is_checkpoint_in_the_way() {
            self.state.running.iter_mut().for_each(Running::wait);
        }
    }

    /// Writes the closed batch's dead lists and seals its objects.
    fn seal_closed(&self) -> Result<()> {
        let Committer { objects, batches, .. } = self.committer;
        batches.enter(Phase::Sealing);
        self.write_dead_lists()?;
        batches.seal_closed(|object, commit| objects.lock_object(object).seal_batch(commit))
    }

    /// Adds the versions that the closed batch has ended to their dead lists, as part of that batch. Doing this
    /// here means that no operation has to wait for a list's lock.
    fn write_dead_lists(&self) -> Result<()> {
        let Committer { objects, batches, .. } = self.committer;
        while let Some((id, ended)) = batches.first_ended() {
            let mut list = objects.lock_index(id)?;
            let transaction =
                Transaction::new(self.committer, batches.join_closed(&mut list), Need::Removal);
            transaction.include(&mut list, Touch::Storage)?;
            transaction.add_to_dead_list(&mut list, &ended, Need::Relief)?;
            batches.forget_ended(id);
        }
        Ok(())
    }

    fn log_sealed(&mut self, promises: Promises, streams: Streams<'_>) -> Result<()> {
        let Committer { stripes, batches, .. } = self.committer;
        batches.enter(Phase::Logging);
        let (journal, commit) = (stripes.journal(), batches.closed_commit());
        if journal.has_sealed() {
            journal.log_short_streams();
            self.make_way_for_streams();
            let entry = journal.sync_streams(self.log(), streams)?;
            self.make_room_for(&entry);
            let streamed = journal.commit(self.log_mut(), commit, entry)?;
            if streamed.iter().any(|&bytes| bytes > 0) {
                stripes.space().keep_streamed(promises, &streamed);
            }
        }
        batches.note_durable(commit)
    }

    /// Frees as much of the log as `entry` needs. If that fails, the entry extends the log's files.
    fn make_room_for(&mut self, entry: &Entry) {
        let journal = self.committer.stripes.journal();
        if !journal.has_room_for(self.log(), entry) {
            self.await_checkpoint();
        }
        if !journal.has_room_for(self.log(), entry) {
            _ = self.empty_log();
        }
    }
}
