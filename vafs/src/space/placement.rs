//! Chooses the members for new data, so that disks of different sizes become full at the same time.

use super::{FreeSpace, Need};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::storage_class::StorageClass;
use crate::format::superblock::{Features, Sizing};
use crate::tally::{EVEN_ENOUGH, data_capacity};
use crate::types::{MAX_MEMBERS, ObjectId, Policy, Slot, Slots};
use rustix::io::Errno;
use smallvec::SmallVec;

/// `data_that_fits` simulates placing at most this many segments. With more free space than that, the space that the
/// last segments leave unused is too small a part to matter.
const MAX_FORESEEN_SEGMENTS: u64 = 256;

/// Members, each with its available space in bytes.
type Rooms = Vec<(Slot, u64)>;

/// The rules for where a change to an object may put its blocks, and which space it may use.
#[derive(Clone, Copy)]
pub struct Placing {
    /// Whether every member gets a copy, as for a directory.
    pub everywhere: bool,
    pub need: Need,
    pub class: StorageClass,
    /// Whether the change frees about as much space as it uses. Such a change may borrow space that is reserved for any
    /// volume.
    pub is_move: bool,
}

impl From<Need> for Placing {
    fn from(need: Need) -> Self {
        Self { everywhere: false, need, class: StorageClass::default(), is_move: false }
    }
}

impl Placing {
    pub fn as_for(self, need: Need) -> Self {
        Self { need, ..self }
    }
}

impl FreeSpace {
    /// How many lost members an object's new segments and checksum tree nodes have to survive. The comments below call
    /// this number M.
    pub fn parity_for(&self, placing: Placing) -> usize {
        let superblock = self.members.superblock();
        let policy = match placing.everywhere {
            // With policies, any directory may lead to files that have more parity than the array's default. So
            // directories have to survive as many losses as any file can.
            true if superblock.features.has(Features::POLICIES) => Policy::Mirror,
            true => Policy::Inherit,
            false => placing.class.policy,
        };
        policy.parity(superblock.slots(|member| !member.leaving).len(), superblock.parity.into())
    }

    /// Chooses the M+1 members that hold a small object. Members that have free space come first, and among them the
    /// sound members. Ties are broken by a random draw, seeded by the id, that favours emptier members.
    pub fn choose_homes(&self, id: ObjectId, placing: Placing) -> Slots {
        let staying = self.members.staying();
        let sound = self.members.sound();
        let count = self.parity_for(placing) + 1;
        let ledger = self.ledger.lock();
        let mut rooms: SmallVec<[(Slot, u64); 16]> = staying
            .iter()
            .map(|slot| (slot, ledger.room(slot, placing.as_for(Need::Data))))
            .collect();
        drop(ledger);
        let mut random = fastrand::Rng::with_seed(id.0);
        // Weighted sampling without replacement, after Efraimidis and Spirakis.
        let mut draw = |room: u64| (-(1.0 - random.f64()).ln() / (room as f64 + 1.0)).to_bits();
        rooms.sort_by_cached_key(|&(slot, room)| (room < 1 << 16, !sound.has(slot), draw(room)));
        rooms.iter().take(count).map(|it| it.0).collect()
    }

    /// Whether `holders` is still a valid set for an object's copies: it has M+1 members, and none is leaving the
    /// array.
    pub fn suit_shape(&self, holders: Slots, placing: Placing) -> bool {
        holders.len() == self.parity_for(placing) + 1
            && (holders - self.members.staying()).is_empty()
    }

    /// The members that are not leaving and have space for `bytes` more of data.
    pub fn with_room(&self, bytes: u64, placing: Placing) -> Slots {
        let staying = self.members.staying();
        let ledger = self.ledger.lock();
        staying
            .iter()
            .filter(|&slot| ledger.room(slot, placing.as_for(Need::Data)) >= bytes)
            .collect()
    }

    /// Chooses the members for a new segment that is to hold `bytes`. With `widest`, every member that has enough space
    /// is used. For a segment that is being moved, `freed` gives its old members and the bytes that the move frees on
    /// each. The new segment may borrow that much from their margins.
    pub fn choose_stripe(
        &self,
        bytes: u64,
        widest: bool,
        freed: (Slots, u64),
        placing: Placing,
    ) -> Result<Slots> {
        let staying = self.members.staying();
        let parity = self.parity_for(placing);
        let mut ledger = self.ledger.lock();
        let lent = |slot| if freed.0.has(slot) { freed.1 } else { 0 };
        let room = |slot| {
            ledger
                .room(slot, placing.as_for(Need::Names))
                .min(ledger.room(slot, placing.as_for(Need::Data)) + lent(slot))
        };
        let mut rooms = staying.iter().map(|slot| (slot, room(slot))).collect();
        Ok(choose(&mut rooms, &mut ledger.owed, parity, bytes, widest).ok_or(Errno::NOSPC)?)
    }

    /// The fallback for when no set of members has space for a whole segment. Chooses the set that can hold the most
    /// data, and fails with `ENOSPC` if that is less than `bytes`.
    pub fn choose_last_stripe(&self, bytes: u64, placing: Placing) -> Result<Slots> {
        let staying = self.members.staying();
        let parity = self.parity_for(placing);
        let ledger = self.ledger.lock();
        let mut rooms = staying
            .iter()
            .map(|slot| (slot, ledger.room(slot, placing.as_for(Need::Data))))
            .collect();
        let (slots, fits) = choose_last(&mut rooms, parity);
        if fits >= bytes { Ok(slots) } else { Err(Errno::NOSPC.into()) }
    }
}

fn sort_roomiest_first(rooms: &mut Rooms) {
    rooms.sort_by_key(|&(slot, room)| (std::cmp::Reverse(room), slot));
}

