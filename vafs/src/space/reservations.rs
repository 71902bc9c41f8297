//! Keeps the volumes' reservations backed by free space.

use super::FreeSpace;
use crate::types::ObjectId;
use crate::volumes::data_in;

impl FreeSpace {
    /// Makes the reservations match what the volumes claim now.
    pub fn back_reservations(&self) {
        let (claims, superblock) = (self.quotas.unused_reservations(), self.members.superblock());
        self.ledger.lock().back(&claims, &superblock);
    }

    /// The room for data that is withheld from the root volume.
    pub fn reserved_bytes(&self) -> u64 {
        let (slots, parity) = (self.members.staying(), self.members.parity());
        data_in(self.ledger.lock().reservations.total(), slots, parity)
    }

    /// The volumes for which less is withheld than they can claim, each with about how much less.
    pub fn unbacked_reservations(&self) -> Vec<(ObjectId, u64)> {
        let (claims, slots, parity) =
            (self.quotas.unused_reservations(), self.members.staying(), self.members.parity());
        let ledger = self.ledger.lock();
        // What a deletion frees is withheld only after its checkpoint.
        let freeing: u64 = ledger.freeing.values().sum();
        let lack = |(volume, claim): (ObjectId, u64)| {
            let held = ledger.reservations.of(volume).map_or(0, |own| data_in(own, slots, parity));
            (volume, claim.saturating_sub(held + freeing))
        };
        claims.into_iter().map(lack).filter(|it| it.1 > 0 && !ledger.has_promises()).collect()
    }
}
