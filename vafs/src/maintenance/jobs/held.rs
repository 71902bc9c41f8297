//! Holds the jobs still between two steps, while a rollback moves segments that a job may be walking through.

use super::{Jobs, Tasks};
use crate::error::Result;
use crate::format::superblock::Superblock;
use crate::types::ObjectId;
use std::time::Duration;
use threads::{Instant, MutexGuard};

const MAX_HOLD: Duration = Duration::from_secs(5);

/// A guard that keeps every job from taking a step until it is dropped.
pub struct JobsHeld<'a> {
    jobs: &'a Jobs,
    tasks: MutexGuard<'a, Tasks>,
    since: Instant,
}

impl JobsHeld<'_> {
    /// Makes any job that is partway through this object start it again, and updates the saved positions too, in case
    /// of a crash. Call this before moving segments from the object's version layers to its present contents. Jobs
    /// visit the present contents first, so they could otherwise miss those segments.
    pub fn rewind(&mut self, id: ObjectId) -> Result<()> {
        let Tasks { rebuild, restripe, apply_policy, scrub } = &mut *self.tasks;
        [rebuild, restripe, apply_policy, scrub]
            .into_iter()
            .flatten()
            .for_each(|task| task.rewind(id));
        self.jobs.control.lock().requested_scrub.iter_mut().for_each(|task| task.rewind(id));
        let (array, members) = (&self.jobs.array, self.jobs.array.members());
        let rewind =
            |it: &mut Superblock| it.cursors().filter_map(|it| it.rewind(id).then_some(())).count();
        let superblock = members.superblock();
        let has_job = superblock.restripe.or(superblock.scrub).is_some()
            || superblock.members.values().any(|it| it.partial.segment > 0);
        let has_unsaved =
            members.disks().among(members.admitted()).any(|disk| disk.catch_up().has_unsaved());
        if has_unsaved || has_job && rewind(&mut Superblock::clone(&superblock)) > 0 {
            array.committer().lock().sync_with(|superblock| _ = rewind(superblock))?;
        }
        Ok(())
    }

    /// If the jobs have been held for `MAX_HOLD`, releases them so that one can take a step, and returns `None`.
    pub fn release_if_due(self) -> Option<Self> {
        if self.since.elapsed() < MAX_HOLD {
            return Some(self);
        }
        threads::hand_over(self.tasks);
        None
    }
}

impl Jobs {
    /// Waits for the current step to end, and keeps further steps from starting.
    pub fn hold(&self) -> JobsHeld<'_> {
        JobsHeld { jobs: self, tasks: self.tasks.lock(), since: Instant::now() }
    }
}
