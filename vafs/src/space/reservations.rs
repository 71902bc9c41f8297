//! Keeps the volumes' reservations backed by free space.

use super::FreeSpace;
use crate::types::ObjectId;
use crate::volumes::data_in;

impl FreeSpace {
    /// Adjusts the space that is reserved on the members to match each volume's unused reservation.
    pub fn back_reservations(&self) {
        let (claims, superblock) = (self.quotas.unused_reservations(), self.members.superblock());
        self.ledger.lock().back(&claims, &superblock);
    }

    /// How much data would fit in the space that is reserved for volumes. The root volume cannot use that space.
    pub fn reserved_bytes(&self) -> u64 {
        let (slots, parity) = (self.members.staying(), self.members.parity());
        data_in(self.ledger.lock().reservations.total(), slots, parity)
    }

    /// Lists the volumes whose unused reservation is not fully backed by free space, each with roughly how many bytes
    /// are missing. The list is empty while any promise is outstanding.
    pub fn unbacked_reservations(&self) -> Vec<(ObjectId, u64)> {
        let (claims, slots, parity) =
            (self.quotas.unused_reservations(), self.members.staying(), self.members.parity());
        let ledger = self.ledger.lock();
        // Count the space that deletions are about to free. It can be reserved only after their checkpoint.
        let freeing: u64 = ledger.freeing.values().sum();
        let lack = |(volume, claim): (ObjectId, u64)| {
            let held = ledger.reservations.of(volume).map_or(0, |own| data_in(own, slots, parity));
            (volume, claim.saturating_sub(held + freeing))
        };
        claims.into_iter().map(lack).filter(|it| it.1 > 0 && !ledger.has_promises()).collect()
    }
}
