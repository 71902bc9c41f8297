//! Drops holds, and *reaps* (deletes for good) an object that has neither a name nor a hold.

use super::Fs;
use crate::space::Need;
use crate::types::{Id, ObjectId};

impl Fs {
    /// Drops `count` holds on an object. If that leaves it with no hold and no name, the object is deleted.
    pub fn forget(&self, id: Id, count: u64) {
        if let Some(orphan) = self.drop_holds(id, count) {
            self.reap(orphan);
        }
    }

    /// Takes over the holds from `closed`, an earlier open of the same array. The kernel keeps its inodes across a
    /// remount.
    pub(crate) fn inherit_holds(&self, closed: &Self) {
        self.array.holds().take_over(closed.array.holds());
    }

    pub(crate) fn is_held(&self, id: Id) -> bool {
        self.array.holds().has(id)
    }

    pub(crate) fn held(&self) -> Vec<Id> {
        self.array.holds().all()
    }

    /// The part of `forget` that never blocks. Returns the object if the caller must now pass it to `reap`.
    pub(crate) fn drop_holds(&self, id: Id, count: u64) -> Option<ObjectId> {
        self.array.holds().release(id, count)
    }

    /// Deletes an object that has neither a name nor a hold. If that fails, the object stays on the members as an
    /// orphan until the array is next opened.
    pub(crate) fn reap(&self, id: ObjectId) {
        _ = self.array.change(Need::Relief, || self.array.reap(id));
        self.array.holds().clear_orphan(id);
    }
}
