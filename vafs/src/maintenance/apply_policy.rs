//! What the policy job does with each object whose policy is pending. It passes the policy on to a directory's entries
//! and to the object that holds large xattrs. It also moves the header and the segments, as a restripe does.
//!
//! An entry that gets the policy may become pending itself. The next walk visits it.

use super::restripe::{Restriper, move_header};
use super::walk::{Head, Visitor, tolerate};
use crate::array::Array;
use crate::block::BLOCK;
use crate::commit::Touch;
use crate::error::{Error, Result};
use crate::objects::Depth;
use crate::space::Need;
use crate::stripe::{Outcome, SegmentKey};
use crate::types::{Kind, ObjectId};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub struct PolicyVisitor<'a> {
    array: &'a Array,
    restriper: Restriper<'a>,
    is_full: &'a AtomicBool,
}

impl<'a> PolicyVisitor<'a> {
    pub fn new(array: &'a Array, mut restriper: Restriper<'a>, is_full: &'a AtomicBool) -> Self {
        restriper.is_full = Some(is_full);
        Self { array, restriper, is_full }
    }

    /// Turns `ENOSPC` into an outcome that leaves the object for later, and returns any other error. An object that
    /// lacks space must not stop the job, because later objects may free some.
    fn refusal(&self, error: Error) -> Result<Outcome> {
        if !error.is(Errno::NOSPC) {
            return Err(error);
        }
        self.is_full.store(true, Relaxed);
        Ok(Outcome { is_refused: true, ..Outcome::default() })
    }

    fn apply_to_head(&self, id: ObjectId, head: &mut Head) -> Result<()> {
        let array = self.array;
        if !begin_applying(array, id)? {
            return Ok(());
        }
        head.is_readable = true;
        head.outcome.bytes = BLOCK;
        let mut object = array.lock(id, Depth::Confirmed)?;
        let (kind, (contents, subfiles)) = (object.attr().kind, object.contents()?);
        let has_right_homes = contents.has_right_homes(subfiles);
        drop(object);
        if kind == Kind::Directory {
            self.hand_down(id, head)?;
        }
        tolerate(array, hand_policy_to_spill(array, id), &mut head.outcome)?;
        if has_right_homes { Ok(()) } else { move_header(array, id).map(drop) }
    }

    fn hand_down(&self, dir: ObjectId, head: &mut Head) -> Result<()> {
        let array = self.array;
        for children in array.paths().children(dir.into()) {
            let mut children = children?;
            children.retain(|child| child.id != dir);
            array
                .objects()
                .prefetch_headers(&children.iter().map(|it| it.id).collect::<Vec<_>>(), |_| true);
            for child in children {
                array.closing().check()?;
                let handed_down = hand_down_policy(array, dir, child.name.as_bytes(), child.id);
                // Use a separate outcome, so that damage to a child is not blamed on the directory.
                let mut outcome = Outcome::default();
                let has_changed = tolerate(array, handed_down, &mut outcome)? == Some(true);
                head.has_children_left |= outcome.is_lost;
                let is_done =
                    has_changed && !array.objects().lock_only(child.id).record().is_policy_pending;
                head.children_done += u64::from(is_done);
            }
        }
        Ok(())
    }
}

impl Visitor for PolicyVisitor<'_> {
    fn expect_heads(&self, ids: &[ObjectId]) {
        self.array.objects().prefetch_headers(ids, |_| true);
    }

    fn head(&self, id: ObjectId) -> Result<Head> {
        let mut head = Head::default();
        let result = self.apply_to_head(id, &mut head);
        if let Err(error) = tolerate(self.array, result, &mut head.outcome) {
            head.outcome += self.refusal(error)?;
        }
        Ok(head)
    }

    fn expect_segment(&self, id: ObjectId, key: SegmentKey) {
        self.restriper.expect_segment(id, key);
    }

    fn segment(
        &self,
        id: ObjectId,
        previous: Option<SegmentKey>,
        key: SegmentKey,
    ) -> Result<Outcome> {
        self.restriper.segment(id, previous, key).or_else(|error| self.refusal(error))
    }
}

