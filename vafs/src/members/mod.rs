//! The members of an open array: which ones exist, which ones count towards redundancy, and all I/O on them.
//!
//! | part | owns |
//! | --- | --- |
//! | [`Members`] | the superblock in memory, from which it answers who is in use |
//! | [`DiskSet`], [`Disk`] | the open disks, each with its threads and handles |
//! | [`Io`] | nothing; it hands work to the disks' threads and waits with a deadline |
//! | [`Health`] | nothing; it detaches the disks that give I/O errors or hang |
//! | [`SuperblockWriter`] | the right to change the superblock, and with it the list of members |
//! | [`Finder`] | the paths at which absent members are looked for |
//! | [`History`] | the events, and the list of damaged files |
//! | [`Ownership`] | the lease of a shared array |
//!
//! A member is *attached* when its disk is open and can be read. It is *admitted*, or *in use*, when it also gets every
//! new change. It is *sound* when it counts towards redundancy, and otherwise *down*.
//!
//! This layer knows nothing of what a subfile holds, and reaches a member only through `member_fs::Store`. It
//! guarantees that no wait for a member lasts forever. It also guarantees that a change which a member missed is
//! acknowledged only after the superblock marks that member as out.

pub(crate) mod assemble;
mod create;
pub(crate) mod discovery;
mod disk;
mod disk_set;
mod health;
mod history;
pub(crate) mod home;
pub(crate) mod initialise;
mod invariants;
mod io;
pub(crate) mod lease;
mod superblock;

pub(crate) use assemble::Purpose;
pub(crate) use create::create;
#[cfg(test)]
pub(crate) use create::example_superblock;
pub(crate) use disk::{
    Disk, Effort, Generation, Lane, Obstacle, RowRead, SLOW_ERROR, Stored, caching_for,
    has_had_all, lead_blocks, reserve_bytes,
};
pub(crate) use history::{EventKind, History, QUIET_SECONDS};
pub(crate) use io::Ticket;
pub(crate) use superblock::{SuperblockWriter, superseded};

use crate::block::Summer;
use crate::error::{Error, Result, require};
use crate::format::record::{Hint, Link};
use crate::format::superblock::{Features, Sizing, Standing, Superblock};
use crate::options::Options;
use crate::types::{ObjectId, Slot, Slots};
use disk_set::DiskSet;
use health::Health;
use io::Io;
use lease::Ownership;
use rustix::io::Errno;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use threads::{Mutex, RwLock};

pub(crate) struct Members {
    options: Options,
    array_id: u128,
    sizing: Sizing,
    superblock: RwLock<Arc<Superblock>>,
    /// Whether the superblock in memory has changes that are not yet durable on the members.
    unsettled: AtomicBool,
    /// Whether the superblock on the members allows keyed checksums.
    is_upgraded: AtomicBool,
    /// The members' sizes as they were last measured, for the next superblock.
    sizes_bytes: Mutex<Vec<(Slot, u64)>>,
    read_only: OnceLock<String>,
    random: Mutex<fastrand::Rng>,
    disks: DiskSet,
    history: Arc<History>,
    ownership: Ownership,
}

impl Members {
    fn new(
        superblock: Superblock,
        options: &Options,
        read_only: Option<String>,
        ownership: Ownership,
    ) -> Self {
        let seeded =
            |seed| fastrand::Rng::with_seed(seed ^ superblock.log_nonce ^ superblock.epoch << 32);
        Self {
            options: options.clone(),
            array_id: superblock.array,
            sizing: superblock.sizing,
            unsettled: (!superblock.settled).into(),
            is_upgraded: superblock.features.is_upgraded().into(),
            sizes_bytes: Mutex::default(),
            read_only: read_only.map(Into::into).unwrap_or_default(),
            random: Mutex::new(options.seed.map_or_else(fastrand::Rng::new, seeded)),
            disks: DiskSet::new(&superblock, options.cache_bytes),
            history: Arc::new(History::new(
                &superblock,
                options.listener.clone(),
                ownership.tenure().cloned(),
            )),
            ownership,
            superblock: RwLock::new(Arc::new(superblock)),
        }
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn array_id(&self) -> u128 {
        self.array_id
    }

    pub fn sizing(&self) -> Sizing {
        self.sizing
    }

    pub fn disks(&self) -> &DiskSet {
        &self.disks
    }

    pub fn history(&self) -> &Arc<History> {
        &self.history
    }

    pub fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    pub fn io(&self) -> Io<'_> {
        Io::on(self)
    }

