//! The plain tree: on each member, the array's directories, with a hard link to each file's subfile.
//!
//! The plain tree only mirrors the listings, and vafs never looks anything up in it. A checkpoint brings it up to date
//! through [`NameWriter`], and jobs compare it with the listings through [`NameChecker`]. For both, this file builds a
//! plan from the committed state, which for a checkpoint is that of its own commit. `reconcile` carries a plan out on one member.
//!
//! To *fill* a directory is to give it all the names in its listing. That is needed when a member lacked the directory
//! and it had to be created anew.

mod name_check;
mod reconcile;
mod strays;

pub(crate) use name_check::{NameCheck, NameChecker};

use crate::commit::NameWriter;
use crate::directory::Child;
use crate::error::Result;
use crate::format::change::{Changes, NameFact};
use crate::journal::Shortfall;
use crate::members::home::{HOME, LOST_AND_FOUND};
use crate::members::{Lane, Members};
use crate::objects::{ObjectState, Objects};
use crate::stripe::{OnBadBlock, Stripes};
use crate::types::{Kind, ObjectId, Slot, Slots};
use reconcile::{NamePlan, Names, Scope, reconcile};
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

/// How many directories are filled at a time.
const MAX_FILLED: usize = 16;
/// Subdirectories are added to a plan for filling until the plan has this many names.
const MAX_NAMES_AHEAD: usize = 256;
/// A directory whose listing is longer than this is *large*. It is processed in parts, and the commit lock is released
/// between the parts.
const MAX_WHOLE_BYTES: u64 = 32 << 10;

/// What a check of names found.
#[derive(Clone, Default)]
pub struct NameReport {
    /// How many names were wrong, by member.
    pub fixed: BTreeMap<Slot, u64>,
    pub strays: Vec<String>,
    /// The members that had no space for the names.
    pub full: Slots,
    /// The most directories that a member had to pass through to reach those that were checked.
    pub ancestors: usize,
    /// Some deleted directories still have to be removed from the members.
    pub(super) is_unfinished: bool,
}

impl NameReport {
    pub fn merge(&mut self, more: Self) {
        for (slot, count) in more.fixed {
            *self.fixed.entry(slot).or_default() += count;
        }
        self.strays.extend(more.strays);
        self.full |= more.full;
        self.ancestors = self.ancestors.max(more.ancestors);
        self.is_unfinished = more.is_unfinished;
    }
}

/// The names in `dir` that a member needs for itself. Only the root has any. If the array's root has an entry with such
/// a name, the plain tree keeps that entry in the member's `SHADOWED` directory.
pub(super) fn reserved_names(dir: ObjectId) -> impl Iterator<Item = &'static [u8]> {
    [HOME, LOST_AND_FOUND].into_iter().filter(move |_| dir == ObjectId::ROOT).map(str::as_bytes)
}

/// Builds the name facts for a directory that has the entries `children` and does not have the names in `absent`.
pub(super) fn facts_of(
    children: &[Child],
    absent: impl Iterator<Item = &'static [u8]>,
) -> BTreeMap<Box<[u8]>, NameFact> {
    let mut facts: BTreeMap<_, _> =
        absent.map(|name| (name.into(), NameFact { target: None, displaces: true })).collect();
    for Child { name, id, kind, .. } in children {
        let fact = NameFact { target: Some((*id, *kind)), displaces: *kind == Kind::Directory };
        facts.insert(name.as_bytes().into(), fact);
    }
    facts
}

pub struct PlainTree {
    members: Arc<Members>,
    stripes: Arc<Stripes>,
    objects: Arc<Objects>,
    /// The large directories that a job still has to fill, each with the members on which it lacks names.
    unfilled: threads::Mutex<BTreeMap<ObjectId, Slots>>,
}

impl NameWriter for PlainTree {
    fn write_names(&self, changes: &Changes, shortfall: &mut Shortfall) -> Result<()> {
        let _span = tracing::debug_span!("plain tree").entered();
        self.apply_names(changes, shortfall)?;
        self.report_strays();
        Ok(())
    }
}

impl PlainTree {
    pub fn new(members: Arc<Members>, stripes: Arc<Stripes>, objects: Arc<Objects>) -> Self {
        Self { members, stripes, objects, unfilled: Default::default() }
    }

