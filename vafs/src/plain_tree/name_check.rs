//! Lets a job compare directories of the plain tree with their listings, and correct the differences.
//!
//! A check holds the commit lock for about a thousand names at a time, so that commits can go on in between. Names that
//! change meanwhile are written by a checkpoint as usual.

use super::reconcile::{self, NamePlan, Names, Scope};
use super::{NameReport, PlainTree, facts_of, reserved_names};
use crate::commit::Committer;
use crate::error::Result;
use crate::members::Lane;
use crate::objects::Depth;
use crate::stripe::OnBadBlock;
use crate::types::{ObjectId, Slot, Slots};
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

/// How many small directories, or names of a large directory, are checked before the commit lock is released.
const DIRS_A_HOLD: usize = 64;
const NAMES_A_HOLD: usize = 1024;

/// The options for a check of names.
#[derive(Clone, Copy)]
pub struct NameCheck {
    pub slots: Slots,
    pub is_dry_run: bool,
    /// Corrected names count as errors of their member, so the log is checkpointed first if it holds any names.
    pub is_scrub: bool,
}

/// One check of names, as a job has asked for it.
pub struct NameChecker<'a> {
    tree: &'a PlainTree,
    committer: &'a Committer,
    how: NameCheck,
}

impl<'a> NameChecker<'a> {
    pub fn new(tree: &'a PlainTree, committer: &'a Committer, how: NameCheck) -> Self {
        Self { tree, committer, how }
    }

