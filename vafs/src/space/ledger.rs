//! Accounts for each member's space: what was last measured, what has been promised since, and what is about to be
//! freed.

use super::Need;
use super::placement::Placing;
use crate::format::superblock::Superblock;
use crate::format::usage::Usage;
use crate::tally::{EVEN_ENOUGH, Tally};
use crate::types::{MAX_MEMBERS, ObjectId, Slot, Slots};
use crate::volumes::Reservations;
use member_fs::Space;
use std::collections::BTreeMap;
use threads::Instant;

/// A member size that is read from the superblock is capped at this, so that the sum of the sizes cannot overflow.
const MAX_MEMBER_BYTES: u64 = 1 << 58;
const SPARE_INODES: u64 = 16;
/// A member counts as overdrawn only once more than this is promised on it. Its reserve file covers this much, so even
/// a full member does not cause a checkpoint after every change.
const OVERDRAFT_BYTES: u64 = 128 << 10;

/// One measurement of a member's space. `device` identifies its filesystem, which other members may share.
#[derive(Clone, Copy)]
pub struct Measurement {
    pub(super) device: u64,
    pub(super) space: Space,
}

#[derive(Default)]
pub struct Ledger {
    pub(super) measured: [Option<Measurement>; MAX_MEMBERS],
    pub(super) measured_at: Option<Instant>,
    /// How many commits and checkpoints have begun, and how many are still writing promised changes. A measurement from such
    /// a time would count those changes twice: as used and as promised.
    pub(super) writeouts_begun: u64,
    pub(super) writeouts_under_way: usize,
    /// The members' sizes as the superblock records them.
    pub(super) saved_sizes: Tally,
    /// For each member, the free space of all members at the time when that member last answered a measurement.
    free_when_seen: [Tally; MAX_MEMBERS],
    /// Running totals for each member: `taken` is all bytes ever promised, and `written` is how many of those have
    /// reached the member. The difference is still outstanding.
    pub(super) taken: Tally,
    written: Tally,
    pub(super) inodes_taken: u64,
    inodes_written: u64,
    /// By commit number: how many bytes of data that commit's checkpoint will free.
    pub(super) freeing: BTreeMap<u64, u64>,
    /// For each member that is behind, an estimate of the bytes that its rebuild has yet to write.
    pub(super) rebuilding: Tally,
    pub(super) reservations: Reservations,
    pub(super) restripe: RestripeProgress,
    /// For each member, the fraction of a segment that it is owed. A small member takes part in only some segments: its
    /// share is added here for each new segment, and it is chosen when the sum reaches one half.
    pub(super) owed: [f64; MAX_MEMBERS],
    /// Whether free space is low and the event for that has been raised.
    pub(super) is_low: bool,
    /// Whether streams were written since the members' filesystems were last fully synced. Until such a sync, btrfs
    /// still reports the streams' space as free. So while this is set, a measurement may not raise the free space.
    has_fresh_streams: bool,
}

/// The progress of the restripe to one layout generation.
#[derive(Clone, Copy, Default)]
pub struct RestripeProgress {
    pub(super) generation: u64,
    /// The array's usage when this generation was first seen. Data that is written later has the new layout already.
    pub(super) usage: Usage,
    pub(super) done_bytes: u64,
}

/// The running totals of promised bytes and inodes, as they were at one moment.
#[derive(Clone, Copy, Default)]
pub struct Promises(Tally, u64);

impl Ledger {
    /// Stores new measurements, and estimates the free space of the members that are `away`. Such a member will need
    /// space for the changes that it misses. So it is assumed to fill as fast as the fastest of the others, or its
    /// rebuild might not fit.
    pub fn record(&mut self, mut answers: Vec<(Slot, Measurement)>, away: Slots) {
        for (slot, Measurement { device, space }) in
            answers.iter_mut().filter(|_| self.has_fresh_streams)
        {
            if let Some(before) = self.measured[slot.index()].filter(|it| it.device == *device) {
                space.free_bytes = space.free_bytes.min(before.space.free_bytes);
            }
        }
        let mut free = Tally::default();
        for (slot, Measurement { space, .. }) in answers.iter() {
            free[slot.index()] = space.free_bytes;
        }
        for &(slot, answer) in &answers {
            self.measured[slot.index()] = Some(answer);
            self.free_when_seen[slot.index()] = free;
        }
        for slot in away.iter() {
            let then = &self.free_when_seen[slot.index()];
            let falls = answers
                .iter()
                .map(|(other, now)| then[other.index()].saturating_sub(now.space.free_bytes));
            if let Some(Measurement { space, .. }) = &mut self.measured[slot.index()] {
                space.free_bytes = then[slot.index()].saturating_sub(falls.max().unwrap_or(0));
            }
        }
    }

