//! Makes one commit: closes the open batch, seals its objects, and writes them to the log.

use super::CommitLock;
use crate::commit::Committer;
use crate::commit::batches::{Closed, Phase};
use crate::commit::transaction::{Touch, Transaction};
use crate::error::Result;
use crate::journal::Streams;
use crate::space::{Need, Promises};
use rustix::io::Errno;

use threads::Instant;

impl CommitLock<'_> {
    /// Commits the open batch. With `gathers`, further batches of a long write are added to the same commit. Returns the
    /// promises of space that the commit covers.
    pub(super) fn commit_batches(&mut self, gathers: bool) -> Result<Promises> {
        let _span = tracing::debug_span!("commit", after = self.log.last_commit()).entered();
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
        let left = self.seal_closed()?;
        if let Err(error) = self.log_sealed(left, Promises::default(), Streams::new(members))
            && !(error.is(Errno::NOSPC) && batches.has_open_changes())
        {
            return Err(error);
        }
        let until = batches.gather_until();
        let mut streams = Streams::new(members);
        let mut has_gathered = false;
        loop {
            let promises = stripes.space().promises();
            let closed = batches.close();
            let closed_at = Instant::now();
            let commit = self.seal_closed()?;
            if let Closed::PartOfStream { memory_bytes } = closed
                && gathers
                && !stripes.space().awaits_much_freeing()
            {
                has_gathered = true;
                if self.gather(&mut streams, memory_bytes, until) {
                    continue;
                }
            }
            self.log_sealed(commit, promises, streams)?;
            if has_gathered {
                batches.note_ending(closed_at.max(until).elapsed());
            }
            return Ok(promises);
        }
    }

    /// Has the members write the streams of the batch that was just sealed, and returns whether the commit takes in
    /// another batch. `batch_bytes` is the size that this is expected to have.
    fn gather(&mut self, streams: &mut Streams<'_>, batch_bytes: u64, until: Instant) -> bool {
        let (journal, batches) = (self.committer.stripes.journal(), &self.committer.batches);
        batches.enter(Phase::Gathering);
        journal.start_streams(&self.log, streams);
        // Waiting for the wave before this one means that the members always have work, and never much. Only if memory is
        // short, wait for this one too.
        [1, 0].into_iter().take_while(|_| Instant::now() < until).any(|waves| {
            batches.release(journal.release_streams(&mut self.log, streams, waves));
            batches.await_next(batch_bytes, until)
        })
    }

    /// Writes the closed batch's dead lists and seals its objects. Returns the batch's commit number.
    fn seal_closed(&self) -> Result<u64> {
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

    fn log_sealed(&mut self, commit: u64, promises: Promises, streams: Streams<'_>) -> Result<()> {
        let Committer { stripes, batches, .. } = self.committer;
        batches.enter(Phase::Logging);
        let streamed = stripes.journal().commit(&mut self.log, commit, streams)?;
        if streamed.iter().any(|&bytes| bytes > 0) {
            stripes.space().keep_streamed(promises, &streamed);
        }
        batches.note_durable(commit)
    }
}