    fn apply_names(&self, changes: &Changes, shortfall: &mut Shortfall) -> Result<()> {
        let mut plan = NamePlan::default();
        for (&id, change) in changes {
            let is_gone = change.record.is_none();
            if change.born
                && change.record.is_some_and(|record| record.attr.kind == Kind::Directory)
            {
                plan.born.insert(id);
            }
            if !change.names.is_empty() {
                plan.dirs
                    .insert(id, Names { facts: change.names.clone(), is_gone, ..Names::default() });
            }
        }
        if plan.dirs.is_empty() {
            return Ok(());
        }
        let ids: Vec<ObjectId> = plan.dirs.keys().copied().collect();
        let settled = self.members.superblock().slots(|member| !member.needs_catch_up())
            - shortfall.lack_data();
        let names_report = self.carry_out(plan, self.members.admitted(), settled)?;
        for slot in names_report.full.iter() {
            shortfall.add_names(slot, ids.iter().copied());
        }
        Ok(())
    }

    /// Removes all of the array's files from members that have left the array. The commit lock is not needed.
    pub fn erase(&self, slots: Slots) -> Result<()> {
        let facts = facts_of(&[], reserved_names(ObjectId::ROOT));
        let names = Names { facts, scope: Scope::Whole, ..Names::default() };
        let plan = NamePlan { dirs: [(ObjectId::ROOT, names)].into(), ..NamePlan::default() };
        self.members.io().write_each(slots, move |disk| {
            if disk.on_device(|device| device.wipe())?.is_some() {
                return Ok(());
            }
            disk.meter().slow_places().forget_names();
            let io_errors = disk.meter().io_errors();
            while reconcile(disk, &plan, true)?.is_unfinished {}
            disk.erase(disk.meter().io_errors() != io_errors)
        })
    }

    /// Calls `look` with a directory as the last commit left it. `None` if the directory is deleted or cannot be read.
    pub(super) fn committed_dir<T>(
        &self,
        id: ObjectId,
        look: impl FnOnce(&mut ObjectState) -> Result<T>,
    ) -> Option<T> {
        self.objects.committed(id, |dir| (dir.attr().links > 0).then(|| look(dir).ok())?).ok()?
    }

    /// Returns a plan with all names of the small directories among `ids`, and the ids of the large directories. A
    /// directory that cannot be read is left out, so its copy in the plain tree stays as it is.
    pub(super) fn whole_dirs(
        &self,
        ids: impl Iterator<Item = ObjectId>,
    ) -> (NamePlan, Vec<ObjectId>) {
        let mut plan = NamePlan::default();
        let mut large = Vec::new();
        let children = |dir: &mut ObjectState| {
            let is_small = dir.attr().size_bytes <= MAX_WHOLE_BYTES;
            is_small
                .then(|| dir.children_in(&self.stripes, OnBadBlock::Ignore, 0, usize::MAX))
                .transpose()
        };
        for (id, children) in ids.filter_map(|id| Some((id, self.committed_dir(id, children)?))) {
            match children {
                Some(children) => {
                    let facts = facts_of(&children, reserved_names(id));
                    plan.dirs.insert(id, Names { facts, scope: Scope::Whole, ..Names::default() });
                }
                None => large.push(id),
            }
        }
        (plan, large)
    }

    /// Like `whole_dirs`, for the next `count` directories of `ids`. A member has to walk down to them from its root.
    /// To make that walk worthwhile in a deep tree, this takes further directories until the plan has about as many
    /// names as ancestors.
    pub(super) fn next_whole_dirs(
        &self,
        mut ids: impl Iterator<Item = ObjectId>,
        count: usize,
    ) -> (NamePlan, Vec<ObjectId>) {
        let (mut plan, mut large) = self.whole_dirs(ids.by_ref().take(count));
        self.find_places(&mut plan);
        let ancestors = plan.ancestors();
        let weight =
            |plan: &NamePlan| plan.dirs.values().map(|it| 1 + it.facts.len()).sum::<usize>();
        let mut names = weight(&plan);
        while names < ancestors
            && let Some(id) = ids.next()
        {
            let (more, more_large) = self.whole_dirs([id].into_iter());
            names += weight(&more);
            plan.dirs.extend(more.dirs);
            large.extend(more_large);
        }
        (plan, large)
    }

