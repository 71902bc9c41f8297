//! Checks and repairs one segment, for a rebuild or a scrub.

use super::copies::Copies;
use super::fetch::repairs_for;
use super::forest::Node;
use super::segment_key::SegmentKey;
use super::striped::Striped;
use super::verify::ReadPurpose;
use super::{Preread, Repairs, Segment, Subfiles};
use crate::block::{BLOCK, Block, Sum};
use crate::coder::{self, first_columns};
use crate::error::Result;
use crate::format::change::SpaceFact;
use crate::format::node::Pointer;
use crate::members::Lane;
use crate::types::{Slot, Slots, ones};
use rangemap::RangeSet;
use std::sync::Arc;

/// What a job checks.
#[derive(Clone, Copy)]
pub struct RepairScope<'a> {
    /// The members whose blocks are checked.
    pub targets: Slots,
    /// The targets are known to have every commit up to this one, so only later changes are checked.
    pub since: u64,
    /// The lane for the reads that are made under an object's lock.
    pub lane: Lane,
    pub preread: &'a Preread,
}

/// The result of a job's work on an object, or on a part of one.
#[derive(Clone, Copy, Default)]
pub struct Outcome {
    /// How many bytes were checked on the targets.
    pub bytes: u64,
    pub repaired: u64,
    pub is_lost: bool,
    /// The loss comes from I/O errors, so the data may be readable later.
    pub is_unreadable: bool,
    /// A stale member has a copy of the object, and no other member can say whether that copy is the latest.
    pub is_undecided: bool,
    /// The data is all there, but some of its parity is missing or wrong and has to be computed again.
    pub lacks_parity: bool,
    /// The members on which a repair could not be written.
    pub unfinished: Slots,
    /// The members that refuse a repair of this object, though they may accept repairs of other objects.
    pub refusing: Slots,
    /// The job has to leave the object for later.
    pub is_refused: bool,
    /// The reason for `is_refused` is a lack of space.
    pub lacks_room: bool,
}

impl Outcome {
    /// Sums up the repairs that the members in `slots` needed. A result of `Ok(None)` means that the member refused.
    pub fn of_repairs(
        slots: Slots,
        results: impl IntoIterator<Item = (Slot, Result<Option<()>>)>,
    ) -> Self {
        let mut outcome = Self { unfinished: slots, ..Self::default() };
        for (slot, answer) in results.into_iter().filter_map(|it| Some((it.0, it.1.ok()?))) {
            outcome.unfinished = outcome.unfinished - slot;
            if answer.is_none() {
                outcome.refusing |= slot;
            }
        }
        outcome
    }
}

impl std::ops::AddAssign for Outcome {
    fn add_assign(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.repaired += more.repaired;
        self.is_lost |= more.is_lost;
        self.is_unreadable |= more.is_unreadable;
        self.is_undecided |= more.is_undecided;
        self.lacks_parity |= more.lacks_parity;
        self.unfinished |= more.unfinished;
        self.refusing |= more.refusing;
        self.is_refused |= more.is_refused;
        self.lacks_room |= more.lacks_room;
    }
}

/// A sealed segment, to be checked without the object's lock.
pub struct SealedSegment {
    pub(super) key: SegmentKey,
    pointer: Pointer,
    segment: Arc<Segment>,
    /// The repairs that its node and leaves need. They are written together with those of the blocks that follow them.
    node_repairs: Repairs,
}

/// The repairs that a check found necessary. Make them only while checkpoints are locked out, and only if the segment
/// has not changed since the check.
#[derive(Default)]
pub struct Findings {
    outcome: Outcome,
    repairs: Repairs,
    /// The blocks at and near slow sectors.
    weak: Repairs,
    is_data: bool,
}

impl Findings {
    pub fn repair(self, subfiles: Subfiles<'_>) -> Outcome {
        let repaired: u64 = self.repairs.values().map(|blocks| blocks.len() as u64).sum();
        let mut outcome = Outcome { repaired: repaired + self.weak.len() as u64, ..self.outcome };
        outcome += subfiles.refresh(self.weak);
        if repaired > 0 {
            outcome += subfiles.repair(self.repairs, self.is_data);
        }
        outcome
    }
}

impl SealedSegment {
    pub fn key(&self) -> SegmentKey {
        self.key
    }

    fn changed_groups(&self, since: u64) -> impl Iterator<Item = usize> {
        let changed =
            self.segment.leaves.iter().enumerate().filter(move |(_, leaf)| leaf.commit > since);
        changed.flat_map(|(leaf, _)| self.segment.leaf_groups(leaf))
    }

