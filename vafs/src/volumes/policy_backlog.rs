//! Tracks whether any object's policy is pending, and the progress of the job that applies policies.
//!
//! A new policy is stored in an object's header at once. If the object has segments or directory entries, its record
//! then says that the policy is *pending*, until a job has moved the segments and passed the policy on to the entries.

use crate::types::ObjectId;
use std::collections::BTreeSet;
use threads::Mutex;

pub struct PolicyBacklog(Mutex<Marks>);

#[derive(Default)]
struct Marks {
    /// Incremented each time an object's policy becomes pending.
    made: u64,
    /// The value that `made` had at the start of the last job that ran to its end.
    met: u64,
    /// The value that `made` had at the start of the last job that ran out of space.
    failed: u64,
    /// Whether damage kept the last job from applying the policy to some objects.
    is_incomplete: bool,
    /// The objects that a job is working on, and whose policy has not changed since the job began on them.
    begun: BTreeSet<ObjectId>,
}

impl PolicyBacklog {
    pub fn new(has_pending: bool) -> Self {
        Self(Mutex::new(Marks { made: has_pending.into(), ..Marks::default() }))
    }

    /// Notes that an object's policy has become pending. A job that is working on this object has to visit it again.
    pub fn mark(&self, id: ObjectId) {
        let mut marks = self.0.lock();
        marks.made += 1;
        marks.begun.remove(&id);
    }

    /// How many marks have been made. A job reads this when it starts, and passes the number to `end_job` or
    /// `fail_job`.
    pub fn marks(&self) -> u64 {
        self.0.lock().made
    }

    pub fn has_work(&self) -> bool {
        let marks = self.0.lock();
        marks.made != marks.met
    }

    /// Whether damage kept the last job from applying the policy to some objects.
    pub fn is_incomplete(&self) -> bool {
        self.0.lock().is_incomplete
    }

    /// Makes a job run again if the last job was incomplete. Call this after a rebuild or a scrub, which may have
    /// repaired the damaged objects.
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

    /// Notes that a job ran out of space. Returns false if this is a repeat: the last job that ran out of space started
    /// with the same `marks`.
    pub fn fail_job(&self, marks: u64) -> bool {
        std::mem::replace(&mut self.0.lock().failed, marks) != marks
    }

    /// Notes that a job has done all it can. Returns true if no object's policy is pending any more.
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