    /// Fills `plan.places` with the parent and name of each planned directory and of all its ancestors.
    pub(super) fn find_places(&self, plan: &mut NamePlan) {
        for (&(mut id), names) in plan.dirs.iter_mut().filter(|(_, names)| !names.is_gone) {
            let mut is_first = true;
            while id != ObjectId::ROOT && !plan.places.contains_key(&id) {
                let links_and_place =
                    |dir: &mut ObjectState| (dir.attr().links, dir.place().cloned());
                let Ok((links, place)) = self.objects.committed(id, links_and_place) else { break };
                // A directory that is still open after its removal has no place any more.
                names.is_gone |= is_first && links == 0;
                let Some(place) = place.filter(|_| links > 0) else {
                    break;
                };
                id = plan.places.entry(id).or_insert(place).parent;
                is_first = false;
            }
        }
    }

    /// Carries out a plan on the members in `slots`, and then fills the directories that had to be created. Large
    /// directories are left for a job to fill. On the members in `swept`, this also removes the directories that are
    /// still waiting in staging for a new parent.
    pub(super) fn carry_out(
        &self,
        mut plan: NamePlan,
        mut slots: Slots,
        swept: Slots,
    ) -> Result<NameReport> {
        let members = &self.members;
        let mut names_report = NameReport::default();
        let mut unfilled = BTreeMap::<ObjectId, Slots>::new();
        let mut filled = BTreeSet::new();
        loop {
            self.find_places(&mut plan);
            names_report.ancestors = names_report.ancestors.max(plan.ancestors());
            let run = move |disk: &crate::members::Disk| {
                disk.or_spend_reserve(|| reconcile(disk, &plan, swept.has(disk.slot())))
            };
            for (slot, result) in members.io().each(slots & members.admitted(), Lane::Write, run) {
                match result {
                    Ok(Some(done)) => {
                        *names_report.fixed.entry(slot).or_default() += done.fixed;
                        names_report.is_unfinished |= done.is_unfinished;
                        names_report.strays.extend(
                            done.strays.iter().map(|path| path.to_string_lossy().into_owned()),
                        );
                        let is_due = |id: &ObjectId| {
                            !self.awaits_catch_up(slot, *id) && filled.insert((slot, *id))
                        };
                        for id in done.unfilled.into_iter().filter(is_due) {
                            *unfilled.entry(id).or_default() |= slot;
                        }
                    }
                    Ok(None) => names_report.full |= slot,
                    Err(error) if members.attached().has(slot) => return Err(error),
                    Err(_) => {}
                }
            }
            if unfilled.is_empty() {
                return Ok(names_report);
            }
            let mut next = Vec::new();
            let large;
            let ids = std::iter::from_fn(|| unfilled.pop_last()).inspect(|&it| next.push(it));
            (plan, large) = self.next_whole_dirs(ids.map(|it| it.0), MAX_FILLED);
            slots = next.iter().fold(Slots::NONE, |slots, it| slots | it.1);
            for (id, slots) in next.into_iter().filter(|it| large.contains(&it.0)) {
                *self.unfilled.lock().entry(id).or_default() |= slots;
            }
            self.plan_subdirs(&mut plan, slots);
        }
    }

    /// Adds some subdirectories to a plan for filling, since the subdirectories of a newly created directory will need
    /// filling too. Each round walks down from the root, so filling several levels per round saves time in a deep tree.
    fn plan_subdirs(&self, plan: &mut NamePlan, slots: Slots) {
        let mut parents: Vec<ObjectId> = plan.dirs.keys().copied().collect();
        while let Some(parent) = parents.pop() {
            let targets = plan.dirs[&parent].facts.values().filter_map(|fact| fact.target);
            let is_due = |id: &ObjectId| {
                !plan.dirs.contains_key(id)
                    && !slots.iter().any(|slot| self.awaits_catch_up(slot, *id))
            };
            let subdirs =
                targets.filter(|it| it.1 == Kind::Directory).map(|it| it.0).filter(is_due);
            let names: usize = plan.dirs.values().map(|it| it.facts.len()).sum();
            let (more, _) = self.whole_dirs(subdirs.take(usize::from(names < MAX_NAMES_AHEAD)));
            parents.extend(more.dirs.keys());
            plan.dirs.extend(more.dirs);
        }
    }

    /// Whether this member has missed changes of the object, and its catch-up has not reached the object yet.
    fn awaits_catch_up(&self, slot: Slot, id: ObjectId) -> bool {
        let is_passed =
            self.members.disks().get(slot).is_some_and(|disk| disk.catch_up().has_passed(id));
        !is_passed && !self.members.current_for(id).has(slot)
    }
}
