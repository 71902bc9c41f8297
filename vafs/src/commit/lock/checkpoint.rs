//! Makes checkpoints, which write all committed changes to their final place on the members, and free the log.
//!
//! A checkpoint begins and ends under the commit lock. In between it runs either on the lock holder's thread, or on a thread
//! of its own, beside further commits. Whoever holds the lock next after that thread is done ends the checkpoint.

use super::CommitLock;
use crate::commit::NameWriter;
use crate::error::Result;
use crate::format::superblock::Superblock;
use crate::journal::{Checkpoint, Company, Shortfall, Synced};
use crate::space::Promises;
use crate::stripe::Stripes;
use rustix::io::Errno;
use std::sync::Arc;

use threads::{JoinHandle, RwLock, RwLockReadGuard};

/// Does the part of a checkpoint that needs no commit lock.
pub(in crate::commit) struct Placer {
    stripes: Arc<Stripes>,
    names: Arc<dyn NameWriter>,
    /// A checkpoint locks this exclusively while it writes to subfiles. Repairs lock it shared.
    in_place: RwLock<()>,
}

/// While this lives, no checkpoint writes to a subfile.
pub struct CheckpointBarrier<'a> {
    _in_place: RwLockReadGuard<'a, ()>,
}

impl Placer {
    pub fn new(stripes: Arc<Stripes>, names: Arc<dyn NameWriter>) -> Self {
        Self { stripes, names, in_place: RwLock::default() }
    }

    pub fn hold_off(&self) -> CheckpointBarrier<'_> {
        CheckpointBarrier { _in_place: self.in_place.read() }
    }

    fn put_in_place(&self, checkpoint: &Checkpoint) -> Result<Synced> {
        let _span = tracing::debug_span!("checkpoint", commit = checkpoint.commit()).entered();
        let journal = self.stripes.journal();
        let mut shortfall = Shortfall::default();
        let in_place = self.in_place.write();
        journal.apply(checkpoint, &mut shortfall)?;
        drop(in_place);
        self.names.write_names(checkpoint.changes(), &mut shortfall)?;
        journal.sync_placed(checkpoint, shortfall)
    }
}

/// A checkpoint beside commits that has not been ended.
pub(super) struct Running {
    checkpoint: Arc<Checkpoint>,
    promises: Promises,

    /// `None` once the thread has given its result.
    thread: Option<JoinHandle<Result<Synced>>>,
    result: Result<Synced>,
}

impl Running {
    /// Waits until the changes are in place, or the checkpoint has failed.
    pub fn wait(&mut self) {
        if let Some(result) = self.thread.take().and_then(JoinHandle::join) {
            self.result = result;
        }
    }
}

impl CommitLock<'_> {
    /// Makes a checkpoint on this thread. `promises` is the space promised to the changes of the commit that was just made, if
    /// there was one. `edit` changes the superblock, and becomes durable in the same update as the checkpoint.
    pub(super) fn checkpoint(
        &mut self,
        promises: Option<Promises>,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        self.await_checkpoint();
        let (stripes, placer) = (&self.committer.stripes, &self.committer.placer);
        let writeout = stripes.space().begin_writeout();
        let checkpoint = stripes.journal().begin_checkpoint(&self.state.log, Company::Alone)?;
        self.end_checkpoint(&checkpoint, placer.put_in_place(&checkpoint), promises, edit)?;
        drop(writeout);
        self.tend_space(promises.is_some());
        Ok(())
    }

    /// Begins a checkpoint beside commits, unless one is under way. Call this after the commit that covers `promises`. The
    /// checkpoint runs on this thread if the lock is exclusive, or if the last one failed and its error is to be reported.
    pub(super) fn begin_checkpoint(&mut self, promises: Promises) -> Result<()> {
        if self.is_exclusive || self.state.has_failed_checkpoint {
            return self.checkpoint(Some(promises), |_| {});
        }
        if self.state.running.is_some() {
            return Ok(());
        }
        let (placer, batches) = (self.committer.placer.clone(), self.committer.batches.clone());
        let journal = self.committer.stripes.journal();
        let checkpoint =
            Arc::new(journal.begin_checkpoint(&self.state.log, Company::BesideCommits)?);
        let own = checkpoint.clone();
        batches.note_checkpointing(true);
        let thread = threads::spawn("checkpoint", move || {
            let _writeout = placer.stripes.space().begin_writeout();
            let synced = placer.put_in_place(&own);
            batches.note_checkpointing(false);
            synced
        });
        // Without a thread this checkpoint fails, and the next runs alone.
        let thread = thread.inspect_err(|_| self.committer.batches.note_checkpointing(false));
        let result = Err(Errno::AGAIN.into());
        self.state.running = Some(Running { checkpoint, promises, thread: thread.ok(), result });
        Ok(())
    }

    /// Whether a checkpoint is under way beside commits.
    pub fn is_checkpointing(&self) -> bool {
        self.state.running.is_some()
    }

    /// Ends the checkpoint beside commits, if its thread is done.
    pub fn tend_checkpoint(&mut self) {
        if !self.committer.batches.is_checkpointing() {
            self.await_checkpoint();
        }
    }

    /// Waits for the checkpoint beside commits, if there is one, and ends it. A failure is only noted, since the changes are
    /// safe in the log.
    pub(in crate::commit) fn await_checkpoint(&mut self) {
        let Some(mut running) = self.state.running.take() else { return };
        running.wait();
        let Running { checkpoint, promises, result, .. } = running;
        match self.end_checkpoint(&checkpoint, result, Some(promises), |_| {}) {
            Ok(()) => self.tend_space(true),
            Err(error) => self.committer.batches.note_outcome(Some(&error)),
        }
    }

    fn end_checkpoint(
        &mut self,
        checkpoint: &Checkpoint,
        synced: Result<Synced>,
        promises: Option<Promises>,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let (stripes, ids) = (&self.committer.stripes, self.committer.objects.ids());
        let id_limit = ids.limit_for_checkpoint(self.committer.batches.is_shut());
        let log = &mut self.state.log;
        let result = stripes.journal().end_checkpoint(log, checkpoint, synced, |superblock| {
            superblock.id_limit = id_limit.unwrap_or(superblock.id_limit);
            edit(superblock);
        });
        self.state.has_failed_checkpoint = result.is_err();
        result?;
        ids.note_durable(id_limit);
        _ = stripes.journal().trim(&mut self.state.log);
        stripes.space().keep_promises(promises, checkpoint.commit());
        Ok(())
    }

    fn tend_space(&self, follows_commit: bool) {
        let space = self.committer.stripes.space();
        if follows_commit {
            space.watch_for_low_space();
        }
        space.refill_reserves();
    }
}
