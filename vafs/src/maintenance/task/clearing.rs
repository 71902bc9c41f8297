//! The end of a full scrub that has found every file whole: what bad sectors hide on the members has
//! been written elsewhere by then, and can be cleared away.

use crate::error::Result;
use crate::maintenance::store_audits::{Remedy, StoreAudits};
use crate::members::{Disk, Members};
use crate::namespace::Array;
use crate::types::{Id, Slots};
use std::sync::{Arc, Weak};

pub struct Clearing {
    /// The substitutes that the scrub fills, because they were there before it came to them.
    /// A member that was out meanwhile has another disk, and has missed some visits.
    displaced: Vec<(Weak<Disk>, Vec<Id>)>,
    /// The members that have been told to give up what is hidden.
    audited: Option<Slots>,
}

fn has_all(members: &Members) -> bool {
    members.down() == 0 && members.damaged().is_empty() && !members.has_more_damage()
}

impl Clearing {
    /// For a scrub that begins after an id.
    pub fn after(members: &Members, id: u64) -> Self {
        let displaced = members.disks(members.admitted()).map(|disk| {
            (
                Arc::downgrade(&disk),
                disk.substitutes.ids().into_iter().filter(|it| it.0 > id).collect(),
            )
        });
        Self { displaced: displaced.collect(), audited: None }
    }

    /// The audits that have to precede `finish`, the first time that this is called.
    pub fn audits(&mut self, members: &Members) -> Option<StoreAudits> {
        let disks = members.disks(members.admitted()).filter(|disk| disk.has_hidden_files());
        let slots: Slots = disks.map(|disk| disk.stamp.slot).collect();
        (self.audited.is_none() && !slots.is_empty() && has_all(members)).then(|| {
            self.audited = Some(slots);
            StoreAudits::new(members, slots, Remedy::GiveUp)
        })
    }

    pub fn finish(mut self, array: &Array) -> Result<()> {
        let members = &array.members;
        let commits = array.lock_commits();
        if let Some(slots) = self.audited {
            // They lack the names that were hidden, and whatever has become unreadable since its visit.
            members.recheck(commits.permit(), slots)?;
            self.displaced.extend(
                members.disks(slots).map(|disk| (Arc::downgrade(&disk), disk.substitutes.ids())),
            );
        }
        for (disk, ids) in
            self.displaced.into_iter().filter(|it| !it.1.is_empty() && has_all(members))
        {
            let Some(slot) = disk.upgrade().filter(|it| !it.is_closed()).map(|it| it.stamp.slot)
            else {
                continue;
            };
            members.write_each(members.admitted() & slot.into(), move |disk| {
                ids.iter()
                    .filter(|&&id| disk.substitutes.has(id))
                    .try_for_each(|&id| disk.put_back(id))
            })?;
        }
        Ok(())
    }
}
