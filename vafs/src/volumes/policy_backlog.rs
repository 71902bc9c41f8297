//! Tracks whether any object has yet to follow its policy, and how far the job is that sees to that.
//!
//! An object takes a new policy in its header at once. If it has segments or entries, its record then says that the
//! policy is *pending*, until a job has moved the segments and handed the policy on to the entries.

use crate::types::ObjectId;
use std::collections::BTreeSet;
use threads::Mutex;

pub struct PolicyBacklog(Mutex<Marks>);

#[derive(Default)]
struct Marks {
    /// Rises with each object that becomes unaligned.
    made: u64,
    /// What that was when the last job began that has ended well.
    met: u64,
    /// The same for the last that had no room.
    failed: u64,
    /// Damage has kept the last from some objects.
    is_incomplete: bool,
    /// Those that a job is at, and whose policy has not changed since it came to them.
    begun: BTreeSet<ObjectId>,
}

impl PolicyBacklog {
    pub fn new(has_pending: bool) -> Self {
        Self(Mutex::new(Marks { made: has_pending.into(), ..Marks::default() }))
    }

    /// Notes that an object's policy has become pending. A job that is at this object has to come back to it.
    pub fn mark(&self, id: ObjectId) {
        let mut marks = self.0.lock();
        marks.made += 1;
        marks.begun.remove(&id);
    }

    /// How many marks have been made. A job passes the number from its start to `end_job` or `fail_job`.
    pub fn marks(&self) -> u64 {
        self.0.lock().made
    }

    pub fn has_work(&self) -> bool {
        let marks = self.0.lock();
        marks.made != marks.met
    }

    /// Whether damage kept the last job from some objects.
    pub fn is_incomplete(&self) -> bool {
        self.0.lock().is_incomplete
    }

    /// Has a job try those objects again, after a rebuild or a scrub may have repaired them.
    pub fn retry(&self) {
        let mut marks = self.0.lock();
        marks.made += u64::from(marks.is_incomplete);
    }

    pub fn begin_object(&self, id: ObjectId) {
        self.0.lock().begun.insert(id);
    }

    /// Returns whether the object's policy has stayed the same since `begin_object`.
    pub fn end_object(&self, id: ObjectId) -> bool {
        self.0.lock().begun.remove(&id)
    }

    /// Notes that a job ran out of space. Returns false if the last one that did had the same work to do.
    pub fn fail_job(&self, marks: u64) -> bool {
        std::mem::replace(&mut self.0.lock().failed, marks) != marks
    }

    /// Notes that a job has done all it can. Returns whether no object is pending any more.
    pub fn end_job(&self, marks_at_start: u64, is_complete: bool) -> bool {
        let mut marks = self.0.lock();
        (marks.met, marks.is_incomplete) = (marks_at_start, !is_complete);
        marks.begun.clear();
        is_complete && marks.made == marks_at_start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_that_changes_during_a_job_is_left_for_the_next() {
        let (backlog, id) = (PolicyBacklog::new(true), ObjectId(5));
        let marks = backlog.marks();
        backlog.begin_object(id);
        backlog.mark(id);
        assert!(!backlog.end_object(id) && !backlog.end_job(marks, true) && backlog.has_work());
        backlog.begin_object(id);
        assert!(
            backlog.end_object(id) && backlog.end_job(backlog.marks(), true) && !backlog.has_work()
        );
    }

    #[test]
    fn what_damage_kept_from_its_policy_waits_for_a_retry() {
        let backlog = PolicyBacklog::new(true);
        assert!(!backlog.end_job(backlog.marks(), false) && !backlog.has_work());
        backlog.retry();
        assert!(backlog.has_work());
    }
}