    /// Runs `work` under the commit lock, and then hands the lock to any thread that is waiting for it.
    fn hold_for<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.tree.objects.closing().check()?;
        let mut commits = self.committer.lock();
        // Checkpoint first, so that a name that is still only in the log is not counted as wrong.
        if self.how.is_scrub
            && self.tree.members.writable().is_ok()
            && self.tree.stripes.journal().has_logged_names()
        {
            commits.free_log()?;
        }
        let result = work();
        commits.hand_over();
        result
    }

    pub fn check_names(&self, ids: &[ObjectId]) -> Result<NameReport> {
        let mut names_report = NameReport::default();
        let mut large = Vec::new();
        let mut ids = ids.iter().copied();
        while ids.len() > 0 {
            names_report.merge(self.hold_for(|| {
                let (plan, left) = self.tree.next_whole_dirs(&mut ids, DIRS_A_HOLD);
                large.extend(left);
                self.tree.carry_out(
                    NamePlan { is_dry_run: self.how.is_dry_run, ..plan },
                    self.how.slots,
                    Slots::NONE,
                )
            })?);
        }
        for id in large {
            names_report.merge(self.check_large(id)?);
        }
        Ok(names_report)
    }

    /// Removes deleted directories from the members' staging directories. On the members in `swept`, also removes the
    /// directories that are still waiting there for a new parent.
    pub fn sweep(&self, swept: Slots) -> Result<NameReport> {
        let mut names_report = NameReport { is_unfinished: true, ..NameReport::default() };
        while names_report.is_unfinished {
            let plan = NamePlan { is_dry_run: self.how.is_dry_run, ..NamePlan::default() };
            names_report.merge(self.hold_for(|| self.tree.carry_out(plan, self.how.slots, swept))?);
        }
        Ok(names_report)
    }

    /// Checks a large directory in parts. Wrong names are removed before missing names are added, so that a renamed
    /// subdirectory is moved and need not be rebuilt.
    fn check_large(&self, id: ObjectId) -> Result<NameReport> {
        // Building the directory's name index takes long, so do it before taking the commit lock.
        let is_readable =
            self.tree.objects.lock(id, Depth::Confirmed).is_ok_and(|mut it| it.listing().is_ok());
        let mut names_report = NameReport::default();
        if is_readable {
            names_report.merge(self.take_away_extras(id)?);
            names_report.merge(self.put_in_parts(id)?);
        }
        let mut unfilled = self.tree.unfilled.lock();
        let left = unfilled.remove(&id).unwrap_or_default();
        let left = if self.how.is_dry_run { left } else { left - self.how.slots };
        unfilled.extend((!left.is_empty()).then_some((id, left)));
        Ok(names_report)
    }

    fn carry_out_part(&self, id: ObjectId, names: Names) -> Result<NameReport> {
        let plan = NamePlan {
            dirs: [(id, names)].into(),
            is_dry_run: self.how.is_dry_run,
            ..NamePlan::default()
        };
        self.tree.carry_out(plan, self.how.slots, Slots::NONE)
    }

    /// Removes the names that members have in a large directory but that its listing does not have.
    fn take_away_extras(&self, id: ObjectId) -> Result<NameReport> {
        let mut names_report = self.hold_for(|| {
            let absent = reserved_names(id).filter(|name| self.surely_lacks(id, name));
            let names =
                Names { facts: facts_of(&[], absent), scope: Scope::Part, ..Names::default() };
            self.carry_out_part(id, names)
        })?;
        let mut positions: Vec<(Slot, u64)> = self.how.slots.iter().map(|slot| (slot, 0)).collect();
        while !positions.is_empty() {
            let listed = self.list_members(id, &mut positions)?;
            let is_extra = |name: &OsString| {
                !reserved_names(id).any(|it| it == name.as_bytes())
                    && self.surely_lacks(id, name.as_bytes())
            };
            let mut extras: BTreeSet<OsString> = listed.into_iter().filter(is_extra).collect();
            if !extras.is_empty() {
                names_report.merge(self.hold_for(|| {
                    extras.retain(is_extra);
                    self.carry_out_part(
                        id,
                        Names { extras, scope: Scope::Part, ..Names::default() },
                    )
                })?);
            }
        }
        Ok(names_report)
    }

    /// Reads the next names in directory `id` from each member in `positions`, and advances the positions. A member
    /// that has no more names is removed from `positions`.
    fn list_members(
        &self,
        id: ObjectId,
        positions: &mut Vec<(Slot, u64)>,
    ) -> Result<BTreeSet<OsString>> {
        self.hold_for(|| {
            let mut plan =
                NamePlan { dirs: [(id, Names::default())].into(), ..NamePlan::default() };
            self.tree.find_places(&mut plan);
            let plan = std::sync::Arc::new(plan);
            let start = |(slot, from): (Slot, u64)| {
                let plan = plan.clone();
                self.tree.members.io().start(slot, Lane::Write, move |disk| {
                    reconcile::list(disk, &plan, id, from, NAMES_A_HOLD)
                })
            };
            let tickets = positions.drain(..).map(start).collect::<Vec<_>>();
            let mut names = BTreeSet::new();
            for ticket in tickets {
                let slot = ticket.slot();
                match self.tree.members.io().finish(ticket) {
                    Ok((some, rest)) => {
                        names.extend(some);
                        positions.extend(rest.map(|from| (slot, from)));
                    }
                    Err(error) if self.tree.members.attached().has(slot) => return Err(error),
                    Err(_) => {}
                }
            }
            Ok(names)
        })
    }

    /// Whether a name is absent from a directory both now and as of the last commit.
    fn surely_lacks(&self, id: ObjectId, name: &[u8]) -> bool {
        let Ok(mut dir) = self.tree.objects.lock(id, Depth::Confirmed) else { return false };
        let is_sealed = || {
            self.tree
                .stripes
                .journal()
                .overlay(id)
                .sealed
                .is_some_and(|it| it.names.contains_key(name))
        };
        matches!(dir.find(name), Ok(None)) && !dir.is_changing(name) && !is_sealed()
    }

    /// Adds the missing names of a large directory on the members, `NAMES_A_HOLD` names at a time.
    fn put_in_parts(&self, id: ObjectId) -> Result<NameReport> {
        let mut names_report = NameReport::default();
        let mut position = Some(0);
        while let Some(offset) = position.take() {
            names_report.merge(self.hold_for(|| {
                let children = self.tree.committed_dir(id, |dir| {
                    dir.children_in(&self.tree.stripes, OnBadBlock::Ignore, offset, NAMES_A_HOLD)
                });
                let Some(children) = children else { return Ok(NameReport::default()) };
                position = children.get(NAMES_A_HOLD - 1).map(|last| last.offset);
                let scope = if position.is_some() { Scope::Part } else { Scope::LastPart };
                let facts = facts_of(&children, std::iter::empty());
                self.carry_out_part(id, Names { facts, scope, ..Names::default() })
            })?);
        }
        Ok(names_report)
    }
}

impl PlainTree {
    /// Fills the large directories that had to be made anew on a member.
    pub fn fill_large_dirs(&self, committer: &Committer) -> Result<NameReport> {
        let mut names_report = NameReport::default();
        loop {
            let next = self.unfilled.lock().first_key_value().map(|(&id, &slots)| (id, slots));
            let Some((id, slots)) = next else { return Ok(names_report) };
            let how = NameCheck { slots, is_dry_run: false, is_scrub: false };
            names_report.merge(NameChecker::new(self, committer, how).check_large(id)?);
        }
    }
}
