//! A `Task` is one job in progress. This file runs its steps, records what each step found, and saves its position.

mod clearing;
mod end;
mod plan;
mod visited_dirs;

use super::apply_policy::{PolicyVisitor, end_applying};
use super::compact::Compaction;
use super::repair::Repairer;
use super::reshape::{check_may_restripe, end_reshape, must_move_all};
use super::restripe::Restriper;
use super::store_audits::StoreAudits;
use super::walk::{Stride, Visited, Walk, tolerate};
use crate::array::Array;
use crate::error::{Error, Result};
use crate::format::superblock::Cursor;
use crate::members::{Disk, Lane};
use crate::objects::Surveys;
use crate::plain_tree::NameCheck;
use crate::space::Need;
use crate::status::{JobKind, Report};
use crate::stripe::{OnBadBlock, Outcome, Preread, RepairScope};
use crate::types::{ObjectId, Slot, Slots, Time};
use clearing::Clearing;
use rangemap::RangeSet;
use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;
use threads::Instant;
use visited_dirs::UncheckedDirs;

/// The shortest time between two saves of a job's position. A job that is killed loses about this much work.
const SAVE_INTERVAL: Duration = Duration::from_secs(5);

/// How many more times a restripe tries objects that gave I/O errors. After that it leaves them in the old shape,
/// unless `must_move_all` forbids that.
const RETRIES: u32 = 2;
/// After this many objects in a row have lacked space, a restripe stops and is retried later.
const MAX_SETBACKS: usize = 64;

/// A member that a rebuild fills.
pub struct Target {
    slot: Slot,
    disk: Weak<Disk>,
    /// The member's count of catch-up restarts when the rebuild was planned. If it rises, the plan is outdated.
    restarts: u64,
}

pub enum Goal {
    /// Brings the target members up to date. `since` is the last commit that all of them have.
    Rebuild {
        targets: Vec<Target>,
        since: u64,
        /// The targets whose stores needed an audit when the rebuild began.
        audited: Slots,
    },
    /// Checks every copy. Only a full scrub that is not a dry run saves its position (`is_saved`) and is resumed.
    Scrub {
        is_dry_run: bool,
        is_saved: bool,
    },
    Restripe {
        generation: u64,
    },
    /// The policy job, which users see as a restripe. It saves no position, because each object's record says whether
    /// its policy is still pending.
    ApplyPolicy {
        marks: u64,
        is_full: AtomicBool,
        /// Damage has kept the job from passing a policy on to some entries of a directory.
        has_children_left: bool,
    },
}

pub struct Task {
    goal: Goal,
    /// The audits of devices' stores that must finish before the walk goes on.
    audits: StoreAudits,
    walk: Walk,
    unchecked: UncheckedDirs,
    /// The last phase of a full scrub, after the walk.
    clearing: Option<Clearing>,
    total_bytes: u64,
    /// This rebuild only gives newly added members their records and names. A restripe follows it.
    is_growing: bool,

    report: Report,
    lost: BTreeSet<ObjectId>,
    /// The objects that a member refused to store. After a rebuild they stay in the member's set of missed objects.
    refused: RangeSet<u64>,
    /// The objects that could not be read, for example because of I/O errors, and that the job cannot end without.
    unread: RangeSet<u64>,
    /// The formerly `unread` objects that are being retried. They stay listed as damaged until they have been read.
    retried: RangeSet<u64>,
    retries: u32,
    /// The scrub has finished its main walk. It may now be revisiting the objects that have substitutes.
    has_walked: bool,
    /// The `refused` objects for which there was no space.
    unplaced: BTreeSet<ObjectId>,
    /// How many objects have lacked space since a segment was last moved.
    setbacks: usize,
    culprit: Option<(ObjectId, String)>,
    /// How many steps have run since the position was last saved.
    steps: u64,
    save_at: Instant,
}

impl Task {
    pub fn kind(&self) -> JobKind {
        match self.goal {
            Goal::Rebuild { .. } => JobKind::Rebuild,
            Goal::Scrub { .. } => JobKind::Scrub,
            Goal::Restripe { .. } | Goal::ApplyPolicy { .. } => JobKind::Restripe,
        }
    }

    pub fn is_policy_job(&self) -> bool {
        matches!(self.goal, Goal::ApplyPolicy { .. })
    }

    pub fn has_begun(&self) -> bool {
        self.walk.has_begun()
    }

    /// The bytes done, and the estimated total.
    pub fn progress(&self) -> (u64, u64) {
        (self.walk.done_bytes, self.total_bytes.max(self.walk.done_bytes))
    }

