//! Finds free space.
//!
//! Each class of allocation continues from its own next-free pointer, so the usual case needs no search. When the
//! pointer reaches a block in use, the class moves to the first run of wholly free extents (first fit). Once no long
//! run is left, it takes the gap that [`gaps::choose`] picks.

use super::Result;
use super::bitmaps::{Entry, RUNS, SCRAPS};
use super::change::Change;
use super::gaps;
use super::geometry::{EXTENT, SPAN_GROUPS, group_of, group_start};
use rustix::io::Errno;
use std::cmp::Reverse;
use std::ops::Range;

/// A write of at least this many blocks is treated as part of a long sequential write (`Class::Bulk`).
pub const BULK_BLOCKS: u64 = 32;
/// A run of 32 free extents, as its grade and length. A store that has no such run left is *crowded*.
const LONG_RUN: (u8, u64) = RUNS[3];

/// How many groups `gaps_in` searches.
const FITTED_GROUPS: usize = 8;
/// How many blocks are kept back for steps that free space or that finish a direct write.
pub const RESERVE_BLOCKS: u64 = 64;

/// What blocks are allocated for. Each class has its own next-free pointer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Metadata,
    Small,
    /// Long writes. They prefer the longest runs of free extents, and may cross from one extent into the next.
    Bulk,
    /// Data that only snapshots need. It is allocated from the end of the device.
    Kept,
}

/// What the user of the store has said of the data that it writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Ordinary,
    Parity,
    /// Only snapshots need it.
    Kept,
}

