//! Holds the jobs between two steps, while a rollback moves segments that they may be walking through.

use super::{Jobs, Tasks};
use crate::error::Result;
use crate::format::superblock::Superblock;
use crate::types::ObjectId;
use std::time::Duration;
use threads::{Instant, MutexGuard};

const MAX_HOLD: Duration = Duration::from_secs(5);

/// While this lives, no job takes a step.
pub struct JobsHeld<'a> {
    jobs: &'a Jobs,
    tasks: MutexGuard<'a, Tasks>,
    since: Instant,
}

impl JobsHeld<'_> {
    /// Precedes a move of segments from an object's layers to its present contents. A job that is
    /// between the two would miss those, so it begins the object again, also after a crash.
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

    /// Lets a job take a step, if they have waited for long.
    pub fn release_if_due(self) -> Option<Self> {
        if self.since.elapsed() < MAX_HOLD {
            return Some(self);
        }
        threads::hand_over(self.tasks);
        None
    }
}

impl Jobs {
    /// Waits for the step that is under way.
    pub fn hold(&self) -> JobsHeld<'_> {
        JobsHeld { jobs: self, tasks: self.tasks.lock(), since: Instant::now() }
    }
}
