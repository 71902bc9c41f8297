//! The account of each member's space: what was measured, promised since, and is on its way back.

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

/// No size from a superblock counts for more, so that their sum cannot overflow.
const MAX_MEMBER_BYTES: u64 = 1 << 58;
const SPARE_INODES: u64 = 16;
/// A member's reserve covers this much, so even a full one is not checkpointed after every change.
const OVERDRAFT_BYTES: u64 = 128 << 10;

/// A member's device, and the space there.
#[derive(Clone, Copy)]
pub struct Measurement {
    pub(super) device: u64,
    pub(super) space: Space,
}

#[derive(Default)]
pub struct Ledger {
    pub(super) measured: [Option<Measurement>; MAX_MEMBERS],
    pub(super) measured_at: Option<Instant>,
    /// Rises before and after each commit and checkpoint, so it is odd while promises are being written.
    /// A measurement from such a time would count them twice.
    pub(super) writeouts: u64,
    pub(super) saved_sizes: Tally,
    /// For each member, what was free on all of them when it last answered.
    free_when_seen: [Tally; MAX_MEMBERS],
    /// Running totals. Their difference is promised and not yet on the member.
    pub(super) taken: Tally,
    written: Tally,
    pub(super) inodes_taken: u64,
    inodes_written: u64,
    /// The room for data that comes back with the checkpoint of each commit.
    pub(super) freeing: BTreeMap<u64, u64>,
    /// What members that are rebuilt from nothing have yet to get.
    pub(super) rebuilding: Tally,
    pub(super) reservations: Reservations,
    pub(super) restripe: RestripeProgress,
    /// How much of a segment each member is owed, for members that take only some.
    pub(super) owed: [f64; MAX_MEMBERS],
    pub(super) is_low: bool,
    /// Streams were written since the members were last synced whole. Until then btrfs counts their
    /// room as free, so no measurement is believed that shows more than there was.
    has_fresh_streams: bool,
}

/// How far the restripe of one generation is.
#[derive(Clone, Copy, Default)]
pub struct RestripeProgress {
    pub(super) generation: u64,
    /// What the array held when this was first seen. Later data has the new shape anyway.
    pub(super) usage: Usage,
    pub(super) done_bytes: u64,
}

/// The promises made up to some moment.
#[derive(Clone, Copy, Default)]
pub struct Promises(Tally, u64);

impl Ledger {
    /// A member that is away will need room for what it misses. It is taken to fill as fast as the
    /// fastest of the others, or catch-up could not fit.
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

    /// Of the promises given, these bytes, or else all, are on the members now. They count against
    /// the last measurement until a new one is recorded.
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

    fn seen(&self) -> impl Iterator<Item = Slot> {
        Slots::ALL.iter().filter(|slot| self.measured[slot.index()].is_some())
    }

    /// Members on one filesystem share its space evenly. One that was never seen is taken to be
    /// like the fullest.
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

    /// The size of a member that has been away since the mount, if the superblock has it.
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

    /// Sets space aside for what each volume claims, as far as it is free.
    pub fn back(&mut self, claims: &[(ObjectId, u64)], superblock: &Superblock) {
        let mut reservations = std::mem::take(&mut self.reservations);
        // Names may have gone into the margin while a volume had its space, so a reservation may too.
        reservations.back(claims, superblock, |slot| self.unpromised(slot, Need::Names));
        self.reservations = reservations;
    }

    /// What a change may take of a member: what is withheld for its volume, and what is for none.
    pub fn room(&self, slot: Slot, placing: impl Into<Placing>) -> u64 {
        let Placing { need, class, is_move, .. } = placing.into();
        // A move, and the owner's way out of a full array, free at least as much space as they use.
        // So they may borrow from any volume's reservation.
        if is_move || need == Need::LastResort {
            return self.unpromised(slot, need);
        }
        let shared =
            self.unpromised(slot, need).saturating_sub(self.reservations.total()[slot.index()]);
        let own = self.reservations.of(class.volume);
        shared + own.map_or(0, |own| own[slot.index()].min(self.unpromised(slot, Need::Removal)))
    }

    fn unpromised(&self, slot: Slot, need: Need) -> u64 {
        if let Some(size_bytes) = self.recalled_size(slot) {
            // Members fill together, so for its size it is about as full as the fullest. Unless
            // it takes every segment, it may have had more than its turn.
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

    /// Members of 1,600 MiB, whose margin is 16 MiB.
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
