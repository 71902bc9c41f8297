//! How much room each member has, and what is promised of it already.
//!
//! Space is taken here when a change is accepted, long before it reaches the members.

use super::{Happening, Lane, Members};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::superblock::Superblock;
use crate::status::Capacity;
use crate::words::{MAX_MEMBERS, Size, Slot, Slots};
use member_fs::Space;
use rustix::io::Errno;
use std::time::{Duration, Instant};

const MEASUREMENT_LIFE: Duration = Duration::from_secs(1);
/// No size from a superblock counts for more, so that their sum cannot overflow.
const MAX_MEMBER_BYTES: u64 = 1 << 58;
/// A member with this share of the room of the roomiest that limit the array takes every segment.
pub const EVEN_ENOUGH: f64 = 0.9;
const SPARE_INODES: u64 = 16;

/// Bytes, by slot.
pub type Tally = [u64; MAX_MEMBERS];

/// How deep into the margin a change may reach.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Data,
    /// Names and directories, which need room on every member, even on one that is full of data.
    Names,
    /// A change that frees space in the end. It is never refused.
    Relief,
}

#[derive(Default)]
pub struct Ledger {
    measured: [Option<(u64, Space)>; MAX_MEMBERS],
    measured_at: Option<Instant>,
    saved_sizes: Tally,
    /// For each member, what was free on all of them when it last answered.
    free_when_seen: [Tally; MAX_MEMBERS],
    /// Running totals. Their difference is promised and not yet on the member.
    taken: Tally,
    landed: Tally,
    inodes_taken: u64,
    inodes_landed: u64,
    /// How much of a segment each member is owed, for members that take only some.
    pub(super) owed: [f64; MAX_MEMBERS],
    is_low: bool,
}

/// The promises made up to some moment.
#[derive(Clone, Copy, Default)]
pub struct Promises(Tally, u64);

impl Ledger {
    /// A member that is away will need room for what it misses. It is taken to fill as fast as the
    /// fastest of the others, or catch-up could not fit.
    fn record(&mut self, answers: &[(Slot, (u64, Space))], away: Slots) {
        let mut free = Tally::default();
        answers.iter().for_each(|(slot, (_, space))| free[slot.index()] = space.free_bytes);
        for &(slot, answer) in answers {
            (self.measured[slot.index()], self.free_when_seen[slot.index()]) = (Some(answer), free);
        }
        for slot in away.iter() {
            let then = &self.free_when_seen[slot.index()];
            let falls =
                answers.iter().map(|it| then[it.0.index()].saturating_sub(it.1.1.free_bytes));
            if let Some((_, space)) = &mut self.measured[slot.index()] {
                space.free_bytes = then[slot.index()].saturating_sub(falls.max().unwrap_or(0));
            }
        }
    }

    fn seen(&self) -> impl Iterator<Item = Slot> {
        Slots::ALL.iter().filter(|slot| self.measured[slot.index()].is_some())
    }

    /// Members on one filesystem share its space evenly. One that was never seen is taken to be
    /// like the fullest.
    fn share(&self, slot: Slot, bytes: impl Fn(&Space, u64) -> u64 + Copy) -> u64 {
        let Some((device, space)) = &self.measured[slot.index()] else {
            return self.seen().map(|other| self.share(other, bytes)).min().unwrap_or(0);
        };
        let mates =
            (0..MAX_MEMBERS).filter(|&i| self.measured[i].is_some_and(|it| it.0 == *device));
        let (count, promised) =
            mates.fold((0, 0), |(n, sum), i| (n + 1, sum + self.taken[i] - self.landed[i]));
        bytes(space, promised) / count
    }

    /// The size of a member that has been away since the mount, if the superblock has it.
    fn recalled_size(&self, slot: Slot) -> Option<u64> {
        let bytes = self.saved_sizes[slot.index()].min(MAX_MEMBER_BYTES);
        (bytes > 0 && self.measured[slot.index()].is_none()).then_some(bytes)
    }

