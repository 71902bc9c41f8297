//! Withholds room on each member for the volumes that have a reservation.
//!
//! It is like space that was promised in advance: all others see it as taken, and the volume's own
//! changes use it up. So a volume whose files take more room than their size harms only itself.

use super::Members;
use super::capacity::data_capacity;
use super::ledger::Ledger;
use super::space::{Need, Tally};
use crate::format::superblock::Superblock;
use crate::types::{Id, Slots};
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Withheld {
    by_volume: BTreeMap<Id, Tally>,
    pub total: Tally,
}

/// The room that so much data takes with its checksums, generously.
pub fn with_overhead(bytes: u64) -> u64 {
    bytes + bytes / 32 + (4 * bytes.min(256 << 10))
}

fn data_in(tally: &Tally, slots: Slots, parity: usize) -> u64 {
    data_capacity(slots.iter().map(|slot| tally[slot.index()]), parity)
}

fn part_of(bytes: u64, part: u64, whole: u64) -> u64 {
    (u128::from(bytes) * u128::from(part.min(whole))).div_ceil(whole.max(1).into()) as u64
}

impl Withheld {
    pub fn of(&self, volume: Id) -> Option<&Tally> {
        self.by_volume.get(&volume)
    }

    /// Follows a promise to a volume.
    pub fn spend(&mut self, volume: Id, bytes: &Tally) {
        let Some(own) = self.by_volume.get_mut(&volume) else { return };
        for ((own, total), &bytes) in own.iter_mut().zip(&mut self.total).zip(bytes) {
            let spent = bytes.min(*own);
            *own -= spent;
            *total -= spent;
        }
    }

    fn set(&mut self, volume: Id, new: Tally) {
        let old = self.by_volume.remove(&volume).unwrap_or_default();
        for ((total, old), new) in self.total.iter_mut().zip(old).zip(new) {
            *total = *total - old + new;
        }
        self.by_volume.extend((new != Tally::default()).then_some((volume, new)));
    }
}

impl Ledger {
    /// Lets go of what volumes no longer claim, and withholds what they lack as far as there is room.
    pub(super) fn back(&mut self, claims: &[(Id, u64)], superblock: &Superblock) {
        let slots = superblock.slots(|member| !member.leaving);
        let parity = usize::from(superblock.parity);
        let claim_of =
            |volume| claims.binary_search_by_key(&volume, |it| it.0).map_or(0, |at| claims[at].1);
        for (volume, own) in self.withheld.by_volume.clone() {
            let (wanted, held) = (with_overhead(claim_of(volume)), data_in(&own, slots, parity));
            self.withheld.set(volume, own.map(|bytes| part_of(bytes, wanted, held)));
        }
        for &(volume, claim) in claims {
            let mut own = self.withheld.of(volume).copied().unwrap_or_default();
            let lacking = with_overhead(claim).saturating_sub(data_in(&own, slots, parity));
            if lacking == 0 {
                continue;
            }
            // Names may have gone into the margin while the volume had its room, so it may too.
            let mut rooms: Vec<_> =
                slots.iter().map(|slot| (self.room(slot, Need::Names), slot)).collect();
            rooms.sort_unstable_by(|a, b| b.cmp(a));
            // No member can take more than the smallest of the M+1 roomiest.
            let limit = rooms.get(parity).map_or(0, |it| it.0);
            let free = data_capacity(rooms.iter().map(|it| it.0), parity);
            for (room, slot) in rooms {
                own[slot.index()] += part_of(room.min(limit), lacking, free);
            }
            self.withheld.set(volume, own);
        }
    }
}

impl Members {
    pub(super) fn back_reservations(&self) {
        let (claims, superblock) = (self.unused_reservations(), self.superblock());
        self.space.lock().back(&claims, &superblock);
    }

    /// The room for data that is withheld from the root volume.
    pub fn withheld_bytes(&self) -> u64 {
        let (slots, parity) = (self.staying(), self.parity());
        data_in(&self.space.lock().withheld.total, slots, parity)
    }

    /// The volumes for which less is withheld than they can claim, each with about how much less.
    pub fn unbacked_reservations(&self) -> Vec<(Id, u64)> {
        let (claims, slots, parity) = (self.unused_reservations(), self.staying(), self.parity());
        let ledger = self.space.lock();
        // What a deletion frees is withheld only after its checkpoint.
        let freeing: u64 = ledger.freeing.values().sum();
        let lack = |(volume, claim): (Id, u64)| {
            let held = ledger.withheld.of(volume).map_or(0, |own| data_in(own, slots, parity));
            (volume, claim.saturating_sub(held + freeing))
        };
        claims.into_iter().map(lack).filter(|it| it.1 > 0 && !ledger.has_promises()).collect()
    }
}
