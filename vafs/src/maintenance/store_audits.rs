//! Runs the *audit* of each member on a bare device, in which its store checks its own metadata and its record of free
//! space.
//!
//! A scrub begins with an audit. So does a rebuild, if damage keeps a store from finding its free space. Files that a
//! bad metadata block hides are only discarded at the end of a scrub, which has shown by then that the other members
//! have all of that data.

use super::compact::Compaction;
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
    /// Repairs as `Mend` does, and also discards the files that bad blocks hide, which frees their space.
    GiveUp,
}

#[derive(Default)]
pub struct StoreAudits {
    remedy: Remedy,
    /// The disks whose audit is not finished, each with the audit's handle once it has begun.
    left: Vec<(Weak<Disk>, Option<Handle>)>,
    compaction: Arc<Compaction>,
}

enum Audited {
    InPart(Option<Handle>),
    Faults(u64),
}

fn advance(disk: &Disk, audit: Option<Handle>, remedy: Remedy) -> io::Result<Audited> {
    let Some(audit) = audit else {
        // Close the cached handles, because the audit counts an open file as in use.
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
        let left = devices.map(|disk| (Arc::downgrade(&disk), None)).collect();
        Self { remedy, left, compaction: Arc::default() }
    }

    /// The compaction of the devices that these audits have mended.
    pub fn compaction(&self) -> Arc<Compaction> {
        self.compaction.clone()
    }

    pub fn are_done(&self) -> bool {
        self.left.is_empty()
    }

    /// Advances every audit by one step, and returns the number of faults found by those that ended. A member whose
    /// store cannot be repaired is failed.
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
                Ok(Audited::Faults(faults)) => {
                    all += note_faults(members, slot, faults);
                    if remedy == Remedy::Mend {
                        self.compaction.add_audited(disk);
                    }
                }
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