    fn size(&self, slot: Slot) -> u64 {
        self.recalled_size(slot).unwrap_or_else(|| self.share(slot, |space, _| space.total_bytes))
    }

    pub(super) fn save_sizes(&self, table: &mut Superblock) {
        table.sizes_bytes.extend(self.seen().map(|slot| (slot, self.size(slot))));
        table.sizes_bytes.retain(|slot, _| table.seats.contains_key(slot));
    }

    pub(super) fn room(&self, slot: Slot, need: Need) -> u64 {
        if let Some(size_bytes) = self.recalled_size(slot) {
            // Members fill together, so for its size it is about as full as the fullest. Unless
            // it takes every segment, it may have had more than its turn.
            let like = |other: Slot| {
                let ratio = size_bytes as f64 / self.size(other).max(1) as f64;
                let caution = if ratio < EVEN_ENOUGH { EVEN_ENOUGH } else { 1.0 };
                (self.room(other, need) as f64 * ratio * caution) as u64
            };
            return self.seen().map(like).min().unwrap_or(0);
        }
        self.share(slot, |space, promised| {
            let margin =
                (space.total_bytes / 100).clamp(1 << 20, 256 << 20).min(space.total_bytes / 8);
            space
                .free_bytes
                .saturating_sub(promised + if need == Need::Data { margin } else { margin / 4 })
        })
    }

    fn free_inodes(&self, slots: Slots) -> u64 {
        let promised = self.inodes_taken - self.inodes_landed + SPARE_INODES;
        let free = slots.iter().map(|slot| self.share(slot, |space, _| space.free_inodes)).min();
        free.unwrap_or(0).saturating_sub(promised)
    }
}

/// The data that fits on members of these sizes: all but the `parity` largest.
pub fn data_capacity(sizes: impl Iterator<Item = u64>, parity: usize) -> u64 {
    let mut sizes: Vec<u64> = sizes.collect();
    sizes.sort_unstable();
    sizes.iter().rev().skip(parity).sum()
}

impl Members {
    pub fn measure_space(&self) {
        let asked: Slots = self.attached().iter().filter(|&slot| !self.is_slow(slot)).collect();
        let start = |slot| {
            self.start(slot, Lane::Urgent, |disk| Ok((disk.location().device, disk.io()?.space()?)))
        };
        let tickets: Vec<_> = asked.iter().map(start).collect();
        let answers: Vec<_> = tickets
            .into_iter()
            .filter_map(|it| Some((it.slot, self.answer_if_prompt(it)?)))
            .collect();
        let table = self.table();
        let (seated, mut ledger) = (table.slots(|_| true), self.space.lock());
        ledger.record(&answers, seated - self.attached());
        table
            .sizes_bytes
            .iter()
            .for_each(|(slot, &bytes)| ledger.saved_sizes[slot.index()] = bytes);
        (Slots::ALL - seated).iter().for_each(|slot| ledger.measured[slot.index()] = None);
        ledger.measured_at = Some(Instant::now());
        drop(ledger);
        let Capacity { total_bytes, free_bytes, .. } = self.capacity();
        // Two thresholds, so that hovering about one does not raise an event each time.
        let was_low = self.space.lock().is_low;
        let is_low = free_bytes < total_bytes / if was_low { 10 } else { 20 };
        self.space.lock().is_low = is_low;
        if is_low && !was_low && self.read_only().is_none() {
            self.note(
                Happening::LowSpace,
                None,
                format!("only {} of {} is free", Size(free_bytes), Size(total_bytes)),
            );
        }
    }

    /// Other programs use the members' filesystems too, so a measurement goes out of date.
    pub fn refresh_space(&self) {
        let mut ledger = self.space.lock();
        if self.is_threaded() && ledger.measured_at.is_none_or(|at| at.elapsed() > MEASUREMENT_LIFE)
        {
            ledger.measured_at = Some(Instant::now());
            drop(ledger);
            self.measure_space();
        }
    }

