//! The commit lock, and the operations that need it.
//! Only the holder of the lock may commit, begin or end a checkpoint, or change the superblock. The types enforce this: the lock
//! guards the [`Log`], which holds the array's only [`SuperblockWriter`].

mod checkpoint;
mod commit;
mod shelves;

pub(super) use checkpoint::{CheckpointBarrier, Placer};

use super::Committer;
use crate::error::Result;
use crate::format::superblock::Superblock;
use crate::journal::Log;
use crate::members::SuperblockWriter;
use crate::types::Slots;

use checkpoint::Running;
use threads::MutexGuard;

/// What the commit lock guards.
pub(super) struct Guarded {
    log: Log,
    running: Option<Running>,
    has_failed_checkpoint: bool,
}

impl Guarded {
    pub fn new(log: Log) -> Self {
        Self { log, running: None, has_failed_checkpoint: false }
    }
}

pub struct CommitLock<'a> {
    committer: &'a Committer,
    state: MutexGuard<'a, Guarded>,
    /// No checkpoint runs beside the holder.
    is_exclusive: bool,
}

impl<'a> CommitLock<'a> {
    /// The lock for a holder that only commits or edits the superblock, and so can let a checkpoint go on.
    pub(super) fn beside_checkpoint(
        committer: &'a Committer,
        state: MutexGuard<'a, Guarded>,
    ) -> Self {
        Self { committer, state, is_exclusive: false }
    }

    /// Waits for the checkpoint that is under way, and keeps further ones on this thread.
    pub(super) fn exclusive(mut self) -> Self {
        self.await_checkpoint();
        Self { is_exclusive: true, ..self }
    }

    /// Unlocks, and lets a thread that waits go first. A busy committer would otherwise starve jobs and commands.
    pub fn hand_over(self) {
        threads::hand_over(self.state);
    }

    pub fn writer(&self) -> &SuperblockWriter {
        self.log().writer()
    }

    pub fn log(&self) -> &Log {
        &self.state.log
    }

    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.state.log
    }

    /// Makes every change so far durable. A checkpoint begins if the log is filling up.
    pub fn commit(&mut self) -> Result<()> {
        self.gather_and_commit(false)
    }

    /// Like `commit`, but with `gathers` takes in further batches of a long write.
    pub(super) fn gather_and_commit(&mut self, gathers: bool) -> Result<()> {
        let stripes = &self.committer.stripes;
        let is_due = |log: &Log| {
            stripes.journal().wants_checkpoint(log)
                || gathers
                    && (self.committer.has_many_logged() || stripes.space().awaits_much_freeing())
        };
        self.commit_and(gathers, is_due)
    }

    /// Like `commit`, and begins a checkpoint in any case.
    pub fn commit_and_begin_checkpoint(&mut self) -> Result<()> {
        self.commit_and(false, |_| true)
    }

    /// Commits, and begins a checkpoint if one `is_due`. If the checkpoint fails, the failure is noted but not returned, since
    /// the changes are safe in the log.
    fn commit_and(&mut self, gathers: bool, is_due: impl Fn(&Log) -> bool) -> Result<()> {
        let Committer { stripes, batches, .. } = self.committer;
        if stripes.journal().needs_checkpoint(self.log()) || stripes.space().awaits_much_freeing() {
            self.await_checkpoint();
        }
        let promises = self.commit_batches(gathers).inspect_err(|_| self.relieve());
        if gathers {
            self.tend_checkpoint();
        }
        let checkpoint = match &promises {
            Ok(promises) if is_due(self.log()) => self.begin_checkpoint(*promises),
            _ => Ok(()),
        };
        batches.note_outcome(promises.as_ref().err().or(checkpoint.as_ref().err()));
        promises.map(drop)
    }

    /// Makes every change so far durable, and then makes a checkpoint if there is anything to save.
    pub fn sync(&mut self) -> Result<()> {
        let Committer { members, stripes, batches, .. } = self.committer;
        let promises = self.commit_batches(false).inspect_err(|_| self.relieve());
        self.await_checkpoint();
        let result = promises.and_then(|promises| {
            let has_caught_up =
                members.disks().among(members.admitted()).any(|disk| disk.catch_up().has_unsaved());
            if !self.log().is_empty() || has_caught_up || members.history().has_unsaved() {
                return self.checkpoint(Some(promises), |_| {});
            }
            stripes.space().keep_promises(Some(promises), self.log().last_commit());
            Ok(())
        });
        batches.note_outcome(result.as_ref().err());
        result
    }

    /// Like `sync`, with an edit of the superblock that becomes durable in the same update. It makes a checkpoint
    /// even if nothing has changed.
    pub fn sync_with(&mut self, edit: impl FnOnce(&mut Superblock)) -> Result<()> {
        let promises = self.commit_batches(false)?;
        self.checkpoint(Some(promises), edit)
    }

    /// Makes a checkpoint of what is committed already, even if the log is empty.
    pub fn free_log(&mut self) -> Result<()> {
        self.checkpoint(None, |_| {})
    }

    /// Like `free_log`, but does nothing if the log is empty.
    pub fn empty_log(&mut self) -> Result<()> {
        if self.log().is_empty() { Ok(()) } else { self.free_log() }
    }

    /// Makes a checkpoint after a commit has failed. This releases the space that earlier commits freed, which may let
    /// the next commit succeed.
    fn relieve(&mut self) {
        if !self.log().is_empty() && self.committer.members.writable().is_ok() {
            _ = self.free_log();
        }
    }

    /// Lets the members in `waiting` receive changes again. The log must be empty, because from now on these members
    /// are assumed to hold their share of every log entry.
    pub fn admit(&self, waiting: Slots) -> Result<()> {
        let Committer { members, stripes, .. } = self.committer;
        members.check_invariant(
            self.log().is_empty(),
            "a member is admitted while the log holds entries that it lacks",
        )?;
        if self.writer().admit(waiting)? {
            stripes.space().measure();
        }
        Ok(())
    }

    /// Admits the members that are attached and waiting for admission, after emptying the log.
    pub fn admit_waiting(&mut self) -> Result<()> {
        let members = &self.committer.members;
        if !members.waiting().is_empty() {
            self.empty_log()?;
        }
        if self.log().is_empty() {
            let waiting = members.waiting();
            self.admit(waiting)?;
            self.remove_unborn(waiting)?;
        }
        self.writer().settle()
    }
}
