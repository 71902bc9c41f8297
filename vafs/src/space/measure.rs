//! Asks the members how much space they have.

use super::FreeSpace;
use super::ledger::{Ledger, Measurement};
use crate::members::{Disk, Lane, Ticket, reserve_bytes};
use crate::types::{Slot, Slots};
use member_fs::Space;
use std::time::Duration;
use threads::Instant;

const MEASUREMENT_LIFE: Duration = Duration::from_secs(1);

impl FreeSpace {
    /// Asks the attached members for their space. A slow member is skipped, unless it is in `awaited`.
    fn ask_space(&self, awaited: Slots) -> Vec<(Slot, Measurement)> {
        let measure = |disk: &Disk| {
            Ok(Measurement { device: disk.location().device, space: disk.measure_space()? })
        };
        let asked = self
            .members
            .attached()
            .iter()
            .filter(|&it| awaited.has(it) || !self.members.health().is_slow(it));
        let tickets: Vec<_> =
            asked.map(|slot| self.members.io().start(slot, Lane::Urgent, measure)).collect();
        let answer = |ticket: Ticket<Measurement>| {
            let slot = ticket.slot();
            Some((slot, self.members.io().wait(ticket, awaited.has(slot)).ok()?.ok()?))
        };
        tickets.into_iter().filter_map(answer).collect()
    }

    /// Measures the members, and then runs `edit` and records the measurement under one lock of the ledger. If `edit`
    /// returns false, the measurement is discarded.
    pub(super) fn measure_with(&self, awaited: Slots, edit: impl FnOnce(&mut Ledger) -> bool) {
        let answers = self.ask_space(awaited);
        let superblock = self.members.superblock();
        let listed = superblock.slots(|_| true);
        let claims = self.quotas.unused_reservations();
        let mut ledger = self.ledger.lock();
        if !edit(&mut ledger) {
            return;
        }
        ledger.record(answers, listed - self.members.attached());
        for (slot, &bytes) in &superblock.sizes_bytes {
            ledger.saved_sizes[slot.index()] = bytes;
        }
        (Slots::ALL - listed).iter().for_each(|slot| ledger.measured[slot.index()] = None);
        ledger.plan_for_jobs(&superblock);
        ledger.back(&claims, &superblock);
        ledger.measured_at = Some(Instant::now());
        self.members.note_sizes(ledger.measured_sizes());
    }

    /// Measures the members now. The caller must hold `Committer::lock` or be opening the array, so that no promised
    /// changes are being written meanwhile.
    pub fn measure(&self) {
        self.measure_with(self.members.health().lagging(), |_| true);
    }

    /// Measures again if the last measurement is over a second old, because other programs may use the members'
    /// filesystems too. Does nothing while a commit or checkpoint is writing.
    pub fn refresh(&self) {
        let mut ledger = self.ledger.lock();
        let is_fresh = ledger.measured_at.is_some_and(|at| at.elapsed() <= MEASUREMENT_LIFE);
        let writeouts = ledger.writeouts_begun;
        let is_at_rest = !ledger.has_promises();
        if is_fresh || ledger.writeouts_under_way > 0 {
            return;
        }
        ledger.measured_at = Some(Instant::now());
        drop(ledger);
        self.measure_with(Slots::NONE, |ledger| ledger.writeouts_begun == writeouts);
        if is_at_rest {
            self.watch_for_low_space();
        }
    }

    /// Call this before a commit or checkpoint writes, and keep the guard until its promises are marked as kept. If it is
    /// dropped earlier, those may count twice until then.
    pub fn begin_writeout(&self) -> Writeout<'_> {
        let mut ledger = self.ledger.lock();
        ledger.writeouts_begun += 1;
        ledger.writeouts_under_way += 1;
        Writeout(self)
    }

    pub fn of_member(&self, slot: Slot) -> Option<Space> {
        self.ledger.lock().measured[slot.index()].map(|it| it.space)
    }

    /// Refills the reserve file on each member that has used it up and now has ample free space.
    pub fn refill_reserves(&self) {
        let is_due = |&slot: &Slot| {
            let has_room = |it: Space| it.free_bytes > 8 * reserve_bytes(it.total_bytes);
            self.members.disks().get(slot).is_some_and(|disk| disk.has_spent_reserve())
                && self.of_member(slot).is_some_and(has_room)
        };
        _ = self.members.io().write_each(
            self.members.admitted().iter().filter(is_due).collect(),
            Disk::refill_reserve,
        );
    }
}

/// A guard for the writes of a commit or checkpoint. While it lives, `refresh` records no measurement, so only that
/// commit or checkpoint measures the members.
pub struct Writeout<'a>(&'a FreeSpace);

impl Drop for Writeout<'_> {
    fn drop(&mut self) {
        self.0.ledger.lock().writeouts_under_way -= 1;
    }
}
