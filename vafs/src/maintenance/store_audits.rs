//! Has each member on a bare device check its own blocks, and its account of space.
//!
//! A scrub begins with that, and so does a rebuild if damage hides free room. What a bad block hides is
//! only given up at the end of a scrub, when the other members have proved to have all of it.

use crate::error::Result;
use crate::members::{Disk, EventKind, Lane, Members};
use crate::types::{Slot, Slots};
use member_fs::{Device, Handle};
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;
use threads::Instant;

const STEP: Duration = Duration::from_millis(50);

/// What an audit may do about the faults that it finds.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Remedy {
    #[default]
    None,
    Mend,
    /// It also frees what bad blocks hide.
    GiveUp,
}

#[derive(Default)]
pub struct StoreAudits {
    remedy: Remedy,
    /// Each with its audit, once that has begun.
    left: Vec<(Weak<Disk>, Option<Handle>)>,
}

enum Audited {
    InPart(Option<Handle>),
    Faults(u64),
}

fn advance(disk: &Disk, audit: Option<Handle>, remedy: Remedy) -> io::Result<Audited> {
    let Some(audit) = audit else {
        // What is open counts as in use.
        disk.forget_all();
        let begin = |device: &dyn Device| match remedy {
            Remedy::Mend => device.begin_cautious_audit(),
            _ => device.begin_audit(remedy == Remedy::GiveUp),
        };
        return disk.on_device(begin).map(Audited::InPart);
    };
    let until = Instant::now() + STEP;
    while Instant::now() < until {
        if let Some(faults) = disk.audit_some(&audit)? {
            disk.forget_all();
            return Ok(Audited::Faults(faults));
        }
    }
    Ok(Audited::InPart(Some(audit)))
}

impl StoreAudits {
    pub fn new(members: &Members, slots: Slots, remedy: Remedy) -> Self {
        let devices = members.disks().among(slots).filter(|disk| disk.is_device());
        Self { remedy, left: devices.map(|disk| (Arc::downgrade(&disk), None)).collect() }
    }

    pub fn are_done(&self) -> bool {
        self.left.is_empty()
    }

    /// Returns the faults of those that have ended. A store that cannot be mended fails its member.
    pub fn step(&mut self, members: &Members) -> Result<u64> {
        let remedy = self.remedy;
        let start = |(disk, audit): (Weak<Disk>, Option<Handle>)| {
            let slot = disk.upgrade().filter(|it| !it.is_closed())?.slot();
            let (own, lane) =
                (disk.clone(), if remedy == Remedy::None { Lane::Bulk } else { Lane::Write });
            let work = move |disk: &Disk| match std::ptr::eq(disk, own.as_ptr()) {
                true => advance(disk, audit, remedy),
                false => Ok(Audited::Faults(0)),
            };
            Some((disk, members.io().start(slot, lane, work)))
        };
        let mut all = 0;
        for (disk, ticket) in self.left.drain(..).filter_map(start).collect::<Vec<_>>() {
            let slot = ticket.slot();
            match members.io().finish(ticket) {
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
        members.disks().meter(slot).add_checksum_errors(faults);
        members.history().note(
            EventKind::Repair,
            Some(slot),
            format!("{slot} has {faults} faults in the blocks that it keeps for itself"),
        );
    }
    faults
}
