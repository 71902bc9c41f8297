//! The members' free space: measuring it, promising it to changes, and choosing members for new data.
//!
//! A change is *promised* its space when it is accepted, long before it reaches the members. So `ENOSPC` goes to
//! the program that makes the change, and a commit finds the space that it needs. The promise is *kept* once a
//! commit or a checkpoint has written the change, and from then on the members' own figures include it.

mod capacity;
mod ledger;
mod measure;
mod placement;
mod reservations;

pub(crate) use ledger::Promises;
pub(crate) use placement::Placing;

use crate::error::{Result, require};
use crate::members::Members;
use crate::tally::Tally;
use crate::types::{Slot, Slots};
use crate::volumes::Quotas;
use ledger::Ledger;
use rustix::io::Errno;
use std::sync::Arc;
use threads::Mutex;

/// How deep into the margin a change may reach.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Data,
    /// Names and directories, which need room on every member, even on one that is full of data.
    Names,
    /// What snapshots keep of something that is removed or changed. It has a part of the margin to itself.
    Removal,
    /// A revert, which gives back about what it takes, a piece at a time. It has the last part.
    Revert,
    /// The same, once waiting has not helped. It may overfill members that the array can do without.
    LastResort,
    /// A change that frees space in the end. It is never refused.
    Relief,
}

pub struct FreeSpace {
    members: Arc<Members>,
    quotas: Arc<Quotas>,
    ledger: Mutex<Ledger>,
}

impl FreeSpace {
    /// Takes a first measurement.
    pub fn new(members: Arc<Members>, quotas: Arc<Quotas>) -> Self {
        let space = Self { members, quotas, ledger: Mutex::default() };
        space.measure();
        space
    }

    /// How many more members the array can do without.
    fn spare_count(&self) -> usize {
        self.members.tolerance().saturating_sub(self.members.down())
    }

    /// Fails if so many members have only the last part of their margin left that a commit could get stuck.
    pub fn check_margin(&self) -> Result<()> {
        let (sound, ledger) = (self.members.sound(), self.ledger.lock());
        let placing = Placing { is_move: true, ..Need::Removal.into() };
        let count = sound.iter().filter(|&slot| ledger.room(slot, placing) == 0).count();
        drop(ledger);
        require(count == 0 || count <= self.spare_count(), Errno::NOSPC)
    }

    /// Whether so many have been promised well more than they have.
    pub fn is_overdrawn(&self) -> bool {
        let (sound, ledger) = (self.members.sound(), self.ledger.lock());
        let count = sound.iter().filter(|&slot| ledger.is_overdrawn(slot)).count();
        drop(ledger);
        count > 0 && count > self.spare_count()
    }

    /// All that was ever promised on a member.
    pub fn promised_bytes(&self, slot: Slot) -> u64 {
        self.ledger.lock().taken[slot.index()]
    }

    /// Promises bytes on members, and inodes on each, or fails with `ENOSPC` and promises nothing.
    /// A member that is behind does not count towards redundancy, so its lack stops nobody.
    pub fn promise(&self, bytes: &Tally, inodes: u64, placing: Placing) -> Result<()> {
        let need = placing.need;
        let sound = self.members.sound();
        let superblock = self.members.superblock();
        let spare = if need == Need::LastResort { self.spare_count() } else { 0 };
        let mut ledger = self.ledger.lock();
        let lacks = |slot: Slot| {
            bytes[slot.index()] > 0 && bytes[slot.index()] > ledger.room(slot, placing)
        };
        if need != Need::Relief
            && (sound.iter().filter(|&slot| lacks(slot)).count() > spare
                || inodes > 0 && inodes > ledger.free_inodes(sound))
            || need == Need::Data && ledger.would_starve_restripe(&superblock, bytes, placing)
        {
            return Err(Errno::NOSPC.into());
        }
        for (taken, bytes) in ledger.taken.iter_mut().zip(bytes) {
            *taken += bytes;
        }
        ledger.inodes_taken += inodes;
        ledger.reservations.spend(placing.class.volume, bytes);
        Ok(())
    }

    pub fn promise_on(
        &self,
        slots: Slots,
        bytes: u64,
        inodes: u64,
        placing: Placing,
    ) -> Result<()> {
        self.promise(
            &std::array::from_fn(|i| if slots.has(Slot(i as u8)) { bytes } else { 0 }),
            inodes,
            placing,
        )
    }

    /// Notes that the checkpoint of a commit will give back so much room for data. `df` shows it
    /// at once, and a writer that needs it gets it by that checkpoint.
    pub fn expect_freed(&self, commit: u64, bytes: u64) {
        *self.ledger.lock().freeing.entry(commit).or_default() += bytes;
    }

    pub fn promises(&self) -> Promises {
        self.ledger.lock().promises()
    }

    /// So many bytes of these promises were streamed to the members.
    pub fn keep_streamed(&self, promises: Promises, bytes: &Tally) {
        self.measure_with(Slots::NONE, |ledger| {
            ledger.keep(promises, Some(bytes));
            true
        });
    }

    /// All of these promises are on the members, and what commits up to `checkpoint` gave up is free.
    pub fn keep_promises(&self, promises: Promises, checkpoint: u64) {
        // Only a measurement shows what was freed, so a member that is always slow is waited for.
        self.measure_with(self.members.health().lagging(), |ledger| {
            ledger.keep(promises, None);
            ledger.freeing.retain(|&commit, _| commit > checkpoint);
            true
        });
    }
}
