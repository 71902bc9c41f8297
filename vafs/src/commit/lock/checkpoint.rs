//! Makes one checkpoint: writes all committed changes to their final place on the members, and frees the log.

use super::CommitLock;
use crate::commit::Committer;
use crate::commit::batches::Phase;
use crate::error::Result;
use crate::format::superblock::Superblock;
use crate::journal::Shortfall;
use crate::space::Promises;

impl CommitLock<'_> {
    /// Makes a checkpoint. `promises` is the space promised to the changes of the commit that was just made, if there
    /// was one. `edit` changes the superblock, and becomes durable in the same update as the checkpoint.
    pub(super) fn checkpoint(
        &mut self,
        promises: Option<Promises>,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let _span = tracing::debug_span!("checkpoint", commit = self.log.last_commit()).entered();
        self.committer.batches.enter(Phase::Checkpointing);
        let result = self.put_in_place(promises, edit);
        self.committer.batches.enter(Phase::Idle);
        result
    }

    fn put_in_place(
        &mut self,
        promises: Option<Promises>,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let Committer { stripes, objects, batches, names, in_place, .. } = self.committer;
        let (journal, space, log) = (stripes.journal(), stripes.space(), &mut *self.log);
        log.writer().settle()?;
        let changes = journal.logged();
        let mut shortfall = Shortfall::default();
        let writeout = space.begin_writeout();
        let in_place = in_place.write();
        journal.apply(log, &changes, &mut shortfall)?;
        drop(in_place);
        names.write_names(&changes, &mut shortfall)?;
        drop(changes);
        let id_limit = objects.ids().limit_for_checkpoint(batches.is_shut());
        journal.end_checkpoint(log, &shortfall, |superblock| {
            superblock.id_limit = id_limit.unwrap_or(superblock.id_limit);
            edit(superblock);
        })?;
        objects.ids().note_durable(id_limit);
        _ = journal.trim(log);
        space.keep_promises(promises.unwrap_or_default(), log.last_commit());
        drop(writeout);
        if promises.is_some() {
            space.watch_for_low_space();
        }
        space.refill_reserves();
        Ok(())
    }
}
