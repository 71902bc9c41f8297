//! The members of an open array, and which of them are in use.
//!
//! Every call on a disk goes through [`Members::start`] and is awaited with a deadline.

mod admit;
mod assemble;
mod create;
mod disk;
mod events;
pub(crate) mod furnish;
pub(crate) mod home;
mod placement;
pub(crate) mod probe;
mod queue;
mod reserve;
mod roster;
pub(crate) mod space;
mod transfer;
mod work;

pub(crate) use assemble::Purpose;
pub(crate) use create::create;
pub(crate) use disk::Disk;
pub(crate) use events::Happening;
pub(crate) use queue::Lane;
pub(crate) use transfer::caching_for;

use crate::format::superblock::{Grain, Standing, Superblock};
use crate::options::Options;
use crate::words::{Id, MAX_MEMBERS, Slot, Slots, Time};
use disk::Meter;
use parking_lot::{Mutex, RwLock};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

pub(crate) struct Members {
    pub options: Options,
    pub array: u128,
    pub grain: Grain,
    read_only: OnceLock<String>,
    pub meters: [Arc<Meter>; MAX_MEMBERS],
    /// How many subfiles of one member may be open at once.
    pub open_files: usize,
    disks: [RwLock<Option<Arc<Disk>>>; MAX_MEMBERS],
    attached: AtomicU32,
    /// Those that were detached for erring or hanging, and not merely found absent.
    erred: AtomicU32,
    table: RwLock<Arc<Superblock>>,
    /// The table in memory is ahead of the members.
    unsettled: AtomicBool,
    history: Mutex<events::History>,
    space: Mutex<space::Ledger>,
    watch: Mutex<admit::Watch>,
    random: Mutex<fastrand::Rng>,
    ticks: AtomicU64,
}

impl Members {
    /// The superblock. It changes only under the commit lock.
    pub fn table(&self) -> Arc<Superblock> {
        self.table.read().clone()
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

    /// Those that get every change.
    pub fn writers(&self) -> Slots {
        self.attached() & self.table.read().slots(|seat| seat.takes_changes())
    }

    /// Those that count towards redundancy.
    pub fn sound(&self) -> Slots {
        self.attached() & self.table.read().slots(|seat| seat.standing == Standing::Ok)
    }

    /// Those whose subfile of an object is known to have had every change.
    pub fn current_for(&self, id: Id) -> Slots {
        self.attached() & self.table.read().slots(|seat| !seat.missed.contains(&id.0))
    }

    pub fn erred(&self) -> Slots {
        Slots(self.erred.load(Relaxed))
    }

    pub fn is_threaded(&self) -> bool {
        self.options.seed.is_none()
    }

    /// The time of day, or in a seeded run a counter.
    pub fn now(&self) -> Time {
        match self.options.seed {
            None => Time::now(),
            Some(_) => Time { seconds: self.ticks.fetch_add(1, Relaxed) as i64, nanos: 0 },
        }
    }

    pub fn random(&self) -> u64 {
        self.random.lock().u64(..)
    }

    /// The members that new layouts may name.
    pub fn staying(&self) -> Slots {
        self.table.read().slots(|seat| !seat.leaving)
    }

    pub fn parity(&self) -> usize {
        self.table.read().parity.into()
    }
}