    pub fn health(&self) -> Health<'_> {
        Health::of(self)
    }

    pub fn has_feature(&self, feature: u64) -> bool {
        self.superblock.read().features.has(feature)
    }

    /// Remembers the members' sizes for the next superblock update, so that they are known while a member is away.
    pub fn note_sizes(&self, sizes_bytes: Vec<(Slot, u64)>) {
        *self.sizes_bytes.lock() = sizes_bytes;
    }

    /// The superblock in memory. It changes only under the commit lock.
    pub fn superblock(&self) -> Arc<Superblock> {
        self.superblock.read().clone()
    }

    /// The reason why the array is read-only, or `None` if it is not. Once set, it stays until the array is closed.
    pub fn read_only(&self) -> Option<&String> {
        self.read_only.get()
    }

    /// The members whose disks are open and can be read.
    pub fn attached(&self) -> Slots {
        self.disks.attached()
    }

    /// The disks that have been removed from the array, and stay attached only until they have been erased.
    pub fn unlisted(&self) -> Slots {
        self.attached() - self.superblock.read().slots(|_| true)
    }

    /// The attached members that get every new change.
    pub fn admitted(&self) -> Slots {
        self.attached() & self.superblock.read().slots(|member| member.is_admitted())
    }

    /// The members that count towards redundancy. A replacement that is still being filled counts too, if its
    /// predecessor (the old disk) holds everything that it lacks.
    pub fn sound(&self) -> Slots {
        self.sound_in(&self.superblock.read())
    }

    fn sound_in(&self, superblock: &Superblock) -> Slots {
        let whole = superblock.slots(|member| member.standing == Standing::Ok);
        let behind = || superblock.slots(|member| member.standing == Standing::Behind);
        let covered = self.disks().covered_in(superblock);
        self.attached() & if covered.is_empty() { whole } else { whole | covered & behind() }
    }

    /// The members that the superblock lists but that are not attached.
    pub fn away(&self) -> Slots {
        self.superblock.read().slots(|_| true) - self.attached()
    }

    /// The attached members that have missed no change to object `id`.
    pub fn current_for(&self, id: ObjectId) -> Slots {
        self.attached() & self.superblock.read().slots(|member| !member.missed.contains(&id.0))
    }

    /// The inode number of the subfile on member `slot`, taken from the object's subfile link. Returns `None` if the
    /// member is detached or has missed a change to the object, because that inode may then not exist.
    pub fn hint(&self, id: ObjectId, link: &Link, slot: Slot) -> Option<Hint> {
        link.hint(slot).filter(|_| self.current_for(id).has(slot))
    }

    pub fn random(&self) -> u64 {
        self.random.lock().u64(..)
    }

    /// The members that are not being removed. Only these may appear in new layouts.
    pub fn staying(&self) -> Slots {
        self.superblock.read().slots(|member| !member.leaving)
    }

    pub fn parity(&self) -> usize {
        self.superblock.read().parity.into()
    }

    /// How many members are absent, failed or stale.
    pub fn down(&self) -> usize {
        // Both counts come from one hold of the lock. Otherwise a member added in between would count as down.
        let superblock = self.superblock.read();
        superblock.members.len() - self.sound_in(&superblock).len()
    }

    /// How many members may be down without loss of data: the lowest parity that any file may still have.
    pub fn tolerance(&self) -> usize {
        self.superblock.read().weakest_parity.into()
    }

    /// Fails unless a change made now could be made durable with the promised safety.
    pub fn writable(&self) -> Result<()> {
        self.ownership().check_lease()?;
        if self.read_only().is_some() {
            return Err(Errno::ROFS.into());
        }
        self.check_enough()
    }

    /// Fails if more members are down than the parity can make up for.
    pub fn check_enough(&self) -> Result<()> {
        let down = self.down();
        let tolerance = self.tolerance();
        if down > tolerance {
            return Err(Error::Halted(format!(
                "{down} members are absent, failed or stale, and the array tolerates only {tolerance}; \
                 it takes no changes until enough of them are back"
            )));
        }
        Ok(())
    }

    /// Whether the superblock on the members needs an update: it lacks changes made in memory, lists a detached member
    /// as in use, or lacks the feature flag for substitutes that exist.
    pub fn is_unsettled(&self) -> bool {
        self.unsettled.load(Relaxed)
            || !self.unmarked().is_empty()
            || self.lacks_substitutes_feature()
    }

    fn lacks_substitutes_feature(&self) -> bool {
        !self.superblock.read().features.has(Features::SUBSTITUTES)
            && self.disks.among(self.attached()).any(|disk| !disk.substitutes.is_empty())
    }

    /// The members that are detached, but that the superblock still lists as in use.
    pub fn unmarked(&self) -> Slots {
        self.superblock.read().slots(|member| member.is_admitted()) - self.attached()
    }

    /// The members that are attached but not yet admitted.
    pub fn waiting(&self) -> Slots {
        self.attached() & self.superblock.read().slots(|member| !member.is_admitted())
    }

    /// Fails with `ENOSPC` unless the array can do without the members in `full`, besides those already down.
    pub fn check_can_spare(&self, full: Slots) -> Result<()> {
        let needed = full & self.sound();
        require(needed.is_empty() || self.down() + needed.len() <= self.tolerance(), Errno::NOSPC)
    }

    /// Makes the array read-only until it is closed. If it is read-only already, the earlier reason is kept.
    pub fn refuse_changes(&self, why: &str) {
        self.read_only.get_or_init(|| why.into());
    }

    pub fn is_upgraded(&self) -> bool {
        self.is_upgraded.load(Relaxed)
    }

    pub fn summer(&self) -> Summer {
        Summer { array: self.array_id(), is_keyed: self.is_upgraded() }
    }

    /// Adds `count` to a member's checksum errors and raises an event, because it held bad data of object `id`.
    ///
    /// Does nothing if the member is known to have missed changes to the object, or is not admitted. A member that
    /// waits for admission has also missed what is in the log, and the superblock does not record that yet.
    pub fn note_rot(&self, slot: Slot, id: ObjectId, count: u64) {
        if count > 0 && (self.admitted() & self.current_for(id)).has(slot) {
            self.disks().meter(slot).checksum_errors.fetch_add(count, Relaxed);
            let message =
                format!("{slot} holds a bad copy of part of inode {}; the others serve it", id.0);
            self.history().note(EventKind::Repair, Some(slot), message);
        }
    }
}