    /// The visitor for a rebuild or a scrub. `None` for a restripe or the policy job, which have their own visitors.
    fn repairer<'a>(
        &self,
        array: &'a Array,
        (surveys, preread, compaction): &'a (Surveys, Preread, Arc<Compaction>),
        lane: Lane,
    ) -> Option<Repairer<'a>> {
        let NameCheck { slots: targets, is_dry_run, is_scrub } = self.name_check(array)?;
        let since = if let Goal::Rebuild { since, .. } = self.goal { since } else { 0 };
        let on_bad = if is_dry_run { OnBadBlock::Count } else { OnBadBlock::Repair };
        Some(Repairer {
            array,
            scope: RepairScope { targets, since, lane, preread },
            surveys,
            compaction,
            on_bad,
            is_scrub,
        })
    }

    pub fn rewind(&mut self, id: ObjectId) {
        self.walk.rewind(id);
    }

    /// Whether unreadable objects keep the job from finishing.
    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Runs one step of the job, and returns whether there is more to do. After an error the task must be dropped. With
    /// `gives_up`, a restripe moves what it can read of a segment and discards the rest.
    pub fn step(&mut self, array: &Array, stride: Stride, gives_up: bool) -> Result<bool> {
        let _span =
            tracing::debug_span!("job", kind = %self.kind(), id = self.walk.cursor().id).entered();
        let is_restripe = matches!(self.goal, Goal::Restripe { .. });
        if is_restripe {
            check_may_restripe(array)?;
        }
        if !self.audits.are_done() {
            self.report.repaired += self.audits.step(array.members())?;
            return Ok(true);
        }
        // Keep what is read ahead for this step only, because the next step may be hours away.
        let ahead = (Surveys::default(), Preread::default(), self.audits.compaction());
        let repairer = self.repairer(array, &ahead, stride.lane);
        if repairer.as_ref().is_none_or(|repairer| repairer.on_bad == OnBadBlock::Repair) {
            array.committer().await_batch(Need::Relief)?;
        }
        let gives_up = gives_up && is_restripe;
        let restriper = Restriper::new(array, &self.refused, gives_up);
        let visited = match (&repairer, &self.goal) {
            (Some(repairer), _) => self.walk.step(array, repairer, stride)?,
            (None, Goal::ApplyPolicy { is_full, .. }) => {
                self.walk.step(array, &PolicyVisitor::new(array, restriper, is_full), stride)?
            }
            (None, _) => self.walk.step(array, &restriper, stride)?,
        };
        let is_last = visited.is_none();
        if is_last && self.refused.is_empty() && self.prepares_clearing(array) {
            return Ok(true);
        }
        let visited = visited.unwrap_or_default();
        let is_scrub = self.kind() == JobKind::Scrub;
        let postpones = self.kind() == JobKind::Restripe
            && !gives_up
            && (self.retries < RETRIES || must_move_all(array));
        let awaits_member = must_move_all(array) && !array.members().away().is_empty();
        let repairs =
            repairer.as_ref().is_some_and(|repairer| repairer.on_bad == OnBadBlock::Repair);
        let is_unrepaired =
            |it: &Outcome| it.is_refused || repairs && !it.unfinished.is_empty() && it.repaired > 0;
        let finished = visited.iter().map(|it| (it.id, it.head.outcome));
        for (id, outcome) in finished.chain(self.walk.unfinished()).collect::<Vec<_>>() {
            if is_unrepaired(&outcome) {
                self.refused.insert(id.0..id.0 + 1);
            }
            if outcome.lacks_room {
                self.setbacks += usize::from(self.unplaced.insert(id));
            } else if outcome.bytes > crate::block::BLOCK {
                self.setbacks = 0;
            }
            if (outcome.is_unreadable || outcome.is_lost && awaits_member) && postpones
                || outcome.is_undecided && !is_scrub
            {
                self.unread.insert(id.0..id.0 + 1);
            }
            if outcome.is_lost {
                self.lose(array, id);
            }
            if outcome.is_unreadable && repairer.is_some() {
                array.members().history().note_passed_over(id);
            }
        }
        for Visited { id, head } in &visited {
            self.report.objects +=
                u64::from(head.is_readable && self.retries == 0 && !self.has_walked)
                    + head.children_done;
            self.report.repaired += head.outcome.repaired;
            let is_whole = head.outcome.repaired == 0 || repairs && !is_unrepaired(&head.outcome);
            if let Some(clearing) =
                self.clearing.as_mut().filter(|_| is_whole && !self.lost.contains(id))
            {
                clearing.note_whole(*id);
            }
            // A replaced member's old disk is kept only while damage is listed. So while there is such a disk, an
            // object stays listed until it is completely repaired.
            let is_safe =
                is_whole || repairs && array.members().superblock().predecessors.is_empty();
            if (is_scrub && is_safe || self.retried.contains(&id.0)) && !self.lost.contains(id) {
                array.members().history().clear_damage(*id);
            }
        }
        match &mut self.goal {
            Goal::Rebuild { targets, .. } => {
                let disks = targets.iter().filter_map(|it| it.disk.upgrade());
                for disk in disks {
                    disk.catch_up().note_passed(ObjectId(self.walk.cursor().id));
                }
            }
            Goal::Restripe { generation } => {
                array.space().note_restriped(*generation, self.walk.done_bytes);
            }
            Goal::ApplyPolicy { has_children_left, .. } => {
                let is_done = |it: &&Visited| {
                    it.head.is_readable
                        && !it.head.has_children_left
                        && !it.head.outcome.is_lost
                        && !self.refused.contains(&it.id.0)
                };
                *has_children_left |= visited.iter().any(|it| it.head.has_children_left);
                for it in visited.iter().filter(is_done) {
                    tolerate(array, end_applying(array, it.id), &mut Outcome::default())?;
                }
            }
            Goal::Scrub { .. } => {}
        }
        self.note_visited_dirs(array, &visited, is_last)?;
        if let Some(clearing) = self.clearing.take_if(|_| is_last && self.refused.is_empty()) {
            clearing.finish(array)?;
        }
        self.save(array, is_last)?;
        match self.unplaced.first().copied().filter(|_| self.setbacks >= MAX_SETBACKS) {
            Some(first) => Err(self.lack_of_room(array, first)),
            None => Ok(!is_last),
        }
    }

    /// Call this when the walk has ended. For a full scrub, it sets up what must precede the clearing: first another
    /// walk over objects with unfilled substitutes, then the audits. Returns whether it set up any work.
    fn prepares_clearing(&mut self, array: &Array) -> bool {
        let Some(clearing) = &mut self.clearing else { return false };
        if !self.has_walked {
            self.has_walked = true;
            let todo = clearing.unfilled(&self.lost);
            if !todo.is_empty() {
                let start = Cursor { done_bytes: self.walk.done_bytes, ..Cursor::default() };
                self.walk = Walk::new(todo, start);
                return true;
            }
        }
        clearing.audits(array.members()).map(|audits| self.audits = audits).is_some()
    }

    /// Records an object as lost. It is added to the damage list at once, so that it is saved with the job's position.
    fn lose(&mut self, array: &Array, id: ObjectId) {
        if self.lost.insert(id) {
            array.members().history().note_damage(id, None);
        }
    }

    /// Saves the job's position before a pause, which may last until the array is next mounted.
    pub fn rest(&mut self, array: &Array) -> Result<()> {
        self.save_at = Instant::now();
        if self.steps > 0 { self.save(array, false) } else { Ok(()) }
    }

    /// Saves the job's position with a checkpoint, if a save is due. After the last step it records the job's end.
    fn save(&mut self, array: &Array, is_last: bool) -> Result<()> {
        let cursor = self.walk.cursor();
        let began = Instant::now();
        self.steps += 1;
        if began < self.save_at && !is_last || matches!(self.goal, Goal::ApplyPolicy { .. }) {
            return Ok(());
        }
        self.check_waiting_names(array)?;
        self.steps = 0;
        let mut commits = array.committer().lock();
        if self.is_outdated(array) {
            return Err(Error::Halted("a member came or went".into()));
        }
        match &self.goal {
            Goal::Rebuild { targets, .. } => {
                let end = if is_last { u64::MAX } else { cursor.id.max(1) };
                // If a member has refused part of the current object, resume at that object's start.
                let segment = if self.walk.is_refused_so_far() { 0 } else { cursor.segment };
                for disk in targets.iter().filter_map(|it| it.disk.upgrade()) {
                    disk.catch_up().note_done(end, &self.left_over(), Cursor { segment, ..cursor });
                }
                commits.sync()?;
            }
            Goal::ApplyPolicy { .. } => {}
            Goal::Scrub { is_saved: false, is_dry_run } if *is_dry_run || !is_last => {}
            Goal::Scrub { is_saved: false, .. } => commits.sync_with(|_| {})?,
            Goal::Scrub { .. } if is_last => {
                commits.sync_with(|superblock| {
                    (superblock.scrub, superblock.last_scrub) =
                        (None, Some(Time::of_clock().seconds))
                })?;
            }
            Goal::Scrub { .. } => {
                commits.sync_with(|superblock| superblock.scrub = Some(cursor))?
            }
            Goal::Restripe { .. } if is_last && self.left_over().is_empty() => {
                end_reshape(array, commits)?
            }
            Goal::Restripe { .. } => {
                let first =
                    self.left_over().first().map(|ids| ids.start).filter(|&id| id <= cursor.id);
                let cursor = first.map_or(cursor, |id| Cursor { id, segment: 0, ..cursor });
                commits.sync_with(|superblock| superblock.restripe = Some(cursor))?
            }
        }
        // Saving syncs every member, so slow saves are spaced out to keep them a small share of the time.
        self.save_at =
            Instant::now() + SAVE_INTERVAL.max(began.elapsed() * 20).min(SAVE_INTERVAL * 6);
        Ok(())
    }

    fn left_over(&self) -> RangeSet<u64> {
        self.refused.iter().chain(self.unread.iter()).cloned().collect()
    }
}
