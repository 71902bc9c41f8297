//! The end of a full scrub that has found every file whole: what bad sectors hide on the members has
//! been written elsewhere by then, and can be cleared away.

use crate::error::Result;
use crate::maintenance::store_audits::{Remedy, StoreAudits};
use crate::members::{Disk, Members};
use crate::namespace::Array;
use crate::types::{Id, Slots};
use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

pub struct Clearing {
    /// Each member with its substitutes that lack nothing. One that was out meanwhile has another
    /// disk, and has missed some visits.
    filled: Vec<(Weak<Disk>, BTreeSet<Id>)>,
    /// The members that have been told to give up what is hidden.
    audited: Option<Slots>,
}

fn has_all(members: &Members) -> bool {
    members.down() == 0 && members.damaged().is_empty() && !members.has_more_damage()
}

impl Clearing {
    pub fn new(members: &Members) -> Self {
        let filled = |disk: Arc<Disk>| (Arc::downgrade(&disk), disk.substitutes.filled());
        Self { filled: members.disks(members.admitted()).map(filled).collect(), audited: None }
    }

    /// Follows the visit of an object that has left it whole on every member.
    pub fn note_whole(&mut self, id: Id) {
        for (disk, ids) in &mut self.filled {
            ids.extend(disk.upgrade().filter(|disk| disk.substitutes.has(id)).map(|_| id));
        }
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

    pub fn finish(self, array: &Array) -> Result<()> {
        let members = &array.members;
        let commits = array.lock_commits();
        if let Some(slots) = self.audited {
            // They lack the names that were hidden, and whatever has become unreadable since its visit.
            members.recheck(commits.permit(), slots)?;
        }
        let puts_back = has_all(members);
        for (disk, ids) in self.filled.into_iter().filter(|it| !it.1.is_empty()) {
            let slots = disk.upgrade().filter(|it| !it.is_closed()).map(|it| it.stamp.slot.into());
            members.write_each(slots.unwrap_or_default(), move |disk| {
                disk.sync_all()?;
                for &id in ids.iter().filter(|&&id| disk.substitutes.has(id)) {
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
