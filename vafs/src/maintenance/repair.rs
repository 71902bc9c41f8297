//! What a rebuild or a scrub does with each object: checks what the target members hold of it, and repairs that.

use super::compact::Compaction;
use super::restripe::{move_header, move_index, move_segment};
use super::walk::{Head, Visitor, tolerate};
use crate::array::Array;
use crate::block::BLOCK;
use crate::commit::Touch;
use crate::error::{Error, Result};
use crate::format::change::SpaceFact;
use crate::members::Lane;
use crate::objects::{Depth, Locked, Surveys};
use crate::space::{Need, Placing};
use crate::stripe::{
    Contents, OnBadBlock, Outcome, Preread, RepairScope, SealedSegment, SegmentKey, Striped,
    WholeRead,
};
use crate::types::{Kind, ObjectId, Slots};

pub struct Repairer<'a> {
    pub(super) array: &'a Array,
    pub(super) scope: RepairScope<'a>,
    pub(super) surveys: &'a Surveys,
    pub(super) compaction: &'a Compaction,
    pub(super) on_bad: OnBadBlock,
    pub(super) is_scrub: bool,
}

/// The placement that an object must have, or else a scrub counts a fault. A directory is only held to the default
/// placement, because it may have been written before the array had any policy.
fn owed(contents: &Contents) -> Placing {
    if contents.is_mirrored() { Need::Data.into() } else { contents.placing(Need::Data) }
}

