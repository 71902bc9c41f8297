//! Takes an object through a batch: the object joins the batch, is changed, and is sealed.

use super::Objects;
use super::locked::Locked;
use super::state::{Knowledge, Object, ObjectState};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::annex::Annex;
use crate::format::change::{Change, HeaderFact};
use crate::format::header::{Header, MAX_HEADER_BYTES};
use crate::format::usage::Usage;
use crate::space::Need;
use crate::stripe::{Cost, OnBadBlock};
use threads::ArcMutexGuard;

/// The memory and log space that a changed object takes until the checkpoint, besides its header.
const OBJECT_COST: Cost = Cost { memory_bytes: 1024, log_bytes: 64 };

impl Locked<'_> {
    /// Returns a handle that keeps the object in memory, and through which it can be locked again.
    pub fn handle(&self) -> Object {
        ArcMutexGuard::mutex(&self.guard).clone()
    }

    /// Makes the object part of a batch, after sealing the changes that it has in an earlier one. Returns what it
    /// adds to the batch's cost, or `None` if it is in that batch already.
    pub fn join_batch(&mut self, commit: u64) -> Result<Option<Cost>> {
        if self.batch == Some(commit) {
            return Ok(None);
        }
        self.guard.seal(self.objects)?;
        self.batch = Some(commit);
        self.usage = if self.is_born { Usage::default() } else { Usage::of(&self.record.attr) };
        self.last_usage = self.usage + self.kept_usage();
        self.open_charges();
        // The object cannot leave memory until it is sealed.
        let pinned_bytes = u64::from(self.weight_bytes).min(MAX_HEADER_BYTES as u64);
        Ok(Some(Cost { memory_bytes: OBJECT_COST.memory_bytes + pinned_bytes, ..OBJECT_COST }))
    }

    /// Moves the object's changes from the batch `from` to the batch `to`. Returns false if it has none there.
    pub fn change_batch(&mut self, from: u64, to: u64) -> bool {
        let has_changes = self.batch == Some(from);
        if has_changes {
            self.batch = Some(to);
        }
        has_changes
    }

    /// Notes that the object's changes in its batch are more than plain writes, so no side entry may leave them out.
    pub fn tie_to_batch(&mut self) {
        self.is_tied = true;
    }

    /// Marks the header as changed, so that the next seal writes the header and not just the record.
    pub fn change_header(&mut self) -> Result<()> {
        if let Some(inner) = self.inner.as_ref().filter(|_| !self.is_essential) {
            self.objects.costs.add_cost(inner.contents.header_cost());
            // Any change may make the header longer, or the member's map of the subfile.
            self.objects.stripes.space().promise_on(
                inner.contents.homes(),
                BLOCK,
                0,
                Need::Relief.into(),
            )?;
            self.is_essential = true;
        }
        Ok(())
    }

    /// Seals the object's changes if they belong to this batch. A later transaction may have done so already.
    pub fn seal_batch(&mut self, commit: u64) -> Result<()> {
        if self.batch == Some(commit) { self.guard.seal(self.objects) } else { Ok(()) }
    }
}

impl ObjectState {
    /// Hands the object's changes to the journal. On an error nothing has changed.
    fn seal(&mut self, objects: &Objects) -> Result<()> {
        let Some(commit) = self.batch else { return Ok(()) };
        objects.members.check_invariant(
            self.knowledge != Knowledge::Nothing,
            "an object is sealed that was never loaded",
        )?;
        let stripes = &*objects.stripes;
        let id = self.id();
        let mut change =
            Change { born: self.is_born, is_plain_write: !self.is_tied, ..Change::default() };
        let subfiles = stripes.subfiles(id, &self.link, OnBadBlock::Repair);
        if let Some(inner) = &mut self.inner {
            if self.is_essential && self.knowledge != Knowledge::Gone {
                let (body, annex) = inner.contents.seal(subfiles, &mut change, commit)?;
                self.record.attr.used_blocks = inner.contents.used_blocks();
                self.record.commit = commit;
                self.record.homes = inner.contents.homes();
                let header = Header {
                    record: self.record,
                    place: inner.place.clone(),
                    xattrs: inner.xattrs.clone(),
                    body,
                    birth: inner.birth,
                    annex: Annex {
                        catalog: inner.catalog,
                        has_own_policy: inner.has_own_policy,
                        ..annex
                    },
                };
                change.header = Some(HeaderFact {
                    bytes: header.encode(objects.members.summer()).into(),
                    end_row: header.end_row(),
                });
            } else if let Some(striped) =
                inner.contents.striped().filter(|_| self.knowledge != Knowledge::Gone)
            {
                striped.flush_spaces(&mut change);
            }
            change.names = std::mem::take(&mut inner.names);
        }
        let charge = self.charge();
        change.charged = self.charges.seal(&objects.quotas, charge);
        let kept = self.kept_usage();
        let counted = self.inner.as_mut().map(|inner| std::mem::replace(&mut inner.counted, kept));
        match self.knowledge {
            Knowledge::Gone => self.inner = None,
            _ => change.record = Some(self.record),
        }
        change.added = change.record.map(|record| Usage::of(&record.attr)).unwrap_or_default()
            - self.usage
            + kept
            - counted.unwrap_or_default();
        stripes.journal().seal(id, change);
        self.batch = None;
        self.is_essential = false;
        self.is_tied = false;
        self.is_born = false;
        Ok(())
    }
}
