//! Chooses the members for new data, so that disks of any size fill together.

use super::{FreeSpace, Need};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::storage_class::StorageClass;
use crate::format::superblock::{Features, Sizing};
use crate::tally::{EVEN_ENOUGH, data_capacity};
use crate::types::{MAX_MEMBERS, ObjectId, Policy, Slot, Slots};
use rustix::io::Errno;
use smallvec::SmallVec;

/// With room for more segments than this, what is left over at the end is lost in the rounding.
const MAX_FORESEEN_SEGMENTS: u64 = 256;

/// Members, each with its room in bytes.
type Rooms = Vec<(Slot, u64)>;

/// Where a change of an object may put things.
#[derive(Clone, Copy)]
pub struct Placing {
    /// A copy on every member, as a directory has.
    pub everywhere: bool,
    pub need: Need,
    pub class: StorageClass,
    /// It gives back about as much as it takes, and so may use what is withheld for reservations.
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
    /// How many members an object's new segments and nodes have to outlive. It is M in what follows.
    pub fn parity_for(&self, placing: Placing) -> usize {
        let superblock = self.members.superblock();
        let policy = match placing.everywhere {
            // Any directory may lead to files that outlive more than the array.
            true if superblock.features.has(Features::POLICIES) => Policy::Mirror,
            true => Policy::Inherit,
            false => placing.class.policy,
        };
        policy.parity(superblock.slots(|member| !member.leaving).len(), superblock.parity.into())
    }

    /// The M+1 members for a small object: sound ones with room first, and among those by turns
    /// that favour the emptier.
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

    /// Whether these members are the right number for copies, and all stay.
    pub fn suit_shape(&self, holders: Slots, placing: Placing) -> bool {
        holders.len() == self.parity_for(placing) + 1
            && (holders - self.members.staying()).is_empty()
    }

    /// Those that have room for more data.
    pub fn with_room(&self, bytes: u64, placing: Placing) -> Slots {
        let staying = self.members.staying();
        let ledger = self.ledger.lock();
        staying
            .iter()
            .filter(|&slot| ledger.room(slot, placing.as_for(Need::Data)) >= bytes)
            .collect()
    }

    /// The members for a new segment that is to hold `bytes`. A segment that moves will give back
    /// `freed` bytes on some members, and may borrow that from the margin.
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

    /// The members that can take the most of a segment, when none can take it all.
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

/// The M+1 roomiest limit the array, so they take part in every segment. Unless `widest`, each of
/// the others takes part in proportion to its room, so that all fill together.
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

/// The layout that holds the most, and how much that is.
fn choose_last(rooms: &mut Rooms, parity: usize) -> (Slots, u64) {
    sort_roomiest_first(rooms);
    let holds = |width: usize| rooms[width - 1].1 * (width - parity) as u64;
    let Some(width) = (parity + 1..=rooms.len()).max_by_key(|&width| holds(width)) else {
        return (Slots::NONE, 0);
    };
    (rooms[..width].iter().map(|it| it.0).collect(), holds(width))
}

/// How long a file fits in this room. A segment has one layout, so on unequal members the last few
/// leave some of it over. That is found by placing them as a writer would.
pub(super) fn data_that_fits(
    mut rooms: Rooms,
    mut owed: [f64; MAX_MEMBERS],
    parity: usize,
    sizing: Sizing,
) -> u64 {
    // Each of M+1 copies of the checksums takes a 512th and the nodes of each segment, and the
    // member's filesystem needs a little as well.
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
    // A file ends in a stripe whose first chunk takes room on M+1 members.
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
