//! The guard under which an object is read and changed.

use super::Objects;
use super::state::{Inner, Knowledge, ObjectState};
use crate::error::{Error, Result};
use crate::format::annex::Role;
use crate::format::header::{XattrMap, Xattrs};
use crate::format::storage_class::StorageClass;
use crate::format::usage::Usage;
use crate::space::Need;
use crate::stripe::{Borrower, Contents, OnBadBlock, Subfiles};
use crate::types::{Attr, ObjectId};
use std::ops::{Deref, DerefMut};
use threads::ArcMutexGuard;

/// A locked object. Dropping the guard accounts for the object's changes in memory use, free space and quota.
pub struct Locked<'a> {
    pub(super) objects: &'a Objects,
    pub(super) guard: ArcMutexGuard<ObjectState>,
}

impl Deref for Locked<'_> {
    type Target = ObjectState;
    fn deref(&self) -> &ObjectState {
        &self.guard
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut ObjectState {
        &mut self.guard
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let objects = self.objects;
        self.expect_freed();
        if self.batch.is_some() {
            let charge = self.charge();
            self.charges.post(&objects.quotas, charge);
        }
        let mut weight = 0;
        if let Some(inner) = &mut self.guard.inner {
            objects.costs.add_cost(inner.contents.take_cost());
            weight = inner.slim(objects.members.options().cache_bytes as usize / 16);
        }
        if let Some(heavy_bytes) = objects.cache.reweigh(&mut self.guard, weight) {
            objects.stripes.lend(Borrower::HeavyObjects, heavy_bytes as u64);
        }
    }
}

impl Locked<'_> {
    /// A change outside a transaction would never be committed.
    #[track_caller]
    pub(super) fn assert_in_transaction(&self) {
        _ = self
            .objects
            .members
            .check_invariant(self.batch.is_some(), "an object changes outside a transaction");
    }

    pub fn attr_mut(&mut self) -> &mut Attr {
        self.assert_in_transaction();
        &mut self.record.attr
    }

    pub fn contents(&mut self) -> Result<(&mut Contents, Subfiles<'_>)> {
        let (inner, subfiles) = self.guard.parts(&self.objects.stripes, OnBadBlock::Repair)?;
        Ok((&mut inner.contents, subfiles))
    }

    pub fn bytes(&mut self) -> Result<Vec<u8>> {
        self.guard.read_all(&self.objects.stripes, OnBadBlock::Repair)
    }

    /// Adds to the end of an object's contents.
    pub fn append(&mut self, bytes: &[u8], need: Need) -> Result<()> {
        let start = self.attr().size_bytes;
        let end = start + bytes.len() as u64;
        let (contents, subfiles) = self.contents()?;
        contents.prepare(subfiles, start..end, need)?;
        contents.write(start, bytes);
        self.attr_mut().size_bytes = end;
        Ok(())
    }

    /// Reports how much space the changes made under this lock will free, so that `df` can show it before the commit.
    fn expect_freed(&mut self) {
        let Some(commit) = self.batch else { return };
        let is_gone = self.knowledge == Knowledge::Gone;
        let usage =
            if is_gone { Usage::default() } else { Usage::of(&self.attr()) + self.kept_usage() };
        let before = std::mem::replace(&mut self.last_usage, usage);
        if usage.bytes() < before.bytes() {
            let members = &self.objects.members;
            let room = |usage: Usage| usage.data_bytes(members.staying().len(), members.parity());
            self.objects
                .stripes
                .space()
                .expect_freed(commit, room(before).saturating_sub(room(usage)));
        }
    }

    /// Resets the object to empty contents and no xattrs, even if its header is lost. `changed` is the commit to record
    /// in the header as the object's last change.
    pub fn start_afresh(&mut self, changed: u64, role: Role, class: StorageClass) {
        self.assert_in_transaction();
        let subfiles = self.objects.stripes.subfiles(self.id(), &self.link, OnBadBlock::Repair);
        let mut contents =
            Contents::new(subfiles, self.record.attr.kind, (role, class), self.is_born);
        contents.set_changed(changed);
        self.volume = Some(class.volume);
        let birth = self.is_born.then_some(self.record.attr.ctime);
        self.inner = Some(Inner::new(contents, None, Xattrs::Inline(XattrMap::new()), birth));
        self.knowledge = Knowledge::Confirmed;
        self.record.has_xattrs = false;
        self.is_essential = true;
        self.objects.members.history().clear_damage(self.id());
    }

    /// Moves the object to another volume. The object must have no versions.
    pub fn set_volume(&mut self, volume: ObjectId) {
        self.assert_in_transaction();
        self.volume = Some(volume);
        if let Some(inner) = &mut self.inner {
            inner.contents.set_class(StorageClass { volume, ..inner.contents.class() });
        }
    }

    /// Deletes the object. It must be part of a transaction.
    pub fn destroy(&mut self) {
        self.assert_in_transaction();
        self.knowledge = Knowledge::Gone;
    }

    /// Keeps an object that has neither a name nor a hold, for the snapshots that show it.
    pub fn retire(&mut self) {
        self.assert_in_transaction();
        self.record.is_retired = true;
    }

    /// Takes a retired object back into use.
    pub fn revive(&mut self) {
        self.assert_in_transaction();
        self.record.is_retired = false;
    }

    /// Points the root directory to the object that holds the catalog.
    pub fn set_catalog_id(&mut self, id: ObjectId) -> Result<()> {
        self.assert_in_transaction();
        self.inner.as_mut().ok_or(Error::Lost(ObjectId::ROOT.into()))?.catalog = Some(id);
        Ok(())
    }

    /// Changes what the object is for, if its header is loaded.
    pub fn set_role(&mut self, role: Role) {
        self.assert_in_transaction();
        if let Some(inner) = &mut self.inner {
            inner.contents.set_role(role);
        }
    }
}
