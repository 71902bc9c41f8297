//! The end of a job: retrying the objects that it had to skip, and reporting the result.

use super::{Goal, Task};
use crate::array::Array;
use crate::error::{Error, Result, refuse};
use crate::format::superblock::{Cursor, Standing};
use crate::maintenance::apply_policy::end_policy_job;
use crate::maintenance::reshape::must_move_all;
use crate::maintenance::walk::Walk;
use crate::members::{EventKind, superseded};
use crate::status::{JobKind, Report};
use crate::types::{ObjectId, Size};
use std::sync::atomic::Ordering::Relaxed;

impl Task {
    /// Call this when the walk has ended. If a restripe had to skip objects, it starts a new walk over those and
    /// returns an error that says why. Otherwise it returns `None`.
    pub fn turn_back(&mut self, array: &Array) -> Option<Error> {
        let todo = self.left_over();
        let first =
            ObjectId(todo.first().filter(|_| matches!(self.goal, Goal::Restripe { .. }))?.start);
        let path = self.culprit(array, first);
        let cause = match array.members().away().iter().next() {
            Some(slot) => format!("{path:?} cannot be read without {slot}, which is away"),
            None => format!("members give I/O errors for {path:?}"),
        };
        let message = match self.refused.contains(&first.0) {
            true if self.unplaced.contains(&first) => self.lack_of_room(array, first).to_string(),
            true => format!(
                "in the new shape {path:?} is too large for a member's filesystem; all else has \
                 moved. Shorten or delete that file, or `vafs cancel`"
            ),
            false if must_move_all(array) => format!(
                "{cause}; all else has moved. Restore or delete that file and run `vafs resume`, \
                 or give up its unreadable parts with `vafs resume --give-up`"
            ),
            false => cause,
        };
        // The I/O errors may have been temporary, so these objects do not count as lost until they fail again.
        let unread = std::mem::take(&mut self.unread);
        self.lost.retain(|id| !unread.contains(&id.0));
        self.retried = unread.clone();
        self.walk =
            Walk::new(todo, Cursor { done_bytes: self.walk.done_bytes, ..Cursor::default() });
        self.refused.clear();
        (self.unplaced, self.setbacks) = Default::default();
        self.retries += u32::from(!unread.is_empty());
        Some(Error::Halted(message))
    }

    /// Records an event, and returns the error, for a restripe that has no space to move this object.
    pub(super) fn lack_of_room(&mut self, array: &Array, id: ObjectId) -> Error {
        let message = format!(
            "too few members have space for {:?} in the new shape. Delete that or other files or snapshots, \
             `vafs add` a disk, or `vafs cancel`",
            self.culprit(array, id)
        );
        array.members().history().note(
            EventKind::LowSpace,
            None,
            format!("the restripe has stopped: {message}"),
        );
        Error::Halted(message)
    }

    /// The path of an object that blocks the job. It is cached, because finding a path may read the whole tree.
    fn culprit(&mut self, array: &Array, id: ObjectId) -> String {
        self.culprit.take_if(|known| known.0 != id);
        self.culprit.get_or_insert_with(|| (id, array.paths().path_of(id))).1.clone()
    }

    /// Ends the policy job. Success records no event, because this job runs whenever files move between policies.
    fn finish_policy_job(
        mut self,
        array: &Array,
        marks: u64,
        is_full: bool,
        has_children_left: bool,
    ) -> Result<Report> {
        if let Some(ids) = self.left_over().first() {
            let path = array.paths().path_of(ObjectId(ids.start));
            let why = match self.refused.is_empty() {
                true => "members give I/O errors for it",
                false if is_full => "there is no room. Free some, or lower the policy",
                false => "it would be too large for a member's filesystem",
            };
            let message = format!("{path:?} does not have the redundancy of its policy yet: {why}");
            if is_full && array.policy_backlog().fail_job(marks) {
                array.members().history().note(EventKind::LowSpace, None, message.clone());
            }
            return Err(Error::Halted(message));
        }
        end_policy_job(array, marks, self.lost.is_empty() && !has_children_left)?;
        self.report.lost = if self.lost.is_empty() {
            Vec::new()
        } else {
            array.paths().name_damaged(&self.lost)?
        };
        Ok(Report { bytes: self.walk.done_bytes, ..self.report })
    }

    /// Ends the job: finds the paths of the lost files, records an event, and returns the report. Fails if the job had
    /// to leave work undone.
    pub fn finish(mut self, array: &Array) -> Result<Report> {
        if let Goal::ApplyPolicy { marks, ref is_full, has_children_left } = self.goal {
            let is_full = is_full.load(Relaxed);
            return self.finish_policy_job(array, marks, is_full, has_children_left);
        }
        array.policy_backlog().retry();
        let members = array.members();
        if let Some(ids) = self.refused.first().filter(|_| self.kind() == JobKind::Scrub) {
            let message = format!(
                "{:?} has bad blocks that a member would not let be repaired: it is full or has \
                 failed, or the subfile is locked. Put that right, and scrub again",
                array.paths().path_of(ObjectId(ids.start))
            );
            members.history().note(EventKind::Damage, None, message.clone());
            return Err(Error::Halted(message));
        }
        if let Some(ids) = self.refused.first() {
            refuse!(
                "a member refuses the subfile of inode {}, which is too large for it or locked; all \
                 else is up to date. Shorten or delete that file, or replace the member",
                ids.start
            );
        }
        if let Some(ids) = self.unread.first() {
            refuse!(
                "no member that is up to date can read {:?}, so the stale one stays stale for it; all else is up to \
         date. Restore or delete that file",
                array.paths().path_of(ObjectId(ids.start))
            );
        }
        let whole =
            members.attached() & members.superblock().slots(|it| it.standing == Standing::Ok);
        if let Goal::Rebuild { targets, .. } = &self.goal
            && let Some(slot) = targets.iter().map(|it| it.slot).find(|&slot| !whole.has(slot))
        {
            refuse!("{slot} failed or filled up before it was up to date; see `vafs status`");
        }
        // A job that can be resumed reports all known damage, including what it found before an interruption.
        if !matches!(self.goal, Goal::Scrub { is_saved: false, .. }) {
            self.lost = members.history().damaged_ids();
        }
        if !self.lost.is_empty() {
            self.report.lost = array.paths().name_damaged(&self.lost)?;
        }
        if self.is_growing {
            // The restripe that follows visits the same objects, and reports for both.
            return Ok(Report {
                lost: self.report.lost,
                strays: self.report.strays,
                ..Report::default()
            });
        }
        self.report.bytes = self.walk.done_bytes;
        let Report { objects, bytes, repaired, lost, .. } = &self.report;
        // Only a scrub reports repairs. What a rebuild writes was missing, not corrupt.
        let repairs = if self.kind() == JobKind::Scrub {
            format!(", {repaired} repairs")
        } else {
            String::new()
        };
        let message = format!(
            "{} done: {objects} objects, {}{repairs}, {} files lost",
            self.kind(),
            Size(*bytes),
            lost.len()
        );
        if !matches!(self.goal, Goal::Scrub { is_dry_run: true, .. }) {
            members.history().note(EventKind::Completion, None, message);
        }
        if !superseded(members).is_empty() && members.writable().is_ok() {
            array.committer().lock().writer().release_predecessors()?;
        }
        Ok(self.report)
    }
}