    pub fn space_of(&self, slot: Slot) -> Option<Space> {
        self.space.lock().measured[slot.index()].map(|it| it.1)
    }

    /// About how much of the array a member holds. A disk of its own says so itself.
    pub fn held_on(&self, slot: Slot) -> u64 {
        let table = self.table();
        let raw_bytes = table.usage.raw_bytes(table.seats.len(), table.weakest_parity.into());
        let used = |slot: Slot| {
            self.space_of(slot)
                .map(|space| space.total_bytes - space.free_bytes.min(space.total_bytes))
        };
        let is_own_disk = table.seats.values().all(|seat| seat.was_mount_point);
        match used(slot).filter(|_| is_own_disk) {
            Some(used) => used.saturating_sub(table.grain.log_blocks as u64 * BLOCK).min(raw_bytes),
            None if is_own_disk => table
                .seats
                .keys()
                .filter_map(|&other| used(other))
                .min()
                .unwrap_or(0)
                .min(raw_bytes / table.seats.len() as u64),
            None => raw_bytes / table.seats.len() as u64,
        }
    }

    /// What a member would have room for if it held nothing of the array.
    pub fn room_when_empty(&self, slot: Slot) -> u64 {
        let room = self.space.lock().room(slot, Need::Data);
        room + self.held_on(slot)
    }

    pub fn capacity(&self) -> Capacity {
        let objects = self.table.read().usage.objects();
        let (staying, parity, ledger) = (self.staying(), self.parity(), self.space.lock());
        let sizes = staying.iter().map(|slot| ledger.size(slot));
        let free_inodes = ledger.free_inodes(staying).min(1 << 40);
        Capacity {
            total_bytes: data_capacity(sizes, parity),
            free_bytes: data_capacity(
                staying.iter().map(|slot| ledger.room(slot, Need::Data)),
                parity,
            ),
            total_inodes: free_inodes + objects,
            free_inodes,
        }
    }

    /// Promises bytes on members, and inodes on each, or fails with `ENOSPC` and promises nothing.
    pub fn take_space(&self, bytes: &Tally, inodes: u64, need: Need) -> Result<()> {
        let (writers, mut ledger) = (self.writers(), self.space.lock());
        let lacks =
            |slot: Slot| bytes[slot.index()] > 0 && bytes[slot.index()] > ledger.room(slot, need);
        if need != Need::Relief
            && (writers.iter().any(lacks) || inodes > 0 && inodes > ledger.free_inodes(writers))
        {
            return Err(Errno::NOSPC.into());
        }
        ledger.taken.iter_mut().zip(bytes).for_each(|(taken, bytes)| *taken += bytes);
        ledger.inodes_taken += inodes;
        Ok(())
    }

    pub fn take_space_on(&self, slots: Slots, bytes: u64, inodes: u64, need: Need) -> Result<()> {
        self.take_space(
            &std::array::from_fn(|i| if slots.has(Slot(i as u8)) { bytes } else { 0 }),
            inodes,
            need,
        )
    }

    pub fn promises(&self) -> Promises {
        let ledger = self.space.lock();
        Promises(ledger.taken, ledger.inodes_taken)
    }

    /// Of the promises given, these bytes, or else all, are on the members now.
    pub fn keep_promises(&self, promises: Promises, bytes: Option<&Tally>) {
        self.measure_space();
        let mut ledger = self.space.lock();
        for (index, landed) in ledger.landed.iter_mut().enumerate() {
            let kept = bytes.map_or(u64::MAX, |bytes| *landed + bytes[index]);
            *landed = kept.min(promises.0[index]).max(*landed);
        }
        if bytes.is_none() {
            ledger.inodes_landed = ledger.inodes_landed.max(promises.1);
        }
    }
}
