//! Measures the members' space, and promises it to changes.
//!
//! Space is taken here when a change is accepted, long before it reaches the members.

use super::ledger::{Ledger, Measurement};
use super::work::Ticket;
use super::{Disk, Lane, Members, Placing};
use crate::error::{Result, require};
use crate::types::{MAX_MEMBERS, Slot, Slots};
use member_fs::Space;
use rustix::io::Errno;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use threads::Instant;

pub use super::ledger::Promises;

const MEASUREMENT_LIFE: Duration = Duration::from_secs(1);

/// Bytes, by slot.
pub type Tally = [u64; MAX_MEMBERS];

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

impl Members {
    /// Asks each member that is in use, and either not slow or among the `awaited`.
    fn ask_space(&self, awaited: Slots) -> Vec<(Slot, Measurement)> {
        let measure = |disk: &Disk| {
            if disk.max_file_bytes.load(Relaxed) == 0 {
                disk.measure_file_limit()?;
            }
            Ok((disk.location().device, disk.io()?.space()?))
        };
        let asked = self.attached().iter().filter(|&it| awaited.has(it) || !self.is_slow(it));
        let tickets: Vec<_> = asked.map(|slot| self.start(slot, Lane::Urgent, measure)).collect();
        let answer = |ticket: Ticket<Measurement>| {
            let slot = ticket.slot;
            Some((slot, self.wait(ticket, awaited.has(slot)).ok()?.ok()?))
        };
        tickets.into_iter().filter_map(answer).collect()
    }

    /// Measures, and records that in one step with `edit`, unless `edit` returns false.
    fn measure_with(&self, awaited: Slots, edit: impl FnOnce(&mut Ledger) -> bool) {
        let answers = self.ask_space(awaited);
        let superblock = self.superblock();
        let listed = superblock.slots(|_| true);
        let claims = self.unused_reservations();
        let mut ledger = self.space.lock();
        if !edit(&mut ledger) {
            return;
        }
        ledger.record(answers, listed - self.attached());
        for (slot, &bytes) in &superblock.sizes_bytes {
            ledger.saved_sizes[slot.index()] = bytes;
        }
        (Slots::ALL - listed).iter().for_each(|slot| ledger.measured[slot.index()] = None);
        ledger.plan_for_jobs(&superblock);
        ledger.back(&claims, &superblock);
        ledger.measured_at = Some(Instant::now());
    }

    /// The caller holds the commit lock, or is opening the array.
    pub fn measure_space(&self) {
        self.measure_with(self.lagging(), |_| true);
    }

    /// Other programs use the members' filesystems too, so a measurement goes out of date.
    pub fn refresh_space(&self) {
        let mut ledger = self.space.lock();
        let is_fresh = ledger.measured_at.is_some_and(|at| at.elapsed() <= MEASUREMENT_LIFE);
        let writeouts = ledger.writeouts;
        let is_at_rest = !ledger.has_promises();
        if is_fresh || writeouts % 2 == 1 {
            return;
        }
        ledger.measured_at = Some(Instant::now());
        drop(ledger);
        self.measure_with(Slots::NONE, |ledger| ledger.writeouts == writeouts);
        if is_at_rest {
            self.watch_for_low_space();
        }
    }

    /// Brackets what a commit or a checkpoint writes, until its promises are kept.
    pub fn begin_writeout(&self) -> Writeout<'_> {
        self.space.lock().writeouts += 1;
        Writeout(self)
    }

    pub fn space_of(&self, slot: Slot) -> Option<Space> {
        self.space.lock().measured[slot.index()].map(|it| it.1)
    }

    /// How many more members the array can do without.
    fn spare_count(&self) -> usize {
        self.tolerance().saturating_sub(self.down())
    }

    /// Fails if so many members have only the last part of their margin left that a commit could get stuck.
    pub fn check_margin(&self) -> Result<()> {
        let (sound, ledger) = (self.sound(), self.space.lock());
        let placing = Placing { is_move: true, ..Need::Removal.into() };
        let count = sound.iter().filter(|&slot| ledger.room(slot, placing) == 0).count();
        drop(ledger);
        require(count == 0 || count <= self.spare_count(), Errno::NOSPC)
    }

    /// Whether so many have been promised well more than they have.
    pub fn is_overdrawn(&self) -> bool {
        let (sound, ledger) = (self.sound(), self.space.lock());
        let count = sound.iter().filter(|&slot| ledger.is_overdrawn(slot)).count();
        drop(ledger);
        count > 0 && count > self.spare_count()
    }

    /// All that was ever promised on a member.
    pub fn promised_bytes(&self, slot: Slot) -> u64 {
        self.space.lock().taken[slot.index()]
    }

    /// Promises bytes on members, and inodes on each, or fails with `ENOSPC` and promises nothing.
    /// A member that is behind does not count towards redundancy, so its lack stops nobody.
    pub fn take_space(&self, bytes: &Tally, inodes: u64, placing: Placing) -> Result<()> {
        let need = placing.need;
        let sound = self.sound();
        let superblock = self.superblock();
        let spare = if need == Need::LastResort { self.spare_count() } else { 0 };
        let mut ledger = self.space.lock();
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
        ledger.withheld.spend(placing.terms.volume, bytes);
        Ok(())
    }

    pub fn take_space_on(
        &self,
        slots: Slots,
        bytes: u64,
        inodes: u64,
        placing: Placing,
    ) -> Result<()> {
        self.take_space(
            &std::array::from_fn(|i| if slots.has(Slot(i as u8)) { bytes } else { 0 }),
            inodes,
            placing,
        )
    }

    /// Notes that the checkpoint of a commit will give back so much room for data. `df` shows it
    /// at once, and a writer that needs it gets it by that checkpoint.
    pub fn expect_space(&self, commit: u64, bytes: u64) {
        *self.space.lock().freeing.entry(commit).or_default() += bytes;
    }

    pub fn promises(&self) -> Promises {
        self.space.lock().promises()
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
        self.measure_with(self.lagging(), |ledger| {
            ledger.keep(promises, None);
            ledger.freeing.retain(|&commit, _| commit > checkpoint);
            true
        });
    }
}

/// While this lives, only the commit or checkpoint that made it measures.
pub struct Writeout<'a>(&'a Members);

impl Drop for Writeout<'_> {
    fn drop(&mut self) {
        self.0.space.lock().writeouts += 1;
    }
}
