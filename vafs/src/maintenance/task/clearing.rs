//! The end of a full scrub that has found every file whole: what bad sectors hide on the members has
//! been written elsewhere by then, and can be cleared away.

use crate::array::Array;
use crate::error::Result;
use crate::maintenance::store_audits::{Remedy, StoreAudits};
use crate::members::{Disk, Members};
use crate::types::{ObjectId, Slots};
use rangemap::RangeSet;
use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

/// The substitutes of one member. One that was out meanwhile has another disk, and has missed some visits.
struct SubstituteTally {
    disk: Weak<Disk>,
    /// Those that were there before their object's visit began. A later one has missed a part of it.
    present: BTreeSet<ObjectId>,
    /// Those that lack nothing.
    filled: BTreeSet<ObjectId>,
}

pub struct Clearing {
    tallies: Vec<SubstituteTally>,
    /// The members that have been told to give up what is hidden.
    audited: Option<Slots>,
}

fn has_all(members: &Members) -> bool {
    members.down() == 0 && !members.history().has_damage()
}

impl Clearing {
    /// The visit of `begun` was started by an earlier mount.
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

    /// Follows the visit of an object that has left it whole on every member.
    pub fn note_whole(&mut self, id: ObjectId) {
        for it in &mut self.tallies {
            it.filled.extend(it.present.get(&id));
        }
    }

    /// The objects, apart from `lost`, whose substitutes are still unfilled. The caller must visit each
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

    /// The audits that have to precede `finish`, the first time that this is called.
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
            // They lack the names that were hidden, and whatever has become unreadable since its visit.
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
