//! Gathers blocks of a segment from the cache, the overlay and the members. Blocks that are absent, slow or bad are
//! reconstructed from parity. Only blocks that match their checksums are returned.
//!
//! Sources are tried from cheap to costly: memory, the old disk of a member that is being replaced, the members that
//! answer quickly, the slow members, slow sectors, and last the subfiles that members had earlier.

use super::Preread;
use super::blinks::Blink;
use super::cache::Visit;
use super::gathered::Gathered;
use super::layout::{Column, Group};
use super::segment_key::SegmentKey;
use super::verify::{ReadPurpose, read_runs};
use super::{OnBadBlock, Repairs, Segment, Subfiles};
use crate::block::{Block, Sum, Summer};
use crate::coder::{self, first_columns};
use crate::error::Result;
use crate::journal::Overlay;
use crate::members::{Effort, Generation, Lane, RowRead};
use crate::ranges::runs;
use crate::types::{Slot, Slots, ones};
use smallvec::{SmallVec, smallvec};
use std::collections::BTreeMap;

/// The options for one round of reads from the members.
#[derive(Clone, Copy)]
struct Asking {
    generation: Generation,
    /// Whether to wait for a member that is slow.
    patient: bool,
    effort: Effort,
}

impl Asking {
    const QUICKLY: Self =
        Self { generation: Generation::Present, patient: false, effort: Effort::Sparing };
    const PATIENTLY: Self = Self { patient: true, ..Self::QUICKLY };
    const LAST: Self = Self { effort: Effort::Utmost, ..Self::PATIENTLY };
}

struct Gathering<'a> {
    subfiles: Subfiles<'a>,
    summer: Summer,
    key: SegmentKey,
    segment: &'a Segment,
    purpose: ReadPurpose,
    overlay: Overlay,

    groups: Vec<Gathered>,
}

impl Subfiles<'_> {
    /// Gathers blocks of a segment. `wants` lists groups in rising order, each with a bit mask of the wanted columns. A
    /// block that cannot be obtained is left missing. Only running out of space, memory or file descriptors is an
    /// error.
    pub(super) fn gather(
        &self,
        key: SegmentKey,
        segment: &Segment,
        wants: impl Iterator<Item = (Group, u32)>,
        purpose: ReadPurpose,
    ) -> Result<Vec<Gathered>> {
        let members = self.members();
        let width = segment.geometry.width();
        let start = |(group, wanted)| {
            let known = first_columns(width) & !segment.stored(group);
            let blocks = smallvec![None; width];
            Gathered {
                group,
                wanted,
                blocks,
                known,
                bad: 0,
                solved: 0,
                erred: if segment.is_unread(group) { wanted } else { 0 },
                weak: 0,
                skipped: 0,

                given_up: segment.given_up(group),
                looked_up: 0,
                asked: 0,
                read: 0,
            }
        };
        let subfiles = *self;
        let overlay = self.overlay();
        let groups = wants.map(start).collect();
        let mut it = Gathering {
            subfiles,
            summer: members.summer(),
            key,
            segment,
            purpose,
            overlay,
            groups,
        };
        it.look_up(|group| group.wanted, true);
        if purpose == ReadPurpose::Use(Lane::Urgent) {
            it.read_lone_block();
        }
        if it.groups.iter().all(|group| group.missing() == 0) {
            if self.preread.is_some() {
                it.cache();
            }
            return Ok(it.groups);
        }
        if purpose == ReadPurpose::Verify {
            let asking = Asking { effort: Effort::Watchful, ..Asking::PATIENTLY };
            it.ask(members.attached(), asking, |group, usable| group.missing() & usable)?;
        }
        let replaced = members.health().with_prompt_predecessor() - members.current_for(self.id);
        if !replaced.is_empty() {
            let asking = Asking { generation: Generation::Predecessor, ..Asking::QUICKLY };
            it.ask(replaced, asking, |group, usable| group.missing() & usable)?;
        }
        let likely = (members.current_for(self.id) | members.sound()) & segment.geometry.members();
        let quick = likely.iter().filter(|&slot| !members.health().is_slow(slot)).collect();
        // Try the quick members alone first, so that no slow member is asked for a block that can be reconstructed.
        it.read_and_solve(quick, Asking::QUICKLY)?;
        it.read_and_solve(Slots::ALL, Asking::PATIENTLY)?;
        if it.groups.iter().any(|group| group.missing() != 0) {
            it.try_everything()?;
        }

        it.cache();
        Ok(it.groups)
    }

    /// Like `gather`, for a caller that needs the data. Also repairs the bad blocks that it meets. A reader that
    /// ignores bad blocks gets an error instead, so that it reads again under the object's lock.
    pub(super) fn fetch(
        &self,
        key: SegmentKey,
        segment: &Segment,
        wants: impl Iterator<Item = (Group, u32)>,
        lane: Lane,
    ) -> Result<Vec<Gathered>> {
        let groups = self.gather(key, segment, wants, ReadPurpose::Use(lane))?;
        if groups.iter().any(|group| group.bad | group.weak != 0) {
            if self.on_bad == OnBadBlock::Ignore {
                return Err(self.damage(groups.iter().any(|group| group.erred != 0)));
            }
            self.repair(repairs_for(segment, &groups, |it| it.bad), true);
            self.refresh(repairs_for(segment, &groups, |it| it.weak));
        }
        Ok(groups)
    }
}

