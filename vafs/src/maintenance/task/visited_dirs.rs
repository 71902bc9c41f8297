//! Checks the entries of the directories that a rebuild or a scrub has visited.

use super::{Goal, Task};
use crate::array::Array;
use crate::catalog::shown;
use crate::error::Result;
use crate::format::catalog::Ended;

use crate::maintenance::walk::Visited;
use crate::objects::Depth;
use crate::plain_tree::NameCheck;

use crate::types::{ObjectId, Slots};
use rustix::io::Errno;
use std::os::unix::ffi::OsStrExt;

const RECORDS_AT_A_TIME: usize = 256;
const MAX_REPORTED_STRAYS: usize = 1000;

/// The directories that a job has visited, and whose names it has not checked yet. A member reaches them by walking
/// down from its root. In a deep tree that walk costs more than one step's directories, so they are collected until
/// they are as many as the last walk was long.
#[derive(Default)]
pub struct UncheckedDirs {
    ids: Vec<ObjectId>,
    last_walk: usize,
}

impl Task {
    /// Records as lost the entries of a directory whose objects cannot be loaded. An object that has lost every subfile
    /// is on no shelf, so the walk misses it and only its name reveals it.
    fn find_vanished(&mut self, array: &Array, dir: ObjectId) -> Result<()> {
        for children in array.paths().children(dir.into()).flatten() {
            let ids: Vec<ObjectId> = children.iter().map(|child| child.id).collect();
            array.objects().prefetch_records(&ids);
            for child in children {
                let is_named = || {
                    let found = array
                        .lock(dir, Depth::Confirmed)
                        .and_then(|mut it| it.find(child.name.as_bytes()));
                    found.is_ok_and(|found| found == Some((child.id, child.kind)))
                };
                let failure = array.lock(child.id, Depth::Record).err();
                if failure.is_some_and(|error| !error.is_shortage()) && is_named() {
                    array.members().check_enough()?;
                    self.lose(array, child.id);
                }
            }
        }
        array.closing().check()
    }

    /// Like `find_vanished`, but for objects that only snapshots have. These are found through the dead lists.
    fn find_vanished_versions(&mut self, array: &Array) -> Result<()> {
        for snapshot in shown(&array.catalog()) {
            let mut entries =
                array.catalog_store().dead_list(snapshot.dead_list)?.unwrap_or_default();
            entries.retain(|it| it.first <= snapshot.commit);
            for entries in entries.chunks(RECORDS_AT_A_TIME) {
                array.closing().check()?;
                array
                    .objects()
                    .prefetch_records(&entries.iter().map(|it| it.id).collect::<Vec<_>>());
                for Ended { id, .. } in entries {
                    let is_shown =
                        || shown(&array.catalog()).any(|it| it.serial == snapshot.serial);
                    let failure = array.lock(*id, Depth::Record).err();
                    if failure.is_some_and(|error| !error.is_shortage()) && is_shown() {
                        array.members().check_enough()?;
                        self.lose(array, *id);
                    }
                }
            }
        }
        Ok(())
    }

    /// How this job checks names. `None` for a restripe or the policy job, which check none.
    pub(super) fn name_check(&self, array: &Array) -> Option<NameCheck> {
        match self.goal {
            Goal::Rebuild { ref targets, .. } => {
                let slots = targets.iter().map(|it| it.slot).collect();
                Some(NameCheck { slots, is_dry_run: false, is_scrub: false })
            }
            Goal::Scrub { is_dry_run, .. } => {
                Some(NameCheck { slots: array.members().admitted(), is_dry_run, is_scrub: true })
            }
            Goal::Restripe { .. } | Goal::ApplyPolicy { .. } => None,
        }
    }

    /// Takes the directories that a step has visited, and checks their names if enough have come together. A scrub
    /// also looks for objects that have vanished.
    pub(super) fn note_visited_dirs(
        &mut self,
        array: &Array,
        visited: &[Visited],
        is_last: bool,
    ) -> Result<()> {
        let Some(NameCheck { is_scrub, .. }) = self.name_check(array) else { return Ok(()) };
        for dir in visited.iter().filter(|it| it.head.is_directory) {
            if is_scrub {
                self.find_vanished(array, dir.id)?;
            }
            self.unchecked.ids.push(dir.id);
        }
        if is_last && is_scrub && self.total_bytes > 0 {
            self.find_vanished_versions(array)?;
        }
        // A check of no directory needs no walk. It still fills the large directories that checkpoints have made anew.
        let UncheckedDirs { ids, last_walk } = &self.unchecked;
        let is_due = is_last || ids.is_empty() || ids.len() >= *last_walk;
        if is_due { self.check_names(array, is_last) } else { Ok(()) }
    }

    /// Checks the names that still wait for it. A job's position may be saved only after this.
    pub(super) fn check_waiting_names(&mut self, array: &Array) -> Result<()> {
        if self.unchecked.ids.is_empty() { Ok(()) } else { self.check_names(array, false) }
    }

    /// Checks and repairs the plain tree for the unchecked directories, and collects the strays for the report.
    fn check_names(&mut self, array: &Array, is_last: bool) -> Result<()> {
        let Some(how) = self.name_check(array) else { return Ok(()) };
        let NameCheck { slots, is_scrub, .. } = how;
        let mut names_report = array.name_checker(how).check_names(&self.unchecked.ids)?;
        let first_dir = self.unchecked.ids.first().copied().unwrap_or(ObjectId::ROOT);
        if !how.is_dry_run {
            names_report.merge(array.plain_tree().fill_large_dirs(array.committer())?);
            for it in self.walk.take_finished_shelves() {
                array.committer().lock().remove_shelf(it)?;
            }
        }
        if is_last {
            names_report.merge(array.name_checker(how).sweep(if is_scrub {
                Slots::NONE
            } else {
                slots
            })?);
            names_report.strays.extend(array.plain_tree().strays_set_aside(slots));
        }
        for (slot, fixed) in names_report.fixed {
            self.report.repaired += fixed;
            array.members().note_rot(slot, first_dir, if is_scrub { fixed } else { 0 });
        }
        array.plain_tree().report_strays();
        let room = MAX_REPORTED_STRAYS - self.report.strays.len();
        self.report.strays.extend(names_report.strays.into_iter().take(room));
        if !names_report.full.is_empty() {
            return Err(Errno::NOSPC.into());
        }
        if !std::mem::take(&mut self.unchecked.ids).is_empty() {
            self.unchecked.last_walk = names_report.ancestors;
        }
        Ok(())
    }
}
