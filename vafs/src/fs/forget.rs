//! Drops holds, and ends an object that has neither a name nor a hold.

use super::Fs;
use crate::space::Need;
use crate::types::{Id, ObjectId};

impl Fs {
    /// Drops holds on an object.
    pub fn forget(&self, id: Id, count: u64) {
        if let Some(orphan) = self.drop_holds(id, count) {
            self.reap(orphan);
        }
    }

    /// Takes over the holds of the same array as it was open before.
    pub(crate) fn inherit_holds(&self, closed: &Self) {
        self.array.holds().take_over(closed.array.holds());
    }

    pub(crate) fn is_held(&self, id: Id) -> bool {
        self.array.holds().has(id)
    }

    pub(crate) fn held(&self) -> Vec<Id> {
        self.array.holds().all()
    }

    /// The part of `forget` that never waits. Returns the object if it must now be reaped.
    pub(crate) fn drop_holds(&self, id: Id, count: u64) -> Option<ObjectId> {
        self.array.holds().release(id, count)
    }

    /// If this fails, the object stays among the orphans until the array is next opened.
    pub(crate) fn reap(&self, id: ObjectId) {
        _ = self.array.change(Need::Relief, || self.array.reap(id));
        self.array.holds().clear_orphan(id);
    }
}
