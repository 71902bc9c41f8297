//! One segment's part in the jobs: checking and repairing it, and moving it to a new layout.

use super::allocate::{space_to_reserve, with_reserved};
use super::blinks::Blink;
use super::copies::Copies;
use super::fetch::{Aim, repairs_for};
use super::striped::{Placing, Striped};
use super::{Repairs, Segment, Subfiles};
use crate::block::{BLOCK, Block, Sum};
use crate::coder::{self, first_columns};
use crate::error::Result;
use crate::format::change::SpaceFact;
use crate::format::node::Pointer;
use crate::members::Lane;
use crate::words::{Slots, ones};
use rangemap::RangeSet;
use std::sync::Arc;

/// What a job checks.
#[derive(Clone, Copy)]
pub struct Mending {
    pub targets: Slots,
    /// They are known to have every commit up to this one.
    pub since: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Outcome {
    /// What was checked on the targets.
    pub bytes: u64,
    pub repaired: u64,
    pub is_lost: bool,
    /// The data is all there, but some of its parity is not, and has to be generated anew.
    pub lacks_parity: bool,
    /// A repair could not be written.
    pub is_unfinished: bool,
}

impl std::ops::AddAssign for Outcome {
    fn add_assign(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.repaired += more.repaired;
        self.is_lost |= more.is_lost;
        self.lacks_parity |= more.lacks_parity;
        self.is_unfinished |= more.is_unfinished;
    }
}

/// A sealed segment, to be checked without the object's lock.
pub struct Subject {
    pub number: u64,
    pointer: Pointer,
    segment: Arc<Segment>,
}

/// All blocks of a segment, read without the lock. A seal replaces a segment that is held here.
pub struct Snapshot {
    pub segment: Arc<Segment>,
    pub blocks: Vec<Option<Block>>,
}

/// What a check found, to be acted on under the lock if the segment is still the same.
#[derive(Default)]
pub struct Findings {
    outcome: Outcome,
    repairs: Repairs,
}

impl Findings {
    pub fn repair(self, subfiles: Subfiles<'_>) -> Outcome {
        let repaired = self.repairs.values().map(|blocks| blocks.len() as u64).sum();
        Outcome {
            repaired,
            is_unfinished: repaired > 0 && !subfiles.repair(self.repairs),
            ..self.outcome
        }
    }
}

impl Subject {
    fn changed_groups(&self, since: u64) -> impl Iterator<Item = usize> {
        let changed =
            self.segment.leaves.iter().enumerate().filter(move |(_, leaf)| leaf.commit > since);
        changed.flat_map(|(leaf, _)| self.segment.leaf_groups(leaf))
    }

    pub fn check(&self, subfiles: Subfiles<'_>, mending: Mending) -> Result<Findings> {
        let (segment, geometry) = (&*self.segment, &self.segment.geometry);
        let data = first_columns(geometry.data());
        let on_targets = |group| {
            let columns = ones(segment.stored(group))
                .filter(|&column| mending.targets.has(geometry.member(group, column)));
            let columns = columns.fold(0, |set, column| set | 1 << column);
            let has_no_parity =
                columns != 0 && segment.sum(group, geometry.width() - 1) == Sum::UNKNOWN;
            Some((group, if has_no_parity { data } else { columns })).filter(|_| columns != 0)
        };
        let wants = self.changed_groups(mending.since).filter_map(on_targets);
        let groups = subfiles.gather(self.number, segment, wants, Aim::Verify)?;
        let mut outcome = Outcome::default();
        for it in &groups {
            outcome.bytes += u64::from(it.wanted.count_ones()) * BLOCK;
            if it.known & data != data {
                outcome.is_lost |= it.missing() != 0;
            } else if it.solved == 0 && geometry.data() > 1 {
                let blocks: Vec<_> = ones(data)
                    .map(|column| it.blocks[column].as_ref().unwrap_or(Block::zeros()))
                    .collect();
                let parity = coder::encode(geometry.width(), &blocks);
                outcome.lacks_parity |= (geometry.data()..)
                    .zip(parity)
                    .any(|(column, block)| block.sum() != segment.sum(it.group, column));
            }
        }
        Ok(Findings { outcome, repairs: repairs_for(segment, &groups) })
    }
}

impl Striped {
    /// Checks the copies of a segment's nodes, and of the index nodes that were not on the way
    /// to `previous`. Returns the segment unless nothing in it can have been missed.
    pub fn mend_nodes(
        &mut self,
        subfiles: Subfiles<'_>,
        (previous, number): (Option<u64>, u64),
        mending: Mending,
    ) -> Result<(Outcome, Option<Subject>)> {
        let (mut outcome, mut subject) = (Outcome::default(), None);
        self.tree.find(subfiles, number)?;
        let done = previous.map(|previous| self.tree.path(previous)).unwrap_or_default();
        let addresses =
            self.tree.path(number).into_iter().filter(|address| !done.contains(address));
        for address in addresses.chain([(0, number)]) {
            let Some(pointer) = self.tree.get(address).filter(|it| it.commit > mending.since)
            else {
                continue;
            };
            let mut copies = Copies::new(subfiles, pointer, mending.targets)?;
            match address {
                (0, _) => {
                    subject =
                        Some(Subject { number, pointer, segment: Arc::new(copies.segment()?) })
                }
                _ => drop(copies.index()?),
            }
            outcome += Findings { repairs: copies.repairs, ..Findings::default() }.repair(subfiles);
        }
        Ok((outcome, subject))
    }

