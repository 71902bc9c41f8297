//! The members of an open array, and which of them are in use.
//!
//! Every call on a disk goes through [`Members::start`] and is awaited with a deadline.
//!
//! It owns the superblock and the account of space, and knows nothing of what a subfile holds. It
//! guarantees that every wait has an end, and that a member is marked in the superblock before
//! anything that it missed is acknowledged.

mod admit;
pub(crate) mod assemble;
mod capacity;
mod catch_up;
mod create;
mod deadline;
pub(crate) mod devices;
mod discards;
mod disk;
mod elevator;
mod events;
mod flaws;
pub(crate) mod home;
pub(crate) mod initialise;
mod lag;
pub(crate) mod lease;
mod ledger;
mod muster;
pub(crate) mod outsiders;
mod placement;
mod predecessors;
pub(crate) mod probe;
mod queue;
mod quota;
mod remains;
mod reservations;
mod reserve;
mod slow_places;
pub(crate) mod space;
mod store_memory;
mod subfiles;
mod substitutes;
mod transfer;
mod update;
mod upgrade;
mod work;

pub(crate) use assemble::Purpose;
pub(crate) use capacity::data_capacity;
pub(crate) use create::create;
pub(crate) use disk::Disk;
pub(crate) use events::EventKind;
pub(crate) use flaws::{Effort, Generation, RowRead, SLOW_ERROR};
pub(crate) use placement::Placing;
pub(crate) use queue::Lane;
pub(crate) use reservations::with_overhead;
pub(crate) use reserve::{Obstacle, Stored};
pub(crate) use transfer::{caching_for, lead_blocks};
pub(crate) use update::UpdatePermit;
pub(crate) use work::Ticket;

use crate::block::BLOCK;
use crate::format::record::{Hint, Link};
use crate::format::superblock::{Sizing, Standing, Superblock};
use crate::options::Options;
use crate::types::{Id, MAX_MEMBERS, Slot, Slots, Time};
use disk::Meter;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use threads::{Mutex, RwLock};

pub(crate) struct Members {
    pub options: Options,
    pub array: u128,
    pub sizing: Sizing,
    read_only: OnceLock<String>,
    pub meters: [Arc<Meter>; MAX_MEMBERS],
    /// How many subfiles of one member may be open at once.
    pub open_files: usize,
    disks: [RwLock<Option<Arc<Disk>>>; MAX_MEMBERS],
    attached: AtomicU32,
    predecessors: predecessors::Predecessors,
    /// The superblock durably allows keyed checksums.
    is_upgraded: AtomicBool,
    /// Those that were detached for erring or hanging, and not merely found absent.
    erred: AtomicU32,
    superblock: RwLock<Arc<Superblock>>,
    /// The superblock in memory is ahead of the members.
    unsettled: AtomicBool,
    history: Mutex<events::History>,
    space: Mutex<ledger::Ledger>,
    accounts: Mutex<quota::Accounts>,
    watch: Mutex<admit::Watch>,
    random: Mutex<fastrand::Rng>,
    pub is_shared: bool,
    /// Whom the members' lease named when they were opened.
    last_owner: Option<String>,
    tenure: Option<Arc<lease::Tenure>>,
    lease: Mutex<Option<lease::Lease>>,
}

impl Members {
    /// The superblock. It changes only under the commit lock.
    pub fn superblock(&self) -> Arc<Superblock> {
        self.superblock.read().clone()
    }

    /// Why nothing may be written for as long as the array is open, if so.
    pub fn read_only(&self) -> Option<&String> {
        self.read_only.get()
    }

    pub fn disk(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.disks[slot.index()].read().clone()
    }

    /// The disks of those among these members that are attached.
    pub fn disks(&self, slots: Slots) -> impl Iterator<Item = Arc<Disk>> {
        slots.iter().filter_map(|slot| self.disk(slot))
    }

    /// Those that can be read.
    pub fn attached(&self) -> Slots {
        Slots(self.attached.load(Relaxed))
    }

    /// Those that have left the array, and are attached only until they have been erased.
    pub fn unlisted(&self) -> Slots {
        self.attached() - self.superblock.read().slots(|_| true)
    }

    /// Those that get every change.
    pub fn admitted(&self) -> Slots {
        self.attached() & self.superblock.read().slots(|member| member.is_admitted())
    }

    /// Those that count towards redundancy, by themselves or together with their predecessors.
    pub fn sound(&self) -> Slots {
        self.sound_in(&self.superblock.read())
    }

    fn sound_in(&self, superblock: &Superblock) -> Slots {
        let whole = superblock.slots(|member| member.standing == Standing::Ok);
        let behind = || superblock.slots(|member| member.standing == Standing::Behind);
        let covered = self.covered_in(superblock);
        self.attached() & if covered.is_empty() { whole } else { whole | covered & behind() }
    }

    /// Those that belong to the array, and cannot be read.
    pub fn away(&self) -> Slots {
        self.superblock.read().slots(|_| true) - self.attached()
    }

    /// Those whose subfile of an object is known to have had every change.
    pub fn current_for(&self, id: Id) -> Slots {
        self.attached() & self.superblock.read().slots(|member| !member.missed.contains(&id.0))
    }

    /// The sound members that lack a part of some object, because a bad sector hides it.
    pub fn unfilled(&self) -> Slots {
        let disks = self.disks(self.sound()).filter(|disk| disk.substitutes.has_unfilled());
        disks.map(|disk| disk.stamp.slot).collect()
    }

    pub fn erred(&self) -> Slots {
        Slots(self.erred.load(Relaxed))
    }

    /// What a link says of a member, unless the member may have lost that inode with a change.
    pub fn hint(&self, id: Id, link: &Link, slot: Slot) -> Option<Hint> {
        link.hint(slot).filter(|_| self.current_for(id).has(slot))
    }

    /// How many rows a subfile can have on every member in use.
    pub fn max_rows(&self) -> u64 {
        let limits = self.disks(self.attached()).map(|disk| disk.max_file_bytes());
        limits.min().unwrap_or(u64::MAX) / BLOCK
    }

    pub fn now(&self) -> Time {
        threads::system_time().into()
    }

    pub fn random(&self) -> u64 {
        self.random.lock().u64(..)
    }

    /// The members that new layouts may name.
    pub fn staying(&self) -> Slots {
        self.superblock.read().slots(|member| !member.leaving)
    }

    pub fn parity(&self) -> usize {
        self.superblock.read().parity.into()
    }
}