    pub fn promises(&self) -> Promises {
        Promises(self.taken, self.inodes_taken)
    }

    pub fn has_promises(&self) -> bool {
        self.taken != self.written
    }

    /// Marks `promises` as written to the members: only `bytes` of them if that is given, and otherwise all. The
    /// written bytes are subtracted from the last measurement, until a new measurement replaces it.
    pub fn keep(&mut self, promises: Promises, bytes: Option<&Tally>) {
        for (index, written) in self.written.iter_mut().enumerate() {
            let kept = bytes.map_or(u64::MAX, |bytes| *written + bytes[index]);
            let more = kept.min(promises.0[index]).saturating_sub(*written);
            *written += more;
            if let Some(Measurement { space, .. }) = &mut self.measured[index] {
                space.free_bytes = space.free_bytes.saturating_sub(more);
            }
        }
        self.has_fresh_streams = bytes.is_some();
        if bytes.is_none() {
            self.inodes_written = self.inodes_written.max(promises.1);
        }
    }

    /// Counts all that was promised after `promises` as outstanding again. Commits beside a checkpoint have streamed some of
    /// it, but the checkpoint's sync may not have covered that, so a measurement need not show it.
    pub fn reopen_after(&mut self, promises: Promises) {
        for (written, promised) in self.written.iter_mut().zip(promises.0) {
            *written = promised.min(*written);
        }
    }

    fn seen(&self) -> impl Iterator<Item = Slot> {
        Slots::ALL.iter().filter(|slot| self.measured[slot.index()].is_some())
    }

    /// Returns one member's share of a figure, which `bytes` computes from the space of the member's filesystem and the
    /// bytes promised on that filesystem. Members on the same filesystem share evenly. A member that was never measured
    /// gets the lowest figure of any measured member.
    fn share(&self, slot: Slot, bytes: impl Fn(&Space, u64) -> u64 + Copy) -> u64 {
        let Some(Measurement { device, space }) = &self.measured[slot.index()] else {
            return self.seen().map(|other| self.share(other, bytes)).min().unwrap_or(0);
        };
        let mates =
            (0..MAX_MEMBERS).filter(|&i| self.measured[i].is_some_and(|it| it.device == *device));
        let (count, promised) =
            mates.fold((0, 0), |(n, sum), i| (n + 1, sum + self.taken[i] - self.written[i]));
        bytes(space, promised) / count
    }

    /// The size that the superblock records for a member that has not been measured since the mount. `None` if the
    /// member has been measured, or no size is recorded.
    fn recalled_size(&self, slot: Slot) -> Option<u64> {
        let bytes = self.saved_sizes[slot.index()].min(MAX_MEMBER_BYTES);
        (bytes > 0 && self.measured[slot.index()].is_none()).then_some(bytes)
    }

    pub fn size(&self, slot: Slot) -> u64 {
        self.recalled_size(slot).unwrap_or_else(|| self.share(slot, |space, _| space.total_bytes))
    }

    pub fn measured_sizes(&self) -> Vec<(Slot, u64)> {
        self.seen().map(|slot| (slot, self.size(slot))).collect()
    }

    /// Reserves space for each volume's claim, which is its unused reservation, as far as free space allows.
    pub fn back(&mut self, claims: &[(ObjectId, u64)], superblock: &Superblock) {
        let mut reservations = std::mem::take(&mut self.reservations);
        // Names may have used part of the margin while a volume had its space reserved. So a reservation may reach as
        // far into the margin as names may, or it would lose that space.
        reservations.back(claims, superblock, |slot| self.unpromised(slot, Need::Names));
        self.reservations = reservations;
    }