    pub fn still_has(&mut self, subfiles: Subfiles<'_>, subject: &Subject) -> Result<bool> {
        let identity = |pointer: Pointer| (pointer.row, pointer.sum);
        Ok(self.tree.find(subfiles, subject.number)?.map(identity)
            == Some(identity(subject.pointer)))
    }

    /// Which rows of a segment take space, for targets that may have missed it. A segment that
    /// has changed since is left to a later catch-up or its own removal: only space is at stake.
    pub fn space_facts(&self, subject: &Subject, mending: Mending) -> Vec<SpaceFact> {
        let (segment, geometry, mut facts) =
            (&subject.segment, &subject.segment.geometry, Vec::new());
        if self.tree.get((0, subject.number)) != Some(subject.pointer)
            || self.dirty.contains_key(&subject.number)
        {
            return facts;
        }
        for slot in mending.targets.iter().filter(|_| mending.since > 0) {
            let holds = |&group: &usize| {
                ones(segment.stored(group)).any(|column| geometry.member(group, column) == slot)
            };
            let holes = subject
                .changed_groups(mending.since)
                .filter(|group| !segment.is_reserved(*group) && !holds(group));
            let rows: RangeSet<u64> =
                holes.map(|group| geometry.row(group)).map(|row| row..row + 1).collect();
            facts.extend(rows.into_iter().map(|rows| SpaceFact {
                members: slot.into(),
                rows,
                reserved: false,
            }));
        }
        facts.extend(segment.reservation(mending.targets & geometry.members()));
        facts
    }

    /// Moves a segment to other members: a window of the restripe. The new copy is streamed and
    /// committed like any write, and the old one is freed by the checkpoint after that.
    pub fn relocate(
        &mut self,
        subfiles: Subfiles<'_>,
        number: u64,
        slots: Slots,
        placing: Placing,
        copy: Option<&Snapshot>,
    ) -> Result<()> {
        let (members, per) = (subfiles.members(), self.segment_blocks());
        let (Some(old), Some(pointer)) =
            (self.segment(subfiles, number)?, self.tree.find(subfiles, number)?)
        else {
            return Ok(());
        };
        let is_current = |copy: &&Snapshot| {
            Arc::ptr_eq(&copy.segment, &old) && !self.dirty.contains_key(&number)
        };
        let (blocks, lost) = match copy.filter(is_current) {
            Some(copy) => (copy.blocks.clone(), Vec::new()),
            None => self
                .plan(subfiles, number * per..(number + 1) * per)?
                .run_past_losses(subfiles, Lane::ReadAhead)?,
        };
        if !lost.is_empty() {
            let error = subfiles.lost();
            // A member that is away may have them, so they are not given up for good.
            if !((old.geometry.members() & members.staying()) - members.attached()).is_empty() {
                return Err(error);
            }
        }
        let mut slots_of: Vec<_> =
            blocks.into_iter().map(|block| block.map(Blink::Dirty)).collect();
        lost.into_iter().for_each(|index| slots_of[index] = Some(Blink::Lost));

        let segment = self.lay_out(subfiles, number, slots, placing);
        let is_reserved = |&block: &usize| old.is_reserved(old.geometry.locate(block).0);
        let reserved = with_reserved(&segment, (0..per as usize).filter(is_reserved));
        let held = (0..per as usize).filter(|&block| {
            slots_of[block].is_some()
                && !reserved.contains(&(segment.geometry.locate(block).0 as u64))
        });
        let mut tally = self.space_for(None, &segment, held);
        tally
            .iter_mut()
            .zip(space_to_reserve(&segment, &reserved))
            .for_each(|(bytes, more)| *bytes += more);
        members.take_space(&tally, 0, placing.need)?;

        self.drop_segment(number, pointer);
        self.install(number, segment, &self.freed_rows(subfiles));
        self.set_reserved(number, reserved);
        for (block, mut slot) in slots_of.into_iter().enumerate().filter(|it| it.1.is_some()) {
            self.set_blocks(number, block..block + 1, |_, _| slot.take());
        }
        Ok(())
    }
}
