//! One job under way: its walk, what it does after each step, and how it saves its place.

mod clearing;
mod end;
mod plan;
mod visited_dirs;

use super::apply_policy::{PolicyVisitor, end_applying};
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
use crate::space::Need;
use crate::status::{JobKind, Report};
use crate::stripe::{OnBadBlock, Outcome, Preread, RepairScope};
use crate::types::{ObjectId, Slot, Slots, Time};
use clearing::Clearing;
use rangemap::RangeSet;
use std::collections::BTreeSet;
use std::sync::Weak;
use std::sync::atomic::AtomicBool;
use std::time::Duration;
use threads::Instant;

/// A job that is killed loses about this much work.
const SAVE_INTERVAL: Duration = Duration::from_secs(5);

/// A restripe goes so many more times over what I/O errors kept from it. Then it leaves that where it
/// is, if it can.
const RETRIES: u32 = 2;
/// With no room for so many objects in a row, it gives up on the rest for now.
const MAX_SETBACKS: usize = 64;

/// A member that a rebuild fills.
pub struct Target {
    slot: Slot,
    disk: Weak<Disk>,
    /// How often its catch-up had been restarted when the rebuild was planned.
    restarts: u64,
}

pub enum Goal {
    /// `since` is the last commit that all targets have.
    Rebuild {
        targets: Vec<Target>,
        since: u64,
        /// Those whose stores asked for an audit when it began.
        audited: Slots,
    },
    /// Only a scrub that repairs everything is saved and resumed.
    Scrub {
        is_dry_run: bool,
        is_saved: bool,
    },
    Restripe {
        generation: u64,
    },
    /// Users know this as a restripe too. The records say how far it is.
    ApplyPolicy {
        marks: u64,
        is_full: AtomicBool,
        /// Damage has kept it from some entries of a directory.
        has_children_left: bool,
    },
}

pub struct Task {
    goal: Goal,
    /// They come before the walk.
    audits: StoreAudits,
    walk: Walk,
    /// It comes after the walk.
    clearing: Option<Clearing>,
    total_bytes: u64,
    /// It only gives new members their records and names.
    is_growing: bool,

    report: Report,
    lost: BTreeSet<ObjectId>,
    /// The objects that a member would not take. In a rebuild they stay among what it has missed.
    refused: RangeSet<u64>,
    /// Those that it cannot end without, and that members gave I/O errors for.
    unread: RangeSet<u64>,
    /// Those that it is going over again for that. They stay listed as damaged until it has read them.
    retried: RangeSet<u64>,
    retries: u32,
    /// A scrub has ended its walk, and may be going over the objects that have substitutes again.
    has_walked: bool,
    /// Those among the refused that had no room.
    unplaced: BTreeSet<ObjectId>,
    /// How many objects have had none since a segment was last moved.
    setbacks: usize,
    culprit: Option<(ObjectId, String)>,
    /// The steps since its place was saved.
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

    /// Bytes done, and in all.
    pub fn progress(&self) -> (u64, u64) {
        (self.walk.done_bytes, self.total_bytes.max(self.walk.done_bytes))
    }

    /// The visitor of a rebuild or a scrub. A restripe has a [`Restriper`] in its place.
    fn repairer<'a>(
        &self,
        array: &'a Array,
        (surveys, preread): &'a (Surveys, Preread),
        lane: Lane,
    ) -> Option<Repairer<'a>> {
        let (targets, since, is_dry_run) = match &self.goal {
            Goal::Rebuild { targets, since, .. } => {
                (targets.iter().map(|it| it.slot).collect(), *since, false)
            }
            Goal::Scrub { is_dry_run, .. } => (array.members().admitted(), 0, *is_dry_run),
            Goal::Restripe { .. } | Goal::ApplyPolicy { .. } => return None,
        };
        let on_bad = if is_dry_run { OnBadBlock::Count } else { OnBadBlock::Repair };
        let is_scrub = self.kind() == JobKind::Scrub;
        Some(Repairer {
            array,
            scope: RepairScope { targets, since, lane, preread },
            surveys,
            on_bad,
            is_scrub,
        })
    }

    pub fn rewind(&mut self, id: ObjectId) {
        self.walk.rewind(id);
    }

    /// Whether bad sectors keep it from its end.
    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Returns whether there is more to do. After an error the task must be dropped. A restripe that
    /// `gives_up` moves what it can read of a segment, and frees the rest.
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
        // What is read ahead lasts for one step, since the next may be hours away.
        let ahead = Default::default();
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
            // An old disk is kept for as long as anything is listed.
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
        if let Some(repairer) = &repairer {
            self.check_names(repairer, &visited, is_last)?;
        }
        if let Some(clearing) = self.clearing.take_if(|_| is_last && self.refused.is_empty()) {
            clearing.finish(array)?;
        }
        self.save(array, is_last)?;
        match self.unplaced.first().copied().filter(|_| self.setbacks >= MAX_SETBACKS) {
            Some(first) => Err(self.lack_of_room(array, first)),
            None => Ok(!is_last),
        }
    }

    /// At the end of a full scrub's walk: whether there is more to do before the clearing.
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

    /// Lists damage at once, so that it is saved with the job's place.
    fn lose(&mut self, array: &Array, id: ObjectId) {
        if self.lost.insert(id) {
            array.members().history().note_damage(id, None);
        }
    }

    /// Saves its place before a pause, which may last until the array is next mounted.
    pub fn rest(&mut self, array: &Array) -> Result<()> {
        self.save_at = Instant::now();
        if self.steps > 0 { self.save(array, false) } else { Ok(()) }
    }

    fn save(&mut self, array: &Array, is_last: bool) -> Result<()> {
        let cursor = self.walk.cursor();
        let began = Instant::now();
        self.steps += 1;
        if began < self.save_at && !is_last || matches!(self.goal, Goal::ApplyPolicy { .. }) {
            return Ok(());
        }
        self.steps = 0;
        let mut commits = array.committer().lock();
        if self.is_outdated(array) {
            return Err(Error::Halted("a member came or went".into()));
        }
        match &self.goal {
            Goal::Rebuild { targets, .. } => {
                let end = if is_last { u64::MAX } else { cursor.id.max(1) };
                // The object that it is in the middle of may have been refused as well.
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
        // Saving syncs every member, so it is kept to a small share of the time.
        self.save_at =
            Instant::now() + SAVE_INTERVAL.max(began.elapsed() * 20).min(SAVE_INTERVAL * 6);
        Ok(())
    }

    fn left_over(&self) -> RangeSet<u64> {
        self.refused.iter().chain(self.unread.iter()).cloned().collect()
    }
}