impl Repairer<'_> {
    /// Fails a rebuild if a repair could not be written to one of its targets, which must then not count as up to date.
    /// A rebuild also repairs the members that it reads from, but failures there are ignored, so that a full one cannot
    /// stop it.
    fn check_finished(&self, mut outcome: Outcome) -> Result<Outcome> {
        let concerned = if self.is_scrub { Slots::ALL } else { self.scope.targets };
        outcome.unfinished = outcome.unfinished & concerned;
        outcome.is_refused |= !(outcome.refusing & concerned).is_empty();
        if !outcome.unfinished.is_empty() && !self.is_scrub {
            return Err(Error::Halted(
                "a member that is being rebuilt is full or has failed; see `vafs status`".into(),
            ));
        }
        Ok(outcome)
    }

    fn repair_head(&self, id: ObjectId, head: &mut Head) -> Result<()> {
        let mut object = self.array.objects().lock_only(id);
        let rewrite =
            |object: &mut Locked<'_>| self.array.begin(&mut [object], Touch::Storage).map(drop);
        head.outcome = object.repair_head(self.scope, self.surveys, self.on_bad, rewrite)?;
        let attr = object.attr();
        let is_whole = !head.outcome.is_lost;
        head.is_readable = is_whole;
        head.is_directory = is_whole && attr.kind == Kind::Directory;
        let (contents, _) = object.contents()?;
        let bytes = contents.header_bytes() * (contents.homes() & self.scope.targets).len() as u64;
        head.outcome.bytes = bytes.next_multiple_of(BLOCK).max(BLOCK);
        if self.on_bad == OnBadBlock::Repair {
            self.array.committer().relink(&mut object);
            if let (contents, subfiles) = object.contents()?
                && self.scope.since > 0
                && !self.is_scrub
                && let Some(striped) = contents.striped()
            {
                striped.find_free_rows(subfiles);
            }
            self.restate(&mut object, |striped| {
                let free = striped.free_rows().filter(|_| self.scope.since > 0);
                free.map(|rows| SpaceFact {
                    members: self.scope.targets,
                    rows,
                    preallocated: false,
                })
                .collect()
            })?;
        }
        if self.is_scrub {
            object.xattrs()?;
        }
        let members = self.array.members();
        let checks_placement = self.checks_placement(&object);
        let (contents, _) = object.contents()?;
        let is_short = (contents.homes() & members.staying()).len()
            <= self.array.space().parity_for(owed(contents));
        drop(object);
        if checks_placement && is_short {
            head.outcome.repaired += 1;
            if self.on_bad == OnBadBlock::Repair {
                move_header(self.array, id)?;
            }
        }
        Ok(())
    }

    /// Whether to check that the object lies on the right members. A scrub does, because a restripe leaves unreadable
    /// data where it was. But while a restripe runs or the object's policy is pending, moving the object is left to
    /// that job.
    fn checks_placement(&self, object: &Locked<'_>) -> bool {
        self.is_scrub
            && !object.record().is_policy_pending
            && self.array.members().superblock().restripe.is_none()
    }

    /// In a rebuild, makes the next checkpoint free or preallocate the rows that `facts` returns, because the targets
    /// may have missed those operations.
    fn restate(
        &self,
        object: &mut Locked<'_>,
        facts: impl Fn(&Striped) -> Vec<SpaceFact>,
    ) -> Result<()> {
        let none = |object: &mut Locked<'_>| {
            Ok::<_, Error>(object.contents()?.0.striped().is_none_or(|it| facts(it).is_empty()))
        };
        if self.is_scrub || none(object)? {
            return Ok(());
        }
        // Beginning the transaction may seal earlier changes, so compute the facts only afterwards.
        let _transaction = self.array.begin(&mut [object], Touch::Record)?;
        if let Some(striped) = object.contents()?.0.striped() {
            let facts = facts(striped);
            striped.add_space_facts(facts);
        }
        Ok(())
    }

    /// Checks and repairs a segment's tree nodes, and returns the segment as last sealed, for checking its blocks.
    fn sealed(
        &self,
        object: &mut Locked<'_>,
        keys: (Option<SegmentKey>, SegmentKey),
        outcome: &mut Outcome,
    ) -> Result<Option<SealedSegment>> {
        let (contents, subfiles) = object.contents()?;
        let Some(striped) = contents.striped() else { return Ok(None) };
        let (nodes, sealed) =
            striped.repair_nodes(subfiles.with_on_bad(self.on_bad), keys, self.scope)?;
        *outcome += nodes;
        Ok(sealed)
    }

    /// Whether this is a `replace`, which copies everything from the old disk.
    fn copies_old_disk(&self) -> bool {
        let has_old_disk = || !self.array.members().health().with_prompt_predecessor().is_empty();
        !self.is_scrub && self.scope.since == 0 && has_old_disk()
    }

    /// What to read whole segments for. `None` if the job needs only a part of each, or needs it from an old disk.
    fn purpose(&self) -> Option<WholeRead> {
        match self.is_scrub {
            true => Some(WholeRead::Scrub),
            false if self.scope.since > 0 || self.copies_old_disk() => None,
            false => Some(WholeRead::Rebuild(self.scope.targets)),
        }
    }

    fn read_whole(&self, id: ObjectId, key: SegmentKey) -> Option<Preread> {
        let purpose = self.purpose()?;
        let mut object = self.array.lock(id, Depth::Confirmed).ok()?;
        let (contents, subfiles) = object.contents().ok()?;
        let pointer = contents.striped()?.pointer(subfiles, key)?;
        drop(object);
        let no_link = Default::default();
        self.array.stripes().subfiles(id, &no_link, OnBadBlock::Ignore).read_whole(pointer, purpose)
    }

    /// Checks and repairs one segment. The object is normally not locked while the segment's blocks are read:
    ///
    /// 1. With the object locked, check the tree nodes.
    /// 2. Without the lock, check the blocks.
    /// 3. Lock the object again. If the segment has changed, check it again under the lock.
    /// 4. Write the repairs. Checkpoints are held off meanwhile, so that no repair overwrites newer data.
    fn repair_segment(
        &self,
        id: ObjectId,
        keys: (Option<SegmentKey>, SegmentKey),
        outcome: &mut Outcome,
    ) -> Result<()> {
        let array = self.array;
        let Some(mut sealed) =
            self.sealed(&mut array.lock(id, Depth::Confirmed)?, keys, outcome)?
        else {
            return Ok(());
        };
        let no_link = Default::default();
        let subfiles = array.stripes().subfiles(id, &no_link, self.on_bad);
        let mut findings = sealed.check(subfiles, self.scope)?;

        let barrier = array.committer().hold_off_checkpoints();
        let mut object = array.lock(id, Depth::Confirmed)?;
        let (contents, locked) = object.contents()?;
        if !contents.striped().map_or(Ok(false), |striped| striped.still_has(locked, &sealed))? {
            let Some(changed) = self.sealed(&mut object, keys, outcome)? else { return Ok(()) };
            findings = changed.check(subfiles, self.scope)?;
            sealed = changed;
        }
        if self.on_bad == OnBadBlock::Repair {
            self.restate(&mut object, |striped| striped.space_facts(&sealed, self.scope))?;
        }
        let checks_placement = self.checks_placement(&object);
        let (contents, _) = object.contents()?;
        let [has_misplaced_index, is_fault] =
            [contents.placing(Need::Data), owed(contents)].map(|placing| {
                checks_placement
                    && contents
                        .striped()
                        .is_some_and(|it| it.has_misplaced_index(subfiles, sealed.key(), placing))
            });
        drop(object);
        *outcome += findings.repair(subfiles);
        drop(barrier);

        if has_misplaced_index {
            outcome.repaired += u64::from(is_fault);
            if self.on_bad == OnBadBlock::Repair {
                move_index(array, id, sealed.key())?;
            }
        }

        if outcome.lacks_parity && !outcome.is_lost {
            outcome.repaired += 1;
            if self.on_bad == OnBadBlock::Repair {
                array.change(Need::Data, || {
                    move_segment(array, id, sealed.key(), false, true, Default::default())
                })?;
            }
        }
        Ok(())
    }
}

