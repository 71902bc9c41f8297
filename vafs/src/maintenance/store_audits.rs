//! The first part of a scrub: each member on a bare device checks its own blocks, and its account of space.
//!
//! What a bad block has hidden is then simply missing, and the rest of the scrub puts it back. A rebuild
//! begins in the same way if damage hides free room.

use crate::error::Result;
use crate::members::{Disk, EventKind, Lane, Members};
use crate::types::{Slot, Slots};
use member_fs::Handle;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;
use threads::Instant;

const STEP: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct StoreAudits {
    repairs: bool,
    /// Each with its audit, once that has begun.
    left: Vec<(Weak<Disk>, Option<Handle>)>,
}

enum Audited {
    InPart(Option<Handle>),
    Faults(u64),
}

fn advance(disk: &Disk, audit: Option<Handle>, repairs: bool) -> io::Result<Audited> {
    let Some(audit) = audit else {
        // What is open counts as in use.
        disk.forget_all();
        return disk.on_device(|it| it.begin_audit(repairs)).map(Audited::InPart);
    };
    let until = Instant::now() + STEP;
    while Instant::now() < until {
        if let Some(faults) = disk.on_device(|it| it.audit(&audit))?.flatten() {
            disk.forget_all();
            return Ok(Audited::Faults(faults));
        }
    }
    Ok(Audited::InPart(Some(audit)))
}

impl StoreAudits {
    pub fn new(members: &Members, slots: Slots, repairs: bool) -> Self {
        let devices = members.disks(slots).filter(|disk| disk.is_device());
        Self { repairs, left: devices.map(|disk| (Arc::downgrade(&disk), None)).collect() }
    }

    pub fn are_done(&self) -> bool {
        self.left.is_empty()
    }

    /// Returns the faults of those that have ended. A store that cannot be mended fails its member.
    pub fn step(&mut self, members: &Members) -> Result<u64> {
        let repairs = self.repairs;
        let start = |(disk, audit): (Weak<Disk>, Option<Handle>)| {
            let slot = disk.upgrade().filter(|it| !it.is_closed())?.stamp.slot;
            let (own, lane) = (disk.clone(), if repairs { Lane::Write } else { Lane::Bulk });
            let work = move |disk: &Disk| match std::ptr::eq(disk, own.as_ptr()) {
                true => advance(disk, audit, repairs),
                false => Ok(Audited::Faults(0)),
            };
            Some((disk, members.start(slot, lane, work)))
        };
        let mut all = 0;
        for (disk, ticket) in self.left.drain(..).filter_map(start).collect::<Vec<_>>() {
            let slot = ticket.slot;
            match members.finish(ticket) {
                Ok(Audited::InPart(audit)) => self.left.push((disk, audit)),
                Ok(Audited::Faults(faults)) => all += note_faults(members, slot, faults),
                Err(error) if error.is_shortage() => return Err(error),
                Err(_) => all += u64::from(members.attached().has(slot)),
            }
        }
        Ok(all)
    }
}

fn note_faults(members: &Members, slot: Slot, faults: u64) -> u64 {
    if faults > 0 {
        members.meters[slot.index()].checksum_errors.fetch_add(faults, Relaxed);
        members.note(
            EventKind::Repair,
            Some(slot),
            format!("{slot} has {faults} faults in the blocks that it keeps for itself"),
        );
    }
    faults
}