impl Change<'_> {
    pub fn free_blocks(&self) -> u64 {
        let reserved: u64 = self.state.reserved.iter().map(|it| it.end - it.start).sum();
        let kept = if self.may_use_reserve { 0 } else { RESERVE_BLOCKS };
        self.geometry
            .usable_blocks()
            .saturating_sub(self.root.used_blocks)
            .saturating_sub(reserved + kept)
    }

    /// The first range that overlaps `blocks` and is free in the bitmap, but must not be allocated yet: its freeing is
    /// not durable, or it is being written or discarded.
    fn first_held(&self, blocks: &Range<u64>) -> Option<Range<u64>> {
        let sets = [&self.state.held, &self.state.reserved, &self.effects.freed];
        sets.into_iter()
            .filter_map(|set| set.overlapping(blocks).next())
            .min_by_key(|it| it.start)
            .cloned()
    }

    /// The run of up to `most` allocatable blocks that starts at `address`, or `None` if that block is not allocatable.
    pub fn run_at(&mut self, address: u64, most: u64) -> Result<Option<Range<u64>>> {
        if most == 0 || !self.geometry.holds(&(address..address.saturating_add(1))) {
            return Ok(None);
        }
        let group = group_of(address);
        let (start, end) =
            (group_start(group), (address + most).min(self.geometry.usable_in(group).end));
        let end = self.first_held(&(address..end)).map_or(end, |held| held.start.max(address));
        let end = start + self.bitmap(group)?.find(address - start..end - start, true);
        Ok((end > address).then_some(address..end))
    }

    /// Whether all of `blocks` can be allocated now.
    pub fn is_to_be_had(&mut self, blocks: Range<u64>) -> Result<bool> {
        Ok(self.run_at(blocks.start, blocks.end - blocks.start)? == Some(blocks))
    }

    /// Calls `ask` for each group whose free space has at least this grade, until `ask` returns an address.
    fn search(
        &mut self,
        grade: u8,
        is_backwards: bool,
        mut ask: impl FnMut(&mut Self, u64, Entry) -> Result<Option<u64>>,
    ) -> Result<Option<u64>> {
        let in_order = |count: u64| {
            (0..count).map(move |index| if is_backwards { count - 1 - index } else { index })
        };
        for span in in_order(self.geometry.spans()) {
            if !self.is_untouched(span) && self.root.grades[span as usize] < grade {
                continue;
            }
            let (table, first) = (self.table(span)?, span * SPAN_GROUPS);
            for group in
                in_order(SPAN_GROUPS.min(self.geometry.groups() - first)).map(|index| first + index)
            {
                let entry = Entry::read(&table, group);
                if entry.grade(group) >= grade
                    && let Some(address) = ask(self, group, entry)?
                {
                    return Ok(Some(address));
                }
            }
        }
        Ok(None)
    }

    fn find_extents(
        &mut self,
        (grade, extents): (u8, u64),
        is_backwards: bool,
    ) -> Result<Option<u64>> {
        self.search(grade, is_backwards, |it, group, entry| {
            let mut starts = entry.runs(group, extents);
            while starts != 0 {
                let extent = if is_backwards { starts.ilog2() } else { starts.trailing_zeros() };
                let address = group_start(group) + u64::from(extent) * EXTENT;
                if it.is_to_be_had(address..address + extents * EXTENT)? {
                    return Ok(Some(address));
                }
                starts ^= 1 << extent;
            }
            Ok(None)
        })
    }

    /// Finds the first allocatable block, however short the gap that it lies in.
    fn find_scrap(&mut self) -> Result<Option<u64>> {
        self.search(SCRAPS, false, |it, group, _| {
            let (bitmap, start, mut rest) =
                (it.bitmap(group)?, group_start(group), it.geometry.usable_in(group));
            while !rest.is_empty() {
                let address = start + bitmap.find(rest.start - start..rest.end - start, false);
                match it.first_held(&(address..address + 1)) {
                    Some(held) => rest.start = held.end,
                    None => return Ok((address < rest.end).then_some(address)),
                }
            }
            Ok(None)
        })
    }

    /// Moves `address`, the start of an extent, back over the free blocks just before it. Leaves it alone if a
    /// next-free pointer lies in the previous extent, because that extent is still being filled.
    fn widened(&mut self, address: u64) -> Result<u64> {
        let (group, before) = (group_of(address), address - EXTENT..address);
        let (start, others) = (group_start(group), self.root.next_free);
        if before.start < start || others.iter().any(|next| before.contains(next)) {
            return Ok(address);
        }
        let bitmap = self.bitmap(group)?;
        let first =
            before.rev().take_while(|it| bitmap.count(it - start..it - start + 1) == 0).last();
        Ok(match first {
            Some(first) if self.is_to_be_had(first..address)? => first,
            _ => address,
        })
    }

    /// The gaps among which a crowded store chooses: those in the span's groups with the best free space.
    fn gaps_in(&mut self, span: u64) -> Result<Vec<Range<u64>>> {
        let table = self.table(span)?;
        let mut groups: Vec<u64> =
            (span * SPAN_GROUPS..self.geometry.groups().min((span + 1) * SPAN_GROUPS)).collect();
        groups.sort_by_cached_key(|&group| {
            let entry = Entry::read(&table, group);
            (Reverse(entry.grade(group)), entry.used_blocks)
        });
        let mut gaps = Vec::new();
        for group in groups.into_iter().take(FITTED_GROUPS) {
            gaps.extend(self.free_in(group)?);
        }
        Ok(self.without_held(gaps))
    }

    /// The runs of blocks that a group's bitmap has as free, in order.
    pub fn free_in(&mut self, group: u64) -> Result<Vec<Range<u64>>> {
        let (bitmap, start, usable) =
            (self.bitmap(group)?, group_start(group), self.geometry.usable_in(group));
        let (mut next, end, mut free) = (usable.start - start, usable.end - start, Vec::new());
        while next < end {
            let first = bitmap.find(next..end, false);
            next = bitmap.find(first..end, true);
            free.extend(Some(start + first..start + next).filter(|run| !run.is_empty()));
        }
        Ok(free)
    }

    /// The parts of `free` that can be allocated now.
    pub fn without_held(&self, free: Vec<Range<u64>>) -> Vec<Range<u64>> {
        let mut gaps = Vec::new();
        for mut rest in free {
            while !rest.is_empty() {
                let held = self.first_held(&rest).unwrap_or(rest.end..rest.end);
                gaps.extend(Some(rest.start..held.start).filter(|gap| !gap.is_empty()));
                rest.start = held.end;
            }
        }
        gaps
    }

    pub fn is_crowded(&mut self) -> Result<bool> {
        Ok(self.find_extents(LONG_RUN, false)?.is_none())
    }

    /// Room for the start of a long write of parity, if the store is so crowded that this has to keep out of the long gaps.
    /// The rest of the write is then usually too short to count as long.
    pub fn find_room_for_parity(&mut self, most: u64) -> Result<Option<Range<u64>>> {
        let best = if self.is_crowded()? { self.first_fit(&RUNS, false)? } else { None };
        let Some(address) = best else { return Ok(None) };
        let gaps = self.gaps_in(group_of(address) / SPAN_GROUPS)?;
        let start = gaps::choose_for_parity(&gaps, self.long_write_blocks());
        start.map_or(Ok(None), |start| self.run_at(start, most.min(self.free_blocks())))
    }

    pub fn long_write_blocks(&self) -> u64 {
        self.filesystem.long_write_blocks.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// The run with which a write continues at `address`. In a crowded store, a bulk write continues only if it is long,
    /// follows its own file (`is_goal`) and fits. Any other would eat up a long gap, or be split to fill a short one.
    fn run_for(
        &mut self,
        (class, is_goal): (Class, bool),
        address: u64,
        most: u64,
    ) -> Result<Option<Range<u64>>> {
        let Some(run) = self.run_at(address, most)? else { return Ok(None) };
        let is_whole_and_long = run.end - run.start == most && most >= self.long_write_blocks();
        let suits = class != Class::Bulk || is_goal && is_whole_and_long;
        Ok(if suits || !self.is_crowded()? { Some(run) } else { None })
    }

    fn first_fit(&mut self, runs: &[(u8, u64)], is_backwards: bool) -> Result<Option<u64>> {
        for &run in runs.iter().rev() {
            if let Some(address) = self.find_extents(run, is_backwards)? {
                return Ok(Some(address));
            }
        }
        self.find_scrap()
    }

    /// Chooses where a class allocates next, once it cannot continue at its next-free pointer.
    fn new_start(&mut self, class: Class, most: u64) -> Result<Option<u64>> {
        let fits = class != Class::Kept && self.is_crowded()?;
        let runs = if class == Class::Bulk || fits { &RUNS[..] } else { &RUNS[..1] };
        let Some(address) = self.first_fit(runs, class == Class::Kept)? else { return Ok(None) };
        if fits {
            let gaps = self.gaps_in(group_of(address) / SPAN_GROUPS)?;
            Ok(gaps::choose(&gaps, most.max(BULK_BLOCKS), self.long_write_blocks())
                .or(Some(address)))
        } else if class == Class::Bulk {
            self.widened(address).map(Some)
        } else {
            Ok(Some(address))
        }
    }

    /// Finds up to `most` consecutive free blocks, starting at `goal` if that block is free, and advances the next-free
    /// pointer. Does not mark the blocks as used: call `take` for that.
    pub fn find_room(&mut self, class: Class, goal: Option<u64>, most: u64) -> Result<Range<u64>> {
        let (most, next) = (most.min(self.free_blocks()), self.root.next_free[class as usize]);
        let within = |address: u64| {
            if class == Class::Bulk { most } else { most.min(EXTENT - address % EXTENT) }
        };
        let room = match self.run_for((class, true), goal.unwrap_or(0), most)? {
            Some(room) => room,
            None => {
                let goes_on = class == Class::Bulk || !next.is_multiple_of(EXTENT);
                let room = match self.run_for(
                    (class, false),
                    next,
                    if goes_on { within(next) } else { 0 },
                )? {
                    None if most > 0 => self
                        .new_start(class, most)?
                        .map_or(Ok(None), |start| self.run_at(start, within(start)))?,
                    room => room,
                };
                // The root counts plenty of free blocks, yet none was found. This happens when a table was once
                // unreadable and was then written back with all its groups marked as full.
                if room.is_none() && most > 0 && self.free_blocks() > 8 * EXTENT {
                    self.filesystem.needs_audit.store(true, std::sync::atomic::Ordering::Relaxed);
                }
                let room = room.ok_or(Errno::NOSPC)?;
                self.root.next_free[class as usize] = room.start;
                room
            }
        };
        let next = &mut self.root.next_free;
        let mut own = next
            .iter_mut()
            .enumerate()
            .filter(|(index, _)| *index == class as usize || goal == Some(room.start));
        own.find(|it| *it.1 == room.start).into_iter().for_each(|it| *it.1 = room.end);
        Ok(room)
    }
}