/// Chooses the members for a segment of `bytes`, or returns `None` if it does not fit. The M+1 members with the most
/// free space limit the array's capacity, so they take part in every segment. Unless `widest` is set, each other member
/// takes part in proportion to its free space, so that all fill together. For example, a member with half as much free
/// space takes part in every second segment.
fn choose(
    rooms: &mut Rooms,
    owed: &mut [f64; MAX_MEMBERS],
    parity: usize,
    bytes: u64,
    widest: bool,
) -> Option<Slots> {
    sort_roomiest_first(rooms);
    let fits = |width: &usize| rooms[width - 1].1 >= bytes.div_ceil((width - parity) as u64);
    let width = (parity + 1..=rooms.len()).rev().find(fits)?;
    let limit = rooms[parity].1.max(1) as f64;
    let takes_part = |&&(slot, room): &&(Slot, u64)| {
        let share = room as f64 / limit;
        let owed = &mut owed[slot.index()];
        *owed += if widest || share >= EVEN_ENOUGH { 1.0 } else { share };
        let is_due = *owed >= 0.5;
        *owed -= f64::from(u8::from(is_due));
        is_due
    };
    let chosen: Vec<_> = rooms[..width].iter().filter(takes_part).collect();
    let share = bytes.div_ceil(chosen.len().saturating_sub(parity).max(1) as u64);
    Some(match chosen.len() > parity && chosen.iter().all(|it| it.1 >= share) {
        true => chosen.iter().map(|it| it.0).collect(),
        false => rooms[..width].iter().map(|it| it.0).collect(),
    })
}

/// Returns the set of members on which one segment can hold the most data, and how many bytes that is.
fn choose_last(rooms: &mut Rooms, parity: usize) -> (Slots, u64) {
    sort_roomiest_first(rooms);
    let holds = |width: usize| rooms[width - 1].1 * (width - parity) as u64;
    let Some(width) = (parity + 1..=rooms.len()).max_by_key(|&width| holds(width)) else {
        return (Slots::NONE, 0);
    };
    (rooms[..width].iter().map(|it| it.0).collect(), holds(width))
}

/// Returns the length of the longest file that fits in the free space `rooms`. A segment takes equal space on each of
/// its members, so on unequal members the last few segments leave some space unused. To find out how much, this
/// simulates placing the segments as a writer would.
pub(super) fn data_that_fits(
    mut rooms: Rooms,
    mut owed: [f64; MAX_MEMBERS],
    parity: usize,
    sizing: Sizing,
) -> u64 {
    // Subtract the overhead. Each of the M+1 copies of the checksums takes 1/512 of the space, plus the tree nodes of
    // each segment. The member's own filesystem needs a little as well.
    let count = rooms.len() as u64;
    let data = (rooms.len() - parity) as u64;
    let last_nodes = sizing.segment_bytes() / 512 * count / data + 4 * BLOCK;
    for (_, room) in &mut rooms {
        let nodes = *room / sizing.segment_blocks as u64 * 3 * data / count;
        let checksums = (*room / 512 + nodes) * (parity as u64 + 1);
        *room = room.saturating_sub(checksums + *room / 256 + last_nodes);
    }
    let whole = data_capacity(rooms.iter().map(|it| it.1), parity);
    let segment_bytes = sizing.segment_bytes();
    if whole > MAX_FORESEEN_SEGMENTS * segment_bytes {
        return whole - segment_bytes;
    }
    let mut placed = 0;
    while let Some(slots) = choose(&mut rooms, &mut owed, parity, segment_bytes, false) {
        let share = segment_bytes.div_ceil((slots.len() - parity) as u64);
        for it in rooms.iter_mut().filter(|it| slots.has(it.0)) {
            it.1 -= share;
        }
        placed += segment_bytes;
    }
    // Round the rest down to whole stripes, because even the first chunk of a file's last stripe takes space on M+1
    // members.
    let stripe_bytes = (sizing.chunk_blocks * (rooms.len() - parity)) as u64 * BLOCK;
    placed + choose_last(&mut rooms, parity).1 / stripe_bytes * stripe_bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn rooms(sizes_mib: &[u64]) -> Rooms {
        (0..).map(Slot).zip(sizes_mib.iter().map(|it| it * MIB)).collect()
    }

    #[test]
    fn a_member_of_half_the_size_takes_every_other_segment() {
        let (mut rooms, mut owed) = (rooms(&[1000, 500, 1000]), [0.0; MAX_MEMBERS]);
        let chosen: Vec<_> =
            (0..10).map(|_| choose(&mut rooms, &mut owed, 1, 16 * MIB, false).unwrap()).collect();
        let count = |slot| chosen.iter().filter(|it| it.has(Slot(slot))).count();
        assert_eq!([0, 1, 2].map(count), [10, 5, 10]);
    }

    #[test]
    fn a_segment_leaves_out_the_members_that_are_too_full_for_their_share() {
        let choose = |sizes| choose(&mut rooms(sizes), &mut [0.0; MAX_MEMBERS], 1, 16 * MIB, true);
        assert_eq!(choose(&[8, 8, 8]), Some(Slots(0b111)));
        assert_eq!(choose(&[16, 7, 16]), Some(Slots(0b101)));
        assert_eq!(choose(&[100, 7, 15]), None);
    }

    #[test]
    fn what_is_said_to_fit_is_within_three_percent_of_all_but_the_largest_members() {
        let sizing = crate::members::example_superblock(4, 1).sizing;
        let fits_mib =
            data_that_fits(rooms(&[500, 1000, 1000, 4000]), [0.0; MAX_MEMBERS], 1, sizing) / MIB;
        assert!((2425..=2500).contains(&fits_mib), "{fits_mib}");
    }
}
