//! Chooses the members for new data, so that disks of any size fill together.

use super::Members;
use super::space::{EVEN_ENOUGH, Need};
use crate::error::Result;
use crate::words::{Id, Slot, Slots};
use rustix::io::Errno;
use smallvec::SmallVec;

impl Members {
    /// The M+1 members for a small object: sound ones with room first, and among those by turns
    /// that favour the emptier.
    pub fn choose_homes(&self, id: Id) -> Slots {
        let (staying, sound, count) = (self.staying(), self.sound(), self.parity() + 1);
        let ledger = self.space.lock();
        let mut rooms: SmallVec<[(Slot, u64); 16]> =
            staying.iter().map(|slot| (slot, ledger.room(slot, Need::Data))).collect();
        drop(ledger);
        let mut random = fastrand::Rng::with_seed(id.0);
        // Weighted sampling without replacement, after Efraimidis and Spirakis.
        let mut draw = |room: u64| (-(1.0 - random.f64()).ln() / (room as f64 + 1.0)).to_bits();
        rooms.sort_by_cached_key(|&(slot, room)| (room < 1 << 16, !sound.has(slot), draw(room)));
        rooms.iter().take(count).map(|it| it.0).collect()
    }

    /// Those that have room for more data.
    pub fn with_room(&self, bytes: u64) -> Slots {
        let (staying, ledger) = (self.staying(), self.space.lock());
        staying.iter().filter(|&slot| ledger.room(slot, Need::Data) >= bytes).collect()
    }

    /// The members for a new segment that is to hold `bytes`.
    ///
    /// The M+1 roomiest limit the array, so they take part in every segment. Unless `widest`, each
    /// of the others takes part in proportion to its room, so that all fill together. A segment
    /// that moves will give back `freed` bytes on some members, and may borrow that from the margin.
    pub fn choose_stripe(&self, bytes: u64, widest: bool, freed: (Slots, u64)) -> Result<Slots> {
        let (staying, parity, mut ledger) = (self.staying(), self.parity(), self.space.lock());
        let lent = |slot| if freed.0.has(slot) { freed.1 } else { 0 };
        let room =
            |slot| ledger.room(slot, Need::Names).min(ledger.room(slot, Need::Data) + lent(slot));
        let mut rooms: Vec<_> = staying.iter().map(|slot| (slot, room(slot))).collect();
        rooms.sort_by_key(|&(_, room)| std::cmp::Reverse(room));
        let fits = |width: &usize| rooms[width - 1].1 >= bytes.div_ceil((width - parity) as u64);
        let width = (parity + 1..=rooms.len()).rev().find(fits).ok_or(Errno::NOSPC)?;
        let limit = rooms[parity].1.max(1) as f64;
        let takes_part = |&&(slot, room): &&(Slot, u64)| {
            let (share, owed) = (room as f64 / limit, &mut ledger.owed[slot.index()]);
            *owed += if widest || share >= EVEN_ENOUGH { 1.0 } else { share };
            let is_due = *owed >= 0.5;
            *owed -= f64::from(u8::from(is_due));
            is_due
        };
        let chosen: Vec<_> = rooms[..width].iter().filter(takes_part).collect();
        let share = bytes.div_ceil(chosen.len().saturating_sub(parity).max(1) as u64);
        Ok(match chosen.len() > parity && chosen.iter().all(|it| it.1 >= share) {
            true => chosen.iter().map(|it| it.0).collect(),
            false => rooms[..width].iter().map(|it| it.0).collect(),
        })
    }
}
