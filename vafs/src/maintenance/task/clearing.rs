//! The *clearing*, with which a full scrub ends.
//!
//! When a bad sector hides a subfile, the member uses a *substitute* file in its place, which the scrub fills. If the
//! scrub has found every file intact, all the hidden data exists elsewhere. The hidden files can then be discarded, and
//! the substitutes can take the place of the originals.

use crate::array::Array;
use crate::error::Result;
use crate::maintenance::store_audits::{Remedy, StoreAudits};
use crate::members::{Disk, Members};
use crate::types::{ObjectId, Slots};
use rangemap::RangeSet;
use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

/// Tracks the substitutes of one member. A member that drops out and returns has missed some visits. It also has a new
/// `Disk`, so this tally no longer applies to it.
struct SubstituteTally {
    disk: Weak<Disk>,
    /// The substitutes that existed before their object's visit began. One created later has missed part of the visit.
    present: BTreeSet<ObjectId>,
    /// The substitutes that are known to be complete.
    filled: BTreeSet<ObjectId>,
}

pub struct Clearing {
    tallies: Vec<SubstituteTally>,
    /// The members that have been given an audit that discards their hidden files.
    audited: Option<Slots>,
}

fn has_all(members: &Members) -> bool {
    members.down() == 0 && !members.history().has_damage()
}

impl Clearing {
    /// `begun` is the object, if any, in the middle of which the scrub resumes. Its substitutes cannot count as filled
    /// by that partial visit.
    pub fn new(members: &Members, begun: Option<ObjectId>) -> Self {
        let tally = |disk: Arc<Disk>| SubstituteTally {
            disk: Arc::downgrade(&disk),
            present: disk.substitutes().ids().into_iter().filter(|&id| Some(id) != begun).collect(),
            filled: disk.substitutes().filled(),
        };
        Self {
            tallies: members.disks().among(members.admitted()).map(tally).collect(),
            audited: None,
        }
    }

    /// Call this after a visit has left an object intact on every member, so that its substitutes count as filled.
    pub fn note_whole(&mut self, id: ObjectId) {
        for it in &mut self.tallies {
            it.filled.extend(it.present.get(&id));
        }
    }

    /// Returns the objects whose substitutes are still not filled, except those in `lost`. The caller must visit each
    /// again from its start.
    pub fn unfilled(&mut self, lost: &BTreeSet<ObjectId>) -> RangeSet<u64> {
        let mut todo = RangeSet::new();
        for it in &mut self.tallies {
            it.present.extend(it.disk.upgrade().iter().flat_map(|disk| disk.substitutes().ids()));
            let ids = it.present.difference(&it.filled).filter(|id| !lost.contains(id));
            todo.extend(ids.map(|id| id.0..id.0 + 1));
        }
        todo
    }

    /// Returns the audits that discard hidden files, which must run before `finish`. Returns `None` if they were handed
    /// out before, if nothing is hidden, or if a member is down or a file is damaged.
    pub fn audits(&mut self, members: &Members) -> Option<StoreAudits> {
        let disks =
            members.disks().among(members.admitted()).filter(|disk| disk.has_hidden_files());
        let slots: Slots = disks.map(|disk| disk.slot()).collect();
        (self.audited.is_none() && !slots.is_empty() && has_all(members)).then(|| {
            self.audited = Some(slots);
            StoreAudits::new(members, slots, Remedy::GiveUp)
        })
    }

    pub fn finish(self, array: &Array) -> Result<()> {
        let members = array.members();
        let commits = array.committer().lock();
        if let Some(slots) = self.audited {
            // Make a rebuild check these members. They now lack the names that were hidden, and anything that has
            // become unreadable since the scrub visited it.
            commits.writer().recheck(slots)?;
        }
        let puts_back = has_all(members);
        for SubstituteTally { disk, filled: ids, .. } in
            self.tallies.into_iter().filter(|it| !it.filled.is_empty())
        {
            let slots = disk.upgrade().filter(|it| !it.is_closed()).map(|it| it.slot().into());
            members.io().write_each(slots.unwrap_or_default(), move |disk| {
                disk.sync_all()?;
                for &id in ids.iter().filter(|&&id| disk.substitutes().has(id)) {
                    disk.note_filled(id)?;
                    if puts_back {
                        disk.put_back(id)?;
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}
