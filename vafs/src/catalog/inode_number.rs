//! Gives the objects of snapshots inode numbers of their own.

use crate::format::catalog::Snap;
use crate::types::Id;

/// An inode number has an id in so many bits, and above them the *slot* of a snapshot, or 0.
const ID_BITS: u32 = 49;
/// Snapshots take the slots from 1 up to this one in turn.
pub const SLOTS: u64 = (1 << (64 - ID_BITS)) - 2;
pub const SNAPSHOTS_NAME: &str = ".snapshots";
pub const fn in_slot(slot: u64, id: Id) -> Id {
    Id(slot << ID_BITS | id.0)
}
pub fn split_slot(Id(number): Id) -> (u64, Id) {
    (number >> ID_BITS, Id(number % (1 << ID_BITS)))
}

/// The directory in a volume's root that is not listed, and has an entry for each of its snapshots.
pub fn snapshots_dir(volume: Id) -> Id {
    in_slot(SLOTS + 1, volume)
}

/// The volume that an inode number is the `.snapshots` of.
pub fn volume_of_dir(number: Id) -> Option<Id> {
    let (slot, id) = split_slot(number);
    (slot == SLOTS + 1).then_some(id)
}

pub fn slot_of(snapshot: &Snap) -> u64 {
    snapshot.serial % SLOTS + 1
}