impl Visitor for Repairer<'_> {
    fn expect_segment(&self, id: ObjectId, key: SegmentKey) {
        self.scope.preread.clear();
        let objects = self.array.objects();
        match self.purpose() {
            // Prefetching would not help a scrub, which reads every copy from the disk anyway.
            Some(WholeRead::Scrub) => None,
            Some(purpose) => objects.prefetch_unless_whole((id, key), purpose, self.scope.lane),
            // `segment` prefetches instead. The other members are idle, and can read nodes while the old disk reads data.
            None if self.copies_old_disk() => None,
            None => objects.prefetch_segment(id, key, self.scope.lane),
        };
    }

    fn expect_heads(&self, ids: &[ObjectId]) {
        // A gentle step neither compacts nor reads the headers in one sweep, because both would keep programs waiting.
        if self.scope.lane == Lane::Bulk {
            if self.is_scrub {
                self.compaction.offer(self.array, ids);
            }
            self.surveys.take_ahead(self.array.members(), ids, self.scope.preread);
        }
    }
    fn head(&self, id: ObjectId) -> Result<Head> {
        let mut head = Head::default();
        let result = self.repair_head(id, &mut head);
        tolerate(self.array, result, &mut head.outcome)?;
        if head.is_readable && self.on_bad == OnBadBlock::Repair {
            // Fit the object within the members' file size limit. If that fails, the targets refuse its repairs, and
            // the refusal is handled then.
            _ = self.array.fit_within_limit(id);
        }
        self.check_finished(head.outcome).map(|outcome| Head { outcome, ..head })
    }

    fn segment(
        &self,
        id: ObjectId,
        previous: Option<SegmentKey>,
        key: SegmentKey,
    ) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        if self.copies_old_disk() {
            self.array.objects().prefetch_segment(id, key, self.scope.lane);
        }
        let whole = self.read_whole(id, key);
        let scope =
            RepairScope { preread: whole.as_ref().unwrap_or(self.scope.preread), ..self.scope };
        let result = Repairer { scope, ..*self }.repair_segment(id, (previous, key), &mut outcome);
        tolerate(self.array, result, &mut outcome)?;
        self.check_finished(outcome)
    }
}