    /// How many bytes a change may use on a member: the space that is reserved for the change's own volume, plus the
    /// space that is reserved for no volume.
    pub fn room(&self, slot: Slot, placing: impl Into<Placing>) -> u64 {
        let Placing { need, class, is_move, .. } = placing.into();
        // A move frees at least as much space as it uses, and so does the last-resort revert that gets the owner out of
        // a full array. So both may borrow from any volume's reservation.
        if is_move || need == Need::LastResort {
            return self.unpromised(slot, need);
        }
        let shared =
            self.unpromised(slot, need).saturating_sub(self.reservations.total()[slot.index()]);
        let own = self.reservations.of(class.volume);
        shared + own.map_or(0, |own| own[slot.index()].min(self.unpromised(slot, Need::Removal)))
    }

    /// A member's free space, less the outstanding promises and the part of the margin that `need` must leave free.
    /// Reserved space is included.
    fn unpromised(&self, slot: Slot, need: Need) -> u64 {
        if let Some(size_bytes) = self.recalled_size(slot) {
            // This member has been away since the mount. Members fill together, so assume that it is as full, for its
            // size, as the fullest. Assume somewhat less free space if it is too small to take part in every segment,
            // because it may have had more than its share.
            let like = |other: Slot| {
                let ratio = size_bytes as f64 / self.size(other).max(1) as f64;
                let caution = if ratio < EVEN_ENOUGH { EVEN_ENOUGH } else { 1.0 };
                (self.unpromised(other, need) as f64 * ratio * caution) as u64
            };
            return self.seen().map(like).min().unwrap_or(0);
        }
        self.share(slot, |space, promised| {
            let margin =
                (space.total_bytes / 100).clamp(1 << 20, 256 << 20).min(space.total_bytes / 8);
            let kept = match need {
                Need::Data => margin + self.rebuilding[slot.index()],
                Need::Names => margin / 4,
                Need::Removal | Need::Relief => margin / 16,
                Need::Revert | Need::LastResort => margin / 64,
            };
            space.free_bytes.saturating_sub(promised + kept)
        })
    }

    pub fn is_overdrawn(&self, slot: Slot) -> bool {
        let promised = self.taken[slot.index()] - self.written[slot.index()];
        self.measured[slot.index()]
            .is_some_and(|it| promised > it.space.free_bytes.max(OVERDRAFT_BYTES))
    }

    pub fn free_inodes(&self, slots: Slots) -> u64 {
        let promised = self.inodes_taken - self.inodes_written + SPARE_INODES;
        let free = slots.iter().map(|slot| self.share(slot, |space, _| space.free_inodes)).min();
        free.unwrap_or(0).saturating_sub(promised)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// A measurement of a member of 1,600 MiB, whose margin is 16 MiB.
    fn measured(device: u64, free_mib: u64) -> Measurement {
        Measurement {
            device,
            space: Space { total_bytes: 1600 * MIB, free_bytes: free_mib * MIB, free_inodes: 0 },
        }
    }

    #[test]
    fn changes_that_free_space_reach_deeper_into_the_margin() {
        let mut ledger = Ledger::default();
        ledger.record(vec![(Slot(0), measured(1, 20))], Slots::NONE);
        let rooms_kib = [Need::Data, Need::Names, Need::Removal, Need::Revert]
            .map(|need| ledger.room(Slot(0), need) >> 10);
        assert_eq!(rooms_kib, [4 << 10, 16 << 10, 19 << 10, (20 << 10) - 256]);
    }

    #[test]
    fn a_promise_counts_once_before_and_after_it_is_kept() {
        let mut ledger = Ledger::default();
        ledger.record(vec![(Slot(0), measured(1, 116))], Slots::NONE);
        ledger.taken[0] += 30 * MIB;
        assert_eq!(ledger.room(Slot(0), Need::Data), 70 * MIB);
        ledger.keep(ledger.promises(), None);
        assert_eq!((ledger.room(Slot(0), Need::Data), ledger.has_promises()), (70 * MIB, false));
    }

    #[test]
    fn a_member_that_is_away_fills_as_fast_as_the_fastest() {
        let mut ledger = Ledger::default();
        ledger.record((0..3).map(|it| (Slot(it), measured(it.into(), 516))).collect(), Slots::NONE);
        ledger
            .record(vec![(Slot(0), measured(0, 416)), (Slot(1), measured(1, 316))], Slot(2).into());
        assert_eq!(ledger.room(Slot(2), Need::Data), 300 * MIB);
    }
}