    /// Verifies the targets' blocks in the groups that changed after `scope.since`. Writes nothing.
    pub fn check(&self, subfiles: Subfiles<'_>, scope: RepairScope<'_>) -> Result<Findings> {
        let segment = &*self.segment;
        let geometry = &self.segment.geometry;
        let data = first_columns(geometry.data());
        let on_targets = |group| {
            let columns = ones(segment.stored(group))
                .filter(|&column| scope.targets.has(geometry.member(group, column)));
            let columns = columns.fold(0, |set, column| set | 1 << column);
            let has_no_parity =
                columns != 0 && segment.sum(group, geometry.width() - 1) == Sum::UNKNOWN;
            Some((group, if has_no_parity { data } else { columns })).filter(|_| columns != 0)
        };
        let wants = self.changed_groups(scope.since).filter_map(on_targets);
        let subfiles = subfiles.with_preread(Some(scope.preread));
        let groups = subfiles.gather(self.key, segment, wants, ReadPurpose::Verify)?;
        let summer = subfiles.members().summer();
        let mut outcome = Outcome {
            // A block that was given up counts as lost even if its member is away, and so was not asked.
            is_lost: self.changed_groups(scope.since).any(|it| segment.given_up(it) != 0),
            // A segment that a restripe could not read still has the old, lower parity, or lies on a removed member.
            lacks_parity: geometry.width() - geometry.data() < subfiles.members().tolerance()
                || !(geometry.members() - subfiles.members().superblock().slots(|_| true))
                    .is_empty(),
            ..Outcome::default()
        };
        for it in &groups {
            outcome.bytes += u64::from(it.wanted.count_ones()) * BLOCK;
            if it.known & data != data {
                outcome.is_lost |= it.missing() != 0;
                outcome.is_unreadable |= it.is_cut_short_by_errors();
            } else if it.solved == 0 && geometry.data() > 1 {
                let blocks: Vec<_> = ones(data)
                    .map(|column| it.blocks[column].as_ref().unwrap_or(Block::zeros()))
                    .collect();
                let parity = coder::encode(geometry.width(), &blocks);
                outcome.lacks_parity |= (geometry.data()..)
                    .zip(parity)
                    .any(|(column, block)| !summer.matches(&block, segment.sum(it.group, column)));
            }
        }
        let mut repairs = repairs_for(segment, &groups, |it| it.bad);
        for (&slot, blocks) in &self.node_repairs {
            repairs.entry(slot).or_default().extend(blocks.clone());
        }
        Ok(Findings {
            outcome,
            repairs,
            weak: repairs_for(segment, &groups, |it| it.weak),
            is_data: true,
        })
    }
}

impl Striped {
    /// Checks the copies of a segment's node and leaves, and checks and repairs the index nodes above it. Index nodes
    /// that are also above `previous` were already checked, and are skipped. Also returns the segment, unless it has not
    /// changed after `scope.since`.
    pub fn repair_nodes(
        &mut self,
        subfiles: Subfiles<'_>,
        (previous, key): (Option<SegmentKey>, SegmentKey),
        scope: RepairScope<'_>,
    ) -> Result<(Outcome, Option<SealedSegment>)> {
        let mut outcome = Outcome::default();
        let mut sealed = None;
        self.tree.find(subfiles, key)?;
        let done = previous.map(|previous| self.tree.path(previous)).unwrap_or_default();
        let index_nodes = self.tree.path(key).into_iter().filter(|node| !done.contains(node));
        for node in index_nodes.chain([Node::segment(key)]) {
            let Some(pointer) = self.tree.get(node).filter(|it| it.commit > scope.since) else {
                continue;
            };
            // This runs under the object's lock. For a file with index nodes, use the urgent lane, so that the file's
            // readers do not wait for the lock while a sweep of the disk goes by.
            let lane = if self.tree.path(key).is_empty() { scope.lane } else { Lane::Urgent };
            let mut copies = Copies::verifying(subfiles, pointer, RepairScope { lane, ..scope })?;
            match node.as_segment() {
                Some(_) => {
                    if let Some(segment) = self.segments.get(&key) {
                        copies.remember(segment);
                    }
                    let segment = Arc::new(copies.segment()?);
                    sealed =
                        Some(SealedSegment { key, pointer, segment, node_repairs: copies.repairs })
                }
                None => {
                    copies.index()?;
                    let findings = Findings { repairs: copies.repairs, ..Findings::default() };
                    outcome += findings.repair(subfiles);
                }
            }
        }
        Ok((outcome, sealed))
    }

    /// Whether the segment is still the same as when `sealed` was read.
    pub fn still_has(&mut self, subfiles: Subfiles<'_>, sealed: &SealedSegment) -> Result<bool> {
        let identity = |pointer: Pointer| (pointer.row, pointer.sum);
        Ok(self.tree.find(subfiles, sealed.key)?.map(identity) == Some(identity(sealed.pointer)))
    }

    /// Lists the rows of a segment to free or preallocate on targets that may have missed a punch or a preallocation.
    /// Returns nothing if the segment has changed since `sealed` was read. A later catch-up or the segment's removal
    /// then puts it right, and until then only space is at stake.
    pub fn space_facts(&self, sealed: &SealedSegment, scope: RepairScope<'_>) -> Vec<SpaceFact> {
        let segment = &sealed.segment;
        let geometry = &sealed.segment.geometry;
        let mut facts = Vec::new();
        if self.tree.pointer(sealed.key) != Some(sealed.pointer)
            || self.dirty.contains_key(&sealed.key)
        {
            return facts;
        }
        for slot in scope.targets.iter().filter(|_| scope.since > 0) {
            let holds = |&group: &usize| {
                ones(segment.stored(group)).any(|column| geometry.member(group, column) == slot)
            };
            let holes = sealed
                .changed_groups(scope.since)
                .filter(|group| !segment.is_preallocated(*group) && !holds(group));
            let rows: RangeSet<u64> =
                holes.map(|group| geometry.row(group)).map(|row| row..row + 1).collect();
            facts.extend(rows.into_iter().map(|rows| SpaceFact {
                members: slot.into(),
                rows,
                preallocated: false,
            }));
        }
        facts.extend(segment.preallocation(scope.targets & geometry.members()));
        facts
    }
}
