//! The members' free space: measuring it, promising it to changes, and choosing members for new data.
//!
//! A change is *promised* its space when it is accepted, long before it reaches the members. So `ENOSPC` goes to
//! the program that makes the change, and a commit finds the space that it needs. The promise is *kept* once a
//! commit or a checkpoint has written the change, and from then on the members' own figures include it.
//!
//! Each member has a *margin* that file data may not use: 1% of its size, and normally between 1 and 256 MiB. Changes
//! that help to free space may use parts of it, so that a full array can always be emptied. See `Need`.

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

/// The kind of a change, which decides how much of each member's margin the change may use.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// File data. It must leave the whole margin free.
    Data,
    /// Names and directories. They need space on every member, even a member that is full of data, and must leave a
    /// quarter of the margin free.
    Names,
    /// What snapshots keep of something that is removed or changed. It must leave a sixteenth of the margin free.
    Removal,
    /// A revert to the latest snapshot, which frees about as much as it uses, a piece at a time. It must leave a
    /// sixty-fourth of the margin free.
    Revert,
    /// Like `Revert`, for when waiting for space has not helped. It may also use the volumes' reservations, and may
    /// overfill as many members as the array can afford to lose.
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
    /// Creates the accounts, and measures the members for the first time.
    pub fn new(members: Arc<Members>, quotas: Arc<Quotas>) -> Self {
        let space = Self { members, quotas, ledger: Mutex::default() };
        space.measure();
        space
    }

    /// How many more members the array can afford to lose.
    fn spare_count(&self) -> usize {
        self.members.tolerance().saturating_sub(self.members.down())
    }

    /// Fails with `ENOSPC` if more members than the array can afford to lose are down to the last sixteenth of their
    /// margin. A commit could then get stuck.
    pub fn check_margin(&self) -> Result<()> {
        let (sound, ledger) = (self.members.sound(), self.ledger.lock());
        let placing = Placing { is_move: true, ..Need::Removal.into() };
        let count = sound.iter().filter(|&slot| ledger.room(slot, placing) == 0).count();
        drop(ledger);
        require(count == 0 || count <= self.spare_count(), Errno::NOSPC)
    }

    /// Whether more members than the array can afford to lose have been promised clearly more space than they have.
    pub fn is_overdrawn(&self) -> bool {
        let (sound, ledger) = (self.members.sound(), self.ledger.lock());
        let count = sound.iter().filter(|&slot| ledger.is_overdrawn(slot)).count();
        drop(ledger);
        count > 0 && count > self.spare_count()
    }

    /// The total space that has been promised on a member since the array was opened.
    pub fn promised_bytes(&self, slot: Slot) -> u64 {
        self.ledger.lock().taken[slot.index()]
    }

    /// Promises `bytes[i]` on each member `i`, and `inodes` on every member, or fails with `ENOSPC` and promises
    /// nothing. A member that is behind does not count towards redundancy, so a lack of space there fails no change.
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

    /// Like `promise`, with the same number of bytes on each member in `slots`.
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

    /// Records that the checkpoint of `commit` will free space for `bytes` of data. `df` shows that space as free at
    /// once, and a writer that needs it gets it by running the checkpoint.
    pub fn expect_freed(&self, commit: u64, bytes: u64) {
        *self.ledger.lock().freeing.entry(commit).or_default() += bytes;
    }

    /// Whether the next checkpoint will free so much, compared with what is free now, that it should not wait. Until then
    /// new data has to go into the last scraps of space, where it is slow to read ever after.
    pub fn awaits_much_freeing(&self) -> bool {
        let (staying, ledger) = (self.members.staying(), self.ledger.lock());
        let freeing_bytes: u64 = ledger.freeing.values().sum();
        let free_bytes = || staying.iter().map(|slot| ledger.room(slot, Need::Data)).sum::<u64>();
        freeing_bytes >= self.members.sizing().segment_bytes() && freeing_bytes > free_bytes() / 4
    }

    pub fn promises(&self) -> Promises {
        self.ledger.lock().promises()
    }

    /// Records that part of `promises` is kept, because streams have written `bytes` to the members. Then measures
    /// again.
    pub fn keep_streamed(&self, promises: Promises, bytes: &Tally) {
        self.measure_with(Slots::NONE, |ledger| {
            ledger.keep(promises, Some(bytes));
            true
        });
    }

    /// Call this after a checkpoint. Records that all of `promises` are written to the members, and that the space
    /// which the commits up to `checkpoint` gave up is now free.
    pub fn keep_promises(&self, promises: Option<Promises>, checkpoint: u64) {
        // Only a measurement shows how much was freed, so wait even for members that are always slow.
        self.measure_with(self.members.health().lagging(), |ledger| {
            ledger.keep(promises.unwrap_or_default(), None);
            promises.inspect(|&it| ledger.reopen_after(it));
            ledger.freeing.retain(|&commit, _| commit > checkpoint);
            true
        });
    }
}
