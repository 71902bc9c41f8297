//! Hands a directory's policy down to what it names.
//!
//! An object takes a new policy in its header at once. Unless that is all there is to it, its record
//! then says that it is *unaligned*, until a job has moved its segments and handed the policy on.

use super::{Array, Depth, Locked, Touch};
use crate::error::Result;
use crate::format::header::Xattrs;
use crate::members::space::Need;
use crate::types::{Id, Kind, Policy};
use rangemap::RangeSet;
use std::collections::BTreeSet;
use threads::Mutex;

#[derive(Default)]
pub struct Alignment(Mutex<Marks>);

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
    begun: BTreeSet<Id>,
}

impl Locked<'_> {
    pub fn policy(&self) -> Policy {
        self.terms().unwrap_or_default().policy
    }

    pub fn has_header(&self) -> bool {
        self.inner.is_some()
    }

    pub fn has_own_policy(&self) -> bool {
        self.inner.as_ref().is_some_and(|inner| inner.has_own_policy)
    }

    /// The policy that it has to take in a directory with this one, if that is another.
    pub fn policy_under(&self, above: Policy) -> Option<Policy> {
        self.inner.as_ref().filter(|inner| !inner.has_own_policy)?;
        // Nothing leads to its other names, which may be under a stronger one.
        let has_others = self.attr().kind != Kind::Directory && self.attr().links > 1;
        let policy = if has_others { above.max(self.policy()) } else { above };
        Some(policy).filter(|&policy| policy != self.policy())
    }

    /// Follows a new name in a directory with this policy. Like the next, it is part of a transaction
    /// that changes more than the record.
    pub fn follow_policy(&mut self, above: Policy) {
        if let Some(policy) = self.policy_under(above) {
            self.take_policy(policy);
        }
    }

    fn take_policy(&mut self, policy: Policy) {
        let has_spill =
            self.inner.as_ref().is_some_and(|it| matches!(it.xattrs, Xattrs::Spilled(_)));
        let Ok((contents, subfiles)) = self.contents() else { return };
        contents.terms.policy = policy;
        let is_all_in_header =
            !contents.is_mirrored() && !has_spill && contents.striped().is_none();
        if !(is_all_in_header && contents.rehome(subfiles, Need::Data).is_ok()) {
            self.mark_unaligned();
        }
    }

    /// Gives a directory a policy of its own, or else that of the one above.
    pub fn set_own_policy(&mut self, policy: Policy, above: Policy) {
        if let Some(inner) = &mut self.inner {
            inner.has_own_policy = policy != Policy::Inherit;
        }
        self.take_policy(if policy == Policy::Inherit { above } else { policy });
    }

    pub fn mark_unaligned(&mut self) {
        self.record.is_unaligned = true;
        let mut marks = self.array.alignment.0.lock();
        marks.made += 1;
        marks.begun.remove(&self.id());
    }
}

impl Array {
    /// Has what a name leads to follow its directory. Returns whether that took a change.
    pub fn align_name(&self, dir: Id, name: &[u8], id: Id) -> Result<bool> {
        self.change(Need::Names, || {
            let [mut lower, mut higher] = [dir.min(id), dir.max(id)].map(|id| self.lock_only(id));
            lower.deepen(Depth::Confirmed).and_then(|()| higher.deepen(Depth::Confirmed))?;
            let (dir, object) =
                if dir < id { (&mut lower, &mut higher) } else { (&mut higher, &mut lower) };
            let is_due = object.policy_under(dir.policy()).is_some()
                && dir.find(name)?.is_some_and(|found| found.0 == id);
            if is_due {
                let _transaction = self.begin(&mut [&mut *object], Touch::Storage)?;
                object.follow_policy(dir.policy());
            }
            Ok(is_due)
        })
    }

    /// The same for the object that holds another's xattrs.
    pub fn align_spill(&self, id: Id) -> Result<()> {
        self.change(Need::Names, || {
            let object = self.lock(id, Depth::Confirmed)?;
            let spill = object.spill(Depth::Confirmed)?;
            if let Some(mut spill) = spill.filter(|it| it.policy_under(object.policy()).is_some()) {
                let _transaction = self.begin(&mut [&mut spill], Touch::Storage)?;
                spill.follow_policy(object.policy());
            }
            Ok(())
        })
    }

    pub(super) fn note_unaligned(&self, ids: &RangeSet<u64>) {
        self.alignment.0.lock().made += u64::from(!ids.is_empty());
    }

    pub fn has_damage_kept_unaligned(&self) -> bool {
        self.alignment.0.lock().is_incomplete
    }

    /// Follows a job that may have repaired that.
    pub fn retry_alignment(&self) {
        let mut marks = self.alignment.0.lock();
        marks.made += u64::from(marks.is_incomplete);
    }

    /// Has a job look at an object, or at what a directory names.
    pub fn mark_unaligned(&self, id: Id) -> Result<()> {
        self.change(Need::Relief, || {
            let mut object = self.lock(id, Depth::Confirmed)?;
            let _transaction = self.begin(&mut [&mut object], Touch::Storage)?;
            object.mark_unaligned();
            Ok(())
        })
    }

    pub fn has_unaligned(&self) -> bool {
        let marks = self.alignment.0.lock();
        marks.made != marks.met
    }

    /// Covers the objects that a job has to visit. The number is for `end_alignment`.
    pub fn begin_alignment(&self) -> Result<(RangeSet<u64>, u64)> {
        let made = self.alignment.0.lock().made;
        let mut log = self.log.lock();
        // They must be on a shelf for the walk to find them.
        self.sync_locked(&mut log).map(|()| (log.unaligned.clone(), made))
    }

    /// Returns whether an object is unaligned, and if so notes that a job has come to it.
    pub fn begin_aligning(&self, id: Id) -> Result<bool> {
        let object = self.lock(id, Depth::Confirmed)?;
        self.alignment.0.lock().begun.extend(object.record.is_unaligned.then_some(id));
        Ok(object.record.is_unaligned)
    }

    /// Says that an object is aligned, unless its policy has changed again.
    pub fn end_aligning(&self, id: Id) -> Result<()> {
        self.change(Need::Relief, || {
            let mut object = self.lock(id, Depth::Confirmed)?;
            if self.alignment.0.lock().begun.remove(&id) {
                let _transaction = self.begin(&mut [&mut object], Touch::Storage)?;
                object.record.is_unaligned = false;
            }
            Ok(())
        })
    }

    /// Follows a job that had no room. Returns whether the last had other work to do.
    pub fn fail_alignment(&self, made: u64) -> bool {
        std::mem::replace(&mut self.alignment.0.lock().failed, made) != made
    }

    /// Follows a job that has done all it can. Unless it `is_complete`, damage has kept some objects
    /// unaligned, which the next one visits again.
    pub fn end_alignment(&self, made: u64, is_complete: bool) -> Result<()> {
        let mut log = self.log.lock();
        self.sync_locked(&mut log)?;
        let mut marks = self.alignment.0.lock();
        // What is left are ids that the superblock took in to save room.
        if is_complete && marks.made == made {
            log.unaligned.clear();
        }
        (marks.met, marks.is_incomplete) = (made, !is_complete);
        marks.begun.clear();
        Ok(())
    }
}
