//! Reserves space on each member for the volumes that have a reservation.
//!
//! Reserved space is like space that was promised in advance: other volumes see it as taken, and the volume's own
//! changes use it up. So if a volume's files take more space than their size suggests, only that volume runs short.
//!
//! A volume's *claim* is the part of its reservation that it has not used yet, in bytes of data.

use crate::format::superblock::Superblock;
use crate::tally::{EVEN_ENOUGH, Tally, data_capacity};
use crate::types::{ObjectId, Slot, Slots};
use std::collections::BTreeMap;

/// Extra space that is reserved for the end of a file, which is not spread evenly but lies on a few members.
const SLACK_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Reservations {
    by_volume: BTreeMap<ObjectId, Tally>,
    total: Tally,
}

/// A generous estimate of the space that `bytes` of data take, including checksums and slack.
pub fn with_overhead(bytes: u64) -> u64 {
    bytes + bytes / 32 + (4 * bytes).min(SLACK_BYTES)
}

/// How much data fits on the members `slots` with this parity, if `tally` gives the space on each.
pub fn data_in(tally: &Tally, slots: Slots, parity: usize) -> u64 {
    data_capacity(slots.iter().map(|slot| tally[slot.index()]), parity)
}

/// Scales `bytes` by the fraction `part / whole`, which is capped at 1, and rounds up.
fn part_of(bytes: u64, part: u64, whole: u64) -> u64 {
    (u128::from(bytes) * u128::from(part.min(whole))).div_ceil(whole.max(1).into()) as u64
}

impl Reservations {
    /// The space that is reserved on each member, for all volumes together.
    pub fn total(&self) -> &Tally {
        &self.total
    }

    pub fn of(&self, volume: ObjectId) -> Option<&Tally> {
        self.by_volume.get(&volume)
    }

    /// Call this after promising `bytes` to a change in `volume`, so that they come out of the volume's reserved space.
    pub fn spend(&mut self, volume: ObjectId, bytes: &Tally) {
        let Some(own) = self.by_volume.get_mut(&volume) else { return };
        for ((own, total), &bytes) in own.iter_mut().zip(&mut self.total).zip(bytes) {
            let spent = bytes.min(*own);
            *own -= spent;
            *total -= spent;
        }
    }

    fn set(&mut self, volume: ObjectId, new: Tally) {
        let old = self.by_volume.remove(&volume).unwrap_or_default();
        for ((total, old), new) in self.total.iter_mut().zip(old).zip(new) {
            *total = *total - old + new;
        }
        self.by_volume.extend((new != Tally::default()).then_some((volume, new)));
    }
}

/// The extra space to reserve if a volume's shares on the members, `own`, are unequal. A segment takes equal space on
/// each of its members, so the last few segments cannot use up unequal shares.
fn left_over(own: &Tally, superblock: &Superblock) -> u64 {
    let shares = || superblock.slots(|member| !member.leaving).iter().map(|slot| own[slot.index()]);
    let is_even =
        shares().min().unwrap_or(0) as f64 >= shares().max().unwrap_or(0) as f64 * EVEN_ENOUGH;
    if is_even { 0 } else { superblock.sizing.segment_bytes() }
}

impl Reservations {
    /// Makes the reserved space match `claims`, which are sorted by volume. Releases what a volume no longer claims,
    /// and reserves what it lacks, as far as free space allows. `unpromised` gives a member's free space, including the
    /// space that is reserved.
    pub fn back(
        &mut self,
        claims: &[(ObjectId, u64)],
        superblock: &Superblock,
        unpromised: impl Fn(Slot) -> u64,
    ) {
        let slots = superblock.slots(|member| !member.leaving);
        let held = |own: &Tally| data_in(own, slots, superblock.parity.into());
        for (volume, own) in self.by_volume.clone() {
            let claim = claims.binary_search_by_key(&volume, |it| it.0).ok().map(|at| claims[at].1);
            // Keep the full slack even when the claim is small, because the volume's last writes need it most.
            let kept = claim
                .map_or(0, |claim| claim + claim / 32 + SLACK_BYTES + left_over(&own, superblock));
            self.set(volume, own.map(|bytes| part_of(bytes, kept, held(&own))));
        }
        // Go through the claims twice, because `left_over` depends on the shares that the first round reserves.
        for &(volume, claim) in claims.iter().chain(claims) {
            let own = self.of(volume).copied().unwrap_or_default();
            let wanted = with_overhead(claim) + left_over(&own, superblock).min(claim);
            let lacking = wanted.saturating_sub(held(&own));
            if lacking > 0 {
                self.grow(volume, lacking, superblock, &unpromised);
            }
        }
    }

    /// Reserves space for `bytes` more of data for a volume, taking from each member in proportion to its free space.
    fn grow(
        &mut self,
        volume: ObjectId,
        bytes: u64,
        superblock: &Superblock,
        unpromised: impl Fn(Slot) -> u64,
    ) {
        let mut own = self.of(volume).copied().unwrap_or_default();
        let (slots, parity) =
            (superblock.slots(|member| !member.leaving), usize::from(superblock.parity));
        let room = |slot: Slot| unpromised(slot).saturating_sub(self.total[slot.index()]);
        let mut rooms: Vec<_> = slots.iter().map(|slot| (room(slot), slot)).collect();
        rooms.sort_unstable_by(|a, b| b.cmp(a));
        // No member can usefully give more than the smallest of the M+1 members with the most free space.
        let limit = rooms.get(parity).map_or(0, |it| it.0);
        let free = data_capacity(rooms.iter().map(|it| it.0), parity);
        for (room, slot) in rooms {
            own[slot.index()] += part_of(room.min(limit), bytes, free);
        }
        self.set(volume, own);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::members::example_superblock;

    const MIB: u64 = 1 << 20;

    #[test]
    fn reservations_hold_what_is_claimed_as_far_as_it_is_free_and_give_it_back() {
        let (superblock, first, second) = (example_superblock(3, 1), ObjectId(5), ObjectId(6));
        let held_mib =
            |all: &Reservations, volume| all.of(volume).map_or(0, |own| (own[0] + own[1]) / MIB);
        let mut all = Reservations::default();
        // Two of the three members hold data, so 200 MiB fit. 128 MiB take 4 MiB of checksums and 1 MiB of slack.
        all.back(&[(first, 128 * MIB), (second, 128 * MIB)], &superblock, |_| 100 * MIB);
        assert_eq!([held_mib(&all, first), held_mib(&all, second)], [133, 67]);
        assert_eq!(all.total()[..4], [100 * MIB, 100 * MIB, 100 * MIB, 0]);
        all.back(&[(second, 128 * MIB)], &superblock, |_| 100 * MIB);
        assert_eq!([held_mib(&all, first), held_mib(&all, second)], [0, 133]);
        all.spend(second, &[MIB; 32]);
        assert_eq!(held_mib(&all, second), 131);
    }
}