/// Passes a directory's policy on to the object `id`, if `name` still leads to it and it inherits its policy. Returns
/// whether the object changed.
pub fn hand_down_policy(array: &Array, dir: ObjectId, name: &[u8], id: ObjectId) -> Result<bool> {
    array.change(Need::Names, || {
        let [mut lower, mut higher] =
            [dir.min(id), dir.max(id)].map(|id| array.objects().lock_only(id));
        lower.deepen(Depth::Confirmed).and_then(|()| higher.deepen(Depth::Confirmed))?;
        let (dir, object) =
            if dir < id { (&mut lower, &mut higher) } else { (&mut higher, &mut lower) };
        let is_due = object.policy_under(dir.policy()).is_some()
            && dir.find(name)?.is_some_and(|found| found.0 == id);
        if is_due {
            let _transaction = array.begin(&mut [&mut *object], Touch::Storage)?;
            object.follow_policy(dir.policy());
        }
        Ok(is_due)
    })
}

/// Passes an object's policy on to its *spill*, the separate object that holds its large xattrs.
fn hand_policy_to_spill(array: &Array, id: ObjectId) -> Result<()> {
    array.change(Need::Names, || {
        let object = array.lock(id, Depth::Confirmed)?;
        let spill = object.spill(Depth::Confirmed)?;
        if let Some(mut spill) = spill.filter(|it| it.policy_under(object.policy()).is_some()) {
            let _transaction = array.begin(&mut [&mut spill], Touch::Storage)?;
            spill.follow_policy(object.policy());
        }
        Ok(())
    })
}

/// Marks an object's policy as pending, so that the policy job visits it and, for a directory, its entries.
pub fn mark_policy_pending(array: &Array, id: ObjectId) -> Result<()> {
    array.change(Need::Relief, || {
        let mut object = array.lock(id, Depth::Confirmed)?;
        let _transaction = array.begin(&mut [&mut object], Touch::Storage)?;
        object.mark_policy_pending();
        Ok(())
    })
}

/// Returns whether an object's policy is pending. If so, notes in the backlog that the job has begun the object.
fn begin_applying(array: &Array, id: ObjectId) -> Result<bool> {
    let object = array.lock(id, Depth::Confirmed)?;
    if object.record().is_policy_pending {
        array.policy_backlog().begin_object(id);
    }
    Ok(object.record().is_policy_pending)
}

/// Clears an object's pending mark, unless its policy has changed again since `begin_applying`.
pub fn end_applying(array: &Array, id: ObjectId) -> Result<()> {
    array.change(Need::Relief, || {
        let mut object = array.lock(id, Depth::Confirmed)?;
        if array.policy_backlog().end_object(id) {
            let _transaction = array.begin(&mut [&mut object], Touch::Storage)?;
            object.clear_policy_pending();
        }
        Ok(())
    })
}

/// Returns a set of ids that includes every object whose policy is pending, and the backlog's current count of marks,
/// which is for `end_policy_job`.
pub fn begin_policy_job(array: &Array) -> Result<(RangeSet<u64>, u64)> {
    let marks = array.policy_backlog().marks();
    let mut commits = array.committer().lock();
    // Sync first, because the walk only finds objects that a checkpoint has put on a shelf.
    commits.sync().map(|()| (commits.log().policy_pending().clone(), marks))
}

/// Call this when the policy job has done all it can. `is_complete` is false if damage kept it from some objects, which
/// the next policy job visits again.
pub fn end_policy_job(array: &Array, marks: u64, is_complete: bool) -> Result<()> {
    let mut commits = array.committer().lock();
    commits.sync()?;
    // No policy is pending now. Any ids that the log still lists were only included when the superblock merged ranges
    // to keep their number small.
    if array.policy_backlog().end_job(marks, is_complete) {
        commits.log_mut().forget_policy_pending();
    }
    Ok(())
}
