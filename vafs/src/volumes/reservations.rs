//! Withholds room on each member for the volumes that have a reservation.
//!
//! It is like space that was promised in advance: all others see it as taken, and the volume's own
//! changes use it up. So a volume whose files take more room than their size harms only itself.

use crate::format::superblock::Superblock;
use crate::tally::{EVEN_ENOUGH, Tally, data_capacity};
use crate::types::{ObjectId, Slot, Slots};
use std::collections::BTreeMap;

/// For the end of a file, which lies on few members.
const SLACK_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Reservations {
    by_volume: BTreeMap<ObjectId, Tally>,
    total: Tally,
}

/// The room that so much data takes with its checksums, generously.
pub fn with_overhead(bytes: u64) -> u64 {
    bytes + bytes / 32 + (4 * bytes).min(SLACK_BYTES)
}

/// How much data fits in this space on these members.
pub fn data_in(tally: &Tally, slots: Slots, parity: usize) -> u64 {
    data_capacity(slots.iter().map(|slot| tally[slot.index()]), parity)
}

fn part_of(bytes: u64, part: u64, whole: u64) -> u64 {
    (u128::from(bytes) * u128::from(part.min(whole))).div_ceil(whole.max(1).into()) as u64
}

impl Reservations {
    /// What all volumes together hold on each member.
    pub fn total(&self) -> &Tally {
        &self.total
    }

    pub fn of(&self, volume: ObjectId) -> Option<&Tally> {
        self.by_volume.get(&volume)
    }

    /// Follows a promise to a volume.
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

/// A segment has one layout, so the last few leave some of unequal shares over.
fn left_over(own: &Tally, superblock: &Superblock) -> u64 {
    let shares = || superblock.slots(|member| !member.leaving).iter().map(|slot| own[slot.index()]);
    let is_even =
        shares().min().unwrap_or(0) as f64 >= shares().max().unwrap_or(0) as f64 * EVEN_ENOUGH;
    if is_even { 0 } else { superblock.sizing.segment_bytes() }
}

impl Reservations {
    /// Lets go of what volumes no longer claim, and sets aside what they lack as far as it is free. `unpromised`
    /// gives a member's free space, including what is reserved.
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
            // Its last writes need the slack most, so that does not shrink with the claim.
            let kept = claim
                .map_or(0, |claim| claim + claim / 32 + SLACK_BYTES + left_over(&own, superblock));
            self.set(volume, own.map(|bytes| part_of(bytes, kept, held(&own))));
        }
        // The first round shows whether the shares are even.
        for &(volume, claim) in claims.iter().chain(claims) {
            let own = self.of(volume).copied().unwrap_or_default();
            let wanted = with_overhead(claim) + left_over(&own, superblock).min(claim);
            let lacking = wanted.saturating_sub(held(&own));
            if lacking > 0 {
                self.grow(volume, lacking, superblock, &unpromised);
            }
        }
    }

    /// Adds room for so much data to what a volume has, from each member in proportion.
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
        // No member can take more than the smallest of the M+1 roomiest.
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