/// Collects the correct blocks for the columns that `columns` selects. Columns that could not be obtained are left out.
pub fn repairs_for(
    segment: &Segment,
    groups: &[Gathered],
    columns: fn(&Gathered) -> u32,
) -> Repairs {
    let mut repairs = Repairs::new();
    let geometry = &segment.geometry;
    for it in groups {
        for (column, block) in
            ones(columns(it)).filter_map(|column| Some((column, it.blocks[column].clone()?)))
        {
            repairs
                .entry(geometry.member(it.group, column))
                .or_default()
                .insert(geometry.row(it.group), block);
        }
    }
    repairs
}

impl Gathering<'_> {
    /// Looks in the cache, the overlay and the preread blocks for columns that were not looked up yet. `counts` says
    /// whether to update the cache's hit and miss counters.
    fn look_up(&mut self, columns: impl Fn(&Gathered) -> u32, counts: bool) {
        let segment = self.segment;
        let geometry = &self.segment.geometry;
        let id = self.subfiles.id;
        let pending = |it: &Gathered| columns(it) & !it.known & !it.looked_up;
        if self.purpose != ReadPurpose::Verify {
            self.subfiles.stripes.cache.visit(id, self.key, |cache| {
                for it in &mut self.groups {
                    for column in ones(pending(it)) {
                        let hit = cache.get(it.group, column, segment.sum(it.group, column));
                        cache.counts().hits += u64::from(counts && hit.is_some());
                        cache.counts().misses += u64::from(counts && hit.is_none());
                        if let Some(block) = hit {
                            it.learn(column, block);
                        }
                    }
                }
            });
        }
        let preread = self.subfiles.preread.map(Preread::blocks);
        let has_more = self.overlay.changes().next().is_some() || preread.is_some();
        for it in &mut self.groups {
            for column in ones(if has_more { pending(it) } else { 0 }) {
                let slot = geometry.member(it.group, column);
                let sum = segment.sum(it.group, column);
                let row = geometry.row(it.group);
                let is_right =
                    |read: &&RowRead| read.block().is_some_and(|it| self.summer.matches(it, sum));
                if let Some(block) = self.overlay.block(self.summer, slot, row, sum) {
                    it.learn(column, block);
                } else if let Some(read) =
                    preread.as_ref().and_then(|it| it.get(&slot)?.row(id, row)).filter(is_right)
                {
                    it.hear(column, Some(read.clone()), Generation::Present, true);
                }
            }
            it.looked_up |= columns(it);
        }
    }

    /// The fast path for reading a single block. The host's page cache keeps the block, so it is not put in our cache.
    fn read_lone_block(&mut self) -> Option<()> {
        let [it] = &mut self.groups[..] else { return None };
        let column = ones(it.missing()).next().filter(|_| it.missing().is_power_of_two())?;
        let geometry = &self.segment.geometry;
        let members = self.subfiles.members();
        let slot = geometry.member(it.group, column);
        let disk = members.disks().get(slot).filter(|_| !members.health().is_slow(slot))?;
        let block = disk.read_if_quick(self.subfiles.id, geometry.row(it.group))?;
        self.summer
            .matches(&block, self.segment.sum(it.group, column))
            .then(|| it.learn(column, block))
    }

    fn read_and_solve(&mut self, mut usable: Slots, asking: Asking) -> Result<()> {
        while let Some(slow) = self.round(usable & self.subfiles.members().attached(), asking)? {
            usable = usable - slow;
        }
        self.solve();
        Ok(())
    }

    /// The last resort: reads the blocks that were skipped as slow, and then the subfiles that the members had earlier.
    fn try_everything(&mut self) -> Result<()> {
        for it in self.groups.iter_mut().filter(|it| it.missing() != 0) {
            it.asked &= !it.skipped;
        }
        self.read_and_solve(Slots::ALL, Asking::LAST)?;
        for generation in Generation::EARLIER {
            let slots = self.subfiles.members().disks().with_subfile(self.subfiles.id, generation);
            self.ask(slots, Asking { generation, ..Asking::LAST }, |_, open| open)?;
            self.solve();
        }
        Ok(())
    }

    /// Reads the wanted columns. Where one is unavailable, reads just enough other columns to reconstruct it. Returns
    /// the members that were too slow, or `None` if there was nothing left to ask for.
    fn round(&mut self, usable: Slots, asking: Asking) -> Result<Option<Slots>> {
        let geometry = &self.segment.geometry;
        let data = geometry.data();
        let all = first_columns(geometry.width());
        let is_direct = |it: &Gathered| {
            it.missing() & it.asked == 0
                && ones(it.missing()).all(|column| usable.has(geometry.member(it.group, column)))
        };
        if !self.groups.iter().all(is_direct) {
            self.look_up(|it| if is_direct(it) { 0 } else { all }, false);
        }
        self.ask(usable, asking, |it, open| {
            if it.missing() & !open == 0 {
                return it.missing();
            }
            let choices = ones(open & it.wanted).chain(ones(open & !it.wanted));
            let lacking = data.saturating_sub(it.usable().count_ones() as usize);
            choices.take(lacking).fold(0, |set, column| set | 1 << column)
        })
    }

    /// Sends one round of reads to the `usable` members, and records the answers. For each incomplete group, `choose`
    /// gets the columns that can still be read, and picks those to read. Returns the same as `round`.
    fn ask(
        &mut self,
        usable: Slots,
        Asking { generation, patient, effort }: Asking,
        choose: impl Fn(&Gathered, u32) -> u32,
    ) -> Result<Option<Slots>> {
        let segment = self.segment;
        let geometry = &self.segment.geometry;
        let mut requests: BTreeMap<Slot, Vec<(usize, Column)>> = BTreeMap::new();
        for (index, it) in self.groups.iter().enumerate().filter(|(_, it)| it.missing() != 0) {
            let can_read = |&column: &Column| {
                usable.has(geometry.member(it.group, column))
                    && segment.sum(it.group, column) != Sum::UNKNOWN
            };
            let asked = if generation == Generation::Present { it.asked } else { 0 };
            let open = ones(first_columns(geometry.width()) & !it.known & !asked).filter(can_read);
            for column in ones(choose(it, open.fold(0, |set, column| set | 1 << column))) {
                requests
                    .entry(geometry.member(it.group, column))
                    .or_default()
                    .push((index, column));
            }
        }
        let members = self.subfiles.members();
        let id = self.subfiles.id;
        let purpose = self.purpose;
        let lane = if let ReadPurpose::Use(lane) = purpose { lane } else { Lane::Bulk };
        let start = |(&slot, places): (&Slot, &Vec<(usize, Column)>)| {
            let place = |&(index, column): &(usize, Column)| {
                let group = self.groups[index].group;
                (geometry.row(group), segment.sum(group, column))
            };
            let runs = runs(places.iter().map(place));
            let hint = self.subfiles.hint(slot);
            let how = (self.summer, purpose, effort);
            members.io().start_reading(
                (slot, generation),
                lane,
                (id, hint, runs[0].0),
                move |disk, file| read_runs(disk, (id, file), &runs, how),
            )
        };
        let tickets: Vec<_> = requests.iter().map(start).collect();
        let mut slow = Slots::NONE;
        for (ticket, (&slot, places)) in tickets.into_iter().zip(&requests) {
            let (reads, otherwise) = match members.io().wait(ticket, patient) {
                Ok(Ok(reads)) => (reads.unwrap_or_default(), None),
                Ok(Err(error)) if error.is_shortage() => return Err(error),
                Ok(Err(_)) => (Vec::new(), Some(RowRead::Unreadable)),
                Err(_) => {
                    slow |= slot;
                    continue;
                }
            };
            let is_attached = members.attached().has(slot);
            let reads = reads.into_iter().chain(std::iter::repeat(otherwise));
            for (&(index, column), read) in places.iter().zip(reads) {
                self.groups[index].hear(column, read, generation, is_attached);
            }
        }
        Ok((!requests.is_empty()).then_some(slow))
    }

    fn solve(&mut self) {
        let segment = self.segment;
        let geometry = &self.segment.geometry;
        for it in
            self.groups.iter_mut().filter(|it| it.usable().count_ones() as usize >= geometry.data())
        {
            let unknown = (it.wanted | it.bad | it.weak) & !it.usable();
            if unknown == 0 {
                continue;
            }
            let basis =
                ones(it.usable()).take(geometry.data()).fold(0, |set, column| set | 1 << column);
            let inputs: SmallVec<[&Block; 16]> = ones(basis)
                .map(|column| it.blocks[column].as_ref().unwrap_or(Block::zeros()))
                .collect();
            let solved =
                coder::solve(geometry.width(), basis, &inputs, unknown).unwrap_or_default();
            drop(inputs);
            for (column, block) in ones(unknown).zip(solved) {
                if self.summer.matches(&block, segment.sum(it.group, column)) {
                    it.learn(column, block);
                    it.solved |= 1 << column;
                }
            }
        }
    }

    fn cache(&self) {
        self.subfiles.stripes.cache.visit(self.subfiles.id, self.key, |cache| self.put_in(cache));
    }

    fn put_in(&self, cache: &mut Visit<'_>) {
        let segment = self.segment;
        let data = self.segment.geometry.data();
        for it in &self.groups {
            cache.counts().reconstructed_blocks += u64::from(it.solved.count_ones());
            let fresh = (it.read | it.solved) & first_columns(data);
            // A reader without the lock that met a bad block reads again under the lock, to repair it. Caching the
            // group would hide the bad block from that second read.
            let is_retried = it.bad | it.weak != 0 && self.subfiles.on_bad == OnBadBlock::Ignore;
            if fresh != 0 && self.purpose != ReadPurpose::Verify && !is_retried {
                let blink = |column: Column| {
                    let make = if it.solved >> column & 1 == 1 {
                        Blink::Reconstructed
                    } else {
                        Blink::Clean
                    };
                    Some((column, make(it.blocks[column].clone()?, segment.sum(it.group, column))))
                };
                cache.put(it.group, data, ones(fresh).filter_map(blink));
            }
        }
    }
}
