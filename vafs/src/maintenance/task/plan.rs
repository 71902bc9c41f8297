//! Plans each kind of job: which objects it has to visit, and when that plan is outdated.

use super::clearing::Clearing;
use super::{Goal, SAVE_INTERVAL, Target, Task};
use crate::array::Array;
use crate::format::superblock::{Cursor, Standing, Superblock};
use crate::maintenance::apply_policy::begin_policy_job;
use crate::maintenance::store_audits::{Remedy, StoreAudits};
use crate::maintenance::walk::Walk;
use crate::members::Disk;
use crate::status::Report;
use crate::types::{ObjectId, Slots};
use rangemap::RangeSet;
use std::collections::BTreeSet;
use std::sync::Arc;
use threads::Instant;

fn all_from(cursor: Cursor, array: &Array) -> RangeSet<u64> {
    Some(cursor.id..array.members().superblock().next_id)
        .filter(|ids| !ids.is_empty())
        .into_iter()
        .collect()
}

fn targets(array: &Array, superblock: &Superblock) -> Vec<Arc<Disk>> {
    array.members().disks().among(superblock.slots(|member| member.needs_catch_up())).collect()
}

impl Task {
    fn new(goal: Goal, todo: RangeSet<u64>, resume: Cursor, total_bytes: u64) -> Self {
        let walk = Walk::new(todo, resume);
        let save_at = Instant::now() + SAVE_INTERVAL;
        Self {
            goal,
            audits: StoreAudits::default(),
            walk,
            unchecked: Default::default(),
            clearing: None,
            total_bytes,
            is_growing: false,

            report: Report::default(),
            lost: BTreeSet::new(),
            refused: RangeSet::new(),
            unread: RangeSet::new(),
            retried: RangeSet::new(),
            retries: 0,
            has_walked: false,
            unplaced: BTreeSet::new(),
            setbacks: 0,
            culprit: None,
            steps: 0,
            save_at,
        }
    }

    /// Plans a rebuild of the attached members that have missed changes. Returns `None` if there are none.
    pub fn rebuild(array: &Array) -> Option<Self> {
        // Hold the commit lock, so that no checkpoint comes between reading the superblock and the restart counts.
        let _commits = (!targets(array, &array.members().superblock()).is_empty())
            .then(|| array.committer().lock())?;
        let superblock = array.members().superblock();
        let disks = targets(array, &superblock);
        let members = || disks.iter().map(|disk| &superblock.members[&disk.slot()]);
        let since = members().map(|member| member.since).min()?;
        let resume = members().next()?.partial;
        let resume = if members().all(|member| member.partial == resume) {
            resume
        } else {
            Cursor::default()
        };
        let todo: RangeSet<u64> =
            members().flat_map(|member| member.missed.iter().cloned()).collect();
        let raw_bytes = superblock.raw_bytes(superblock.members.len(), superblock.parity.into());
        let part = if since == 0 {
            1.0
        } else {
            todo.iter().map(|ids| ids.end - ids.start).sum::<u64>() as f64
                / superblock.next_id as f64
        };
        let total_bytes =
            (raw_bytes as f64 * part * disks.len() as f64 / superblock.members.len() as f64) as u64;
        let targets = disks
            .iter()
            .map(|disk| Target {
                slot: disk.slot(),
                disk: Arc::downgrade(disk),
                restarts: disk.catch_up().restarts(),
            })
            .collect();
        let is_growing = superblock.restripe.is_some()
            && members().all(|member| member.standing == Standing::Ok);
        let audited: Slots =
            disks.iter().filter(|disk| disk.needs_audit()).map(|disk| disk.slot()).collect();

        Some(Self {
            is_growing,
            audits: StoreAudits::new(array.members(), audited, Remedy::Mend),
            ..Self::new(Goal::Rebuild { targets, since, audited }, todo, resume, total_bytes)
        })
    }

    pub fn restripe(array: &Array) -> Option<Self> {
        let superblock = array.members().superblock();
        let cursor = superblock.restripe?;
        let goal = Goal::Restripe { generation: superblock.generation };
        Some(Self::new(goal, all_from(cursor, array), cursor, superblock.usage.bytes()))
    }

    pub fn apply_policy(array: &Array) -> Option<Self> {
        let (todo, marks) = begin_policy_job(array).ok()?;
        let superblock = array.members().superblock();
        let count: u64 = todo.iter().map(|ids| ids.end - ids.start).sum();
        let total_bytes = (superblock.usage.bytes() / superblock.usage.objects().max(1))
            .saturating_mul(count)
            .min(superblock.usage.bytes());
        Some(Self::new(
            Goal::ApplyPolicy { marks, is_full: false.into(), has_children_left: false },
            todo,
            Cursor::default(),
            total_bytes,
        ))
    }

    pub fn scrub(array: &Array, is_dry_run: bool, only: Option<RangeSet<u64>>) -> Self {
        let superblock = array.members().superblock();
        let is_saved = !is_dry_run && only.is_none();
        let cursor = superblock.scrub.filter(|_| is_saved).unwrap_or_default();
        let total_bytes = if only.is_some() {
            0
        } else {
            superblock.raw_bytes(superblock.members.len(), superblock.parity.into())
        };
        let audited = if only.is_none() { array.members().admitted() } else { Slots::NONE };
        let todo = only.unwrap_or_else(|| all_from(cursor, array));
        let mut task = Self::new(Goal::Scrub { is_dry_run, is_saved }, todo, cursor, total_bytes);
        task.audits = StoreAudits::new(
            array.members(),
            audited,
            if is_dry_run { Remedy::None } else { Remedy::Mend },
        );
        let begun = (cursor.segment > 0).then_some(ObjectId(cursor.id));
        task.clearing = is_saved.then(|| Clearing::new(array.members(), begun));
        if !is_dry_run {
            for disk in array.members().disks().among(audited) {
                disk.meter().slow_places().forget_names();
            }
        }
        // If the object at which the scrub resumes is listed as damaged, keep it so. The damage may lie in the part
        // that is not visited again.
        task.lost.extend(begun.filter(|id| array.members().history().damaged_ids().contains(id)));
        task
    }

    /// Whether a rebuild's target has come to need an audit, because damage hides its free space. The rebuild is then
    /// planned again with that audit, so this happens at most once for each target.
    pub fn has_missed_an_audit(&self) -> bool {
        let Goal::Rebuild { targets, audited, .. } = &self.goal else { return false };
        targets.iter().any(|it| {
            !audited.has(it.slot) && it.disk.upgrade().is_some_and(|disk| disk.needs_audit())
        })
    }

    /// Whether the members or the array's shape have changed since the task was planned, so that it needs a new plan.
    pub fn is_outdated(&self, array: &Array) -> bool {
        let superblock = array.members().superblock();
        match &self.goal {
            Goal::Rebuild { targets: planned, .. } => {
                let is_planned = |disk: &Arc<Disk>| {
                    planned.iter().any(|it| {
                        it.disk.as_ptr() == Arc::as_ptr(disk)
                            && it.restarts == disk.catch_up().restarts()
                    })
                };
                self.has_missed_an_audit()
                    || !targets(array, &superblock).iter().all(is_planned)
                    || planned
                        .iter()
                        .any(|it| it.disk.upgrade().is_none_or(|disk| disk.is_closed()))
            }
            Goal::Restripe { generation } => *generation != superblock.generation,
            Goal::Scrub { .. } | Goal::ApplyPolicy { .. } => false,
        }
    }
}
