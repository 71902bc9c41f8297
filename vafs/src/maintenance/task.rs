//! One job under way: its walk, what it does after each step, and how it saves its place.

use super::align::Aligner;
use super::repair::Repairer;
use super::reshape::{check_may_restripe, end_reshape};
use super::restripe::Restriper;
use super::store_audits::StoreAudits;
use super::walk::{Stride, Visited, Walk, tolerate};
use crate::error::{Error, Result, refuse};
use crate::format::catalog::Ended;
use crate::format::superblock::{Cursor, Standing, Superblock};
use crate::members::space::Need;
use crate::members::{Disk, EventKind, Lane};
use crate::namespace::{Array, Depth, NameCheck, Surveys, shown};
use crate::status::{JobKind, Report};
use crate::stripe::{OnBadBlock, Outcome, Preread, RepairScope};
use crate::types::{Id, Size, Slot, Slots};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;
use threads::Instant;

/// A job that is killed loses about this much work.
const SAVE_INTERVAL: Duration = Duration::from_secs(5);

/// A restripe goes so many more times over what I/O errors kept from it, and then gives that up.
const RETRIES: u32 = 6;

const RECORDS_AT_A_TIME: usize = 256;
const MAX_REPORTED_STRAYS: usize = 1000;

pub enum Goal {
    /// The members, each with its count of restarts, and the last commit that they all have.
    Rebuild {
        targets: Vec<(Slot, Weak<Disk>, u64)>,
        since: u64,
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
    Align {
        marks: u64,
        is_full: AtomicBool,
    },
}

pub struct Task {
    goal: Goal,
    audits: Option<StoreAudits>,
    walk: Walk,

    total_bytes: u64,
    /// It only gives new members their records and names.
    is_growing: bool,
    /// Damage has kept an alignment from some entries of a directory.
    has_children_left: bool,
    report: Report,
    lost: BTreeSet<Id>,
    /// The objects that a member would not take. In a rebuild they stay among what it has missed.
    refused: RangeSet<u64>,
    /// Those that a restripe could not read while members gave I/O errors.
    unread: RangeSet<u64>,
    retries: u32,
    culprit: Option<(Id, String)>,
    /// The steps since its place was saved.
    steps: u64,
    save_at: Instant,
}

fn all_from(cursor: Cursor, array: &Array) -> RangeSet<u64> {
    Some(cursor.id..array.members.superblock().next_id)
        .filter(|ids| !ids.is_empty())
        .into_iter()
        .collect()
}

fn targets(array: &Array, superblock: &Superblock) -> Vec<Arc<Disk>> {
    array.members.disks(superblock.slots(|member| member.needs_catch_up())).collect()
}

impl Task {
    fn new(goal: Goal, todo: RangeSet<u64>, resume: Cursor, total_bytes: u64) -> Self {
        let walk = Walk::new(todo, resume);
        let save_at = Instant::now() + SAVE_INTERVAL;
        Self {
            goal,
            audits: None,
            walk,

            total_bytes,
            is_growing: false,
            has_children_left: false,
            report: Report::default(),
            lost: BTreeSet::new(),
            refused: RangeSet::new(),
            unread: RangeSet::new(),
            retries: 0,
            culprit: None,
            steps: 0,
            save_at,
        }
    }

    /// The catch-up that members in use need, if any.
    pub fn rebuild(array: &Array) -> Option<Self> {
        // No checkpoint may come between reading the restarts and reading the superblock.
        let _commits = (!targets(array, &array.members.superblock()).is_empty())
            .then(|| array.lock_commits())?;
        let superblock = array.members.superblock();
        let disks = targets(array, &superblock);
        let members = || disks.iter().map(|disk| &superblock.members[&disk.stamp.slot]);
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
            .map(|disk| (disk.stamp.slot, Arc::downgrade(disk), disk.catch_up.restarts()))
            .collect();
        let is_growing = superblock.restripe.is_some()
            && members().all(|member| member.standing == Standing::Ok);
        Some(Self {
            is_growing,
            ..Self::new(Goal::Rebuild { targets, since }, todo, resume, total_bytes)
        })
    }

    pub fn restripe(array: &Array) -> Option<Self> {
        let superblock = array.members.superblock();
        let cursor = superblock.restripe?;
        let goal = Goal::Restripe { generation: superblock.generation };
        Some(Self::new(goal, all_from(cursor, array), cursor, superblock.usage.bytes()))
    }

    pub fn align(array: &Array) -> Option<Self> {
        let (todo, marks) = array.begin_alignment().ok()?;
        let superblock = array.members.superblock();
        let count: u64 = todo.iter().map(|ids| ids.end - ids.start).sum();
        let total_bytes = (superblock.usage.bytes() / superblock.usage.objects().max(1))
            .saturating_mul(count)
            .min(superblock.usage.bytes());
        Some(Self::new(
            Goal::Align { marks, is_full: false.into() },
            todo,
            Cursor::default(),
            total_bytes,
        ))
    }

    pub fn scrub(array: &Array, is_dry_run: bool, only: Option<RangeSet<u64>>) -> Self {
        let superblock = array.members.superblock();
        let is_saved = !is_dry_run && only.is_none();
        let cursor = superblock.scrub.filter(|_| is_saved).unwrap_or_default();
        let total_bytes = if only.is_some() {
            0
        } else {
            superblock.raw_bytes(superblock.members.len(), superblock.parity.into())
        };
        let audits = only.is_none().then(|| StoreAudits::new(&array.members, !is_dry_run));
        let todo = only.unwrap_or_else(|| all_from(cursor, array));
        let mut task = Self::new(Goal::Scrub { is_dry_run, is_saved }, todo, cursor, total_bytes);
        task.audits = audits;
        // The damage may lie in the part of this object that is not visited again.
        if cursor.segment > 0 {
            task.lost.extend(array.members.damaged_ids().get(&Id(cursor.id)));
        }
        task
    }

    pub fn kind(&self) -> JobKind {
        match self.goal {
            Goal::Rebuild { .. } => JobKind::Rebuild,
            Goal::Scrub { .. } => JobKind::Scrub,
            Goal::Restripe { .. } | Goal::Align { .. } => JobKind::Restripe,
        }
    }

    pub fn is_alignment(&self) -> bool {
        matches!(self.goal, Goal::Align { .. })
    }

    pub fn has_begun(&self) -> bool {
        self.walk.has_begun()
    }

    /// Bytes done, and in all.
    pub fn progress(&self) -> (u64, u64) {
        (self.walk.done_bytes, self.total_bytes.max(self.walk.done_bytes))
    }

    /// Whether the array has changed under it, so that it has to be planned again.
    pub fn is_outdated(&self, array: &Array) -> bool {
        let superblock = array.members.superblock();
        match &self.goal {
            Goal::Rebuild { targets: planned, .. } => {
                let is_planned = |disk: &Arc<Disk>| {
                    planned.iter().any(|it| {
                        it.1.as_ptr() == Arc::as_ptr(disk) && it.2 == disk.catch_up.restarts()
                    })
                };
                !targets(array, &superblock).iter().all(is_planned)
                    || planned.iter().any(|it| it.1.upgrade().is_none_or(|disk| disk.is_closed()))
            }
            Goal::Restripe { generation } => *generation != superblock.generation,
            Goal::Scrub { .. } | Goal::Align { .. } => false,
        }
    }

    /// The visitor of a rebuild or a scrub. A restripe has a [`Restriper`] in its place.
    fn repairer<'a>(
        &self,
        array: &'a Array,
        (surveys, preread): &'a (Surveys, Preread),
        lane: Lane,
    ) -> Option<Repairer<'a>> {
        let (targets, since, is_dry_run) = match &self.goal {
            Goal::Rebuild { targets, since } => {
                (targets.iter().map(|it| it.0).collect(), *since, false)
            }
            Goal::Scrub { is_dry_run, .. } => (array.members.admitted(), 0, *is_dry_run),
            Goal::Restripe { .. } | Goal::Align { .. } => return None,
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

    /// Returns whether there is more to do. After an error the task must be dropped.
    pub fn step(&mut self, array: &Array, stride: Stride) -> Result<bool> {
        let is_restripe = matches!(self.goal, Goal::Restripe { .. });
        if is_restripe {
            check_may_restripe(array)?;
        }
        if let Some(audits) = self.audits.as_mut().filter(|it| !it.are_done()) {
            self.report.repaired += audits.step(&array.members)?;
            return Ok(true);
        }
        // What is read ahead lasts for one step, since the next may be hours away.
        let ahead = Default::default();
        let repairer = self.repairer(array, &ahead, stride.lane);
        if repairer.as_ref().is_none_or(|repairer| repairer.on_bad == OnBadBlock::Repair) {
            array.make_room(Need::Relief)?;
        }
        let io_errors = array.members.io_errors();
        let gives_up = self.retries >= RETRIES;
        let restriper = Restriper::new(array, &self.refused, gives_up);
        let visited = match (&repairer, &self.goal) {
            (Some(repairer), _) => self.walk.step(array, repairer, stride)?,
            (None, Goal::Align { is_full, .. }) => {
                self.walk.step(array, &Aligner::new(array, restriper, is_full), stride)?
            }
            (None, _) => self.walk.step(array, &restriper, stride)?,
        };
        let has_erred = array.members.io_errors() != io_errors;
        let is_last = visited.is_none();
        let visited = visited.unwrap_or_default();
        let is_scrub = self.kind() == JobKind::Scrub;
        let postpones = self.kind() == JobKind::Restripe && !gives_up && has_erred;
        let repairs =
            repairer.as_ref().is_some_and(|repairer| repairer.on_bad == OnBadBlock::Repair);
        let is_unrepaired =
            |it: &Outcome| it.is_refused || repairs && it.is_unfinished && it.repaired > 0;
        let finished = visited.iter().map(|it| (it.id, it.head.outcome));
        for (id, outcome) in finished.chain(self.walk.unfinished()).collect::<Vec<_>>() {
            if is_unrepaired(&outcome) {
                self.refused.insert(id.0..id.0 + 1);
            }
            if outcome.is_lost && postpones {
                self.unread.insert(id.0..id.0 + 1);
            }
            if outcome.is_lost {
                self.lose(array, id);
            }
        }
        for Visited { id, head } in &visited {
            self.report.objects +=
                u64::from(head.is_readable && self.retries == 0) + head.children_done;
            self.report.repaired += head.outcome.repaired;
            if is_scrub && !self.lost.contains(id) {
                array.members.clear_damage(*id);
            }
        }
        match &self.goal {
            Goal::Rebuild { targets, .. } => {
                let disks = targets.iter().filter_map(|it| it.1.upgrade());
                for disk in disks {
                    disk.catch_up.note_passed(Id(self.walk.cursor().id));
                }
            }
            Goal::Restripe { generation } => {
                array.members.note_restriped(*generation, self.walk.done_bytes);
            }
            Goal::Align { .. } => {
                let is_done = |it: &&Visited| {
                    it.head.is_readable
                        && !it.head.has_children_left
                        && !it.head.outcome.is_lost
                        && !self.refused.contains(&it.id.0)
                };
                self.has_children_left |= visited.iter().any(|it| it.head.has_children_left);
                for it in visited.iter().filter(is_done) {
                    tolerate(array, array.end_aligning(it.id), &mut Outcome::default())?;
                }
            }
            Goal::Scrub { .. } => {}
        }
        if let Some(repairer) = &repairer {
            self.check_names(repairer, &visited, is_last)?;
        }
        self.save(array, is_last)?;
        Ok(!is_last)
    }

    /// Lists damage at once, so that it is saved with the job's place.
    fn lose(&mut self, array: &Array, id: Id) {
        if self.lost.insert(id) {
            array.members.note_damage(id, None);
        }
    }

    /// An object that has lost every subfile is on no shelf. Only its name tells of it.
    fn find_vanished(&mut self, array: &Array, dir: Id) -> Result<()> {
        for children in array.children(dir.into()).flatten() {
            let ids: Vec<Id> = children.iter().map(|child| child.id).collect();
            array.prefetch_records(&ids);
            for child in children {
                let is_named = || {
                    let found = array
                        .lock(dir, Depth::Confirmed)
                        .and_then(|mut it| it.find(child.name.as_bytes()));
                    found.is_ok_and(|found| found == Some((child.id, child.kind)))
                };
                let failure = array.lock(child.id, Depth::Record).err();
                if failure.is_some_and(|error| !error.is_shortage()) && is_named() {
                    array.members.check_enough()?;
                    self.lose(array, child.id);
                }
            }
        }
        array.check_not_closing()
    }

    /// The same for what only snapshots hold, of which their dead lists tell.
    fn find_vanished_versions(&mut self, array: &Array) -> Result<()> {
        for snapshot in shown(&array.catalog()) {
            let entries = array.dead_list(snapshot.dead_list)?.unwrap_or_default();
            for entries in entries.chunks(RECORDS_AT_A_TIME) {
                array.check_not_closing()?;
                array.prefetch_records(&entries.iter().map(|it| it.id).collect::<Vec<_>>());
                for Ended { id, .. } in entries {
                    let is_shown =
                        || shown(&array.catalog()).any(|it| it.serial == snapshot.serial);
                    let failure = array.lock(*id, Depth::Record).err();
                    if failure.is_some_and(|error| !error.is_shortage()) && is_shown() {
                        array.members.check_enough()?;
                        self.lose(array, *id);
                    }
                }
            }
        }
        Ok(())
    }

    /// Checks the names in the directories that were just visited.
    fn check_names(
        &mut self,
        repairer: &Repairer<'_>,
        visited: &[Visited],
        is_last: bool,
    ) -> Result<()> {
        let array = repairer.array;
        let slots = repairer.scope.targets;
        let is_scrub = repairer.is_scrub;
        let how = NameCheck { slots, is_dry_run: repairer.on_bad == OnBadBlock::Count, is_scrub };
        let dirs: Vec<Id> =
            visited.iter().filter(|it| it.head.is_directory).map(|it| it.id).collect();
        if is_scrub {
            for &dir in dirs.iter() {
                self.find_vanished(array, dir)?;
            }
        }
        if is_last && is_scrub && self.total_bytes > 0 {
            self.find_vanished_versions(array)?;
        }
        let mut names_report = array.check_names(&dirs, how)?;
        if !how.is_dry_run {
            names_report.merge(array.fill_large_dirs()?);
            for it in self.walk.take_finished_shelves() {
                array.remove_shelf(it)?;
            }
        }
        if is_last {
            names_report.merge(array.sweep(how, if is_scrub { Slots::NONE } else { slots })?);
            names_report.strays.extend(array.strays_set_aside(slots));
        }
        for (slot, fixed) in names_report.fixed {
            self.report.repaired += fixed;
            let dir = dirs.first().copied().unwrap_or(Id::ROOT);
            array.members.note_rot(slot, dir, if is_scrub { fixed } else { 0 });
        }
        array.report_strays();
        let room = MAX_REPORTED_STRAYS - self.report.strays.len();
        self.report.strays.extend(names_report.strays.into_iter().take(room));
        if names_report.full.is_empty() { Ok(()) } else { Err(Errno::NOSPC.into()) }
    }

    /// Saves its place before a pause, which may last until the array is next mounted.
    pub fn rest(&mut self, array: &Array) -> Result<()> {
        self.save_at = Instant::now();
        if self.steps > 0 { self.save(array, false) } else { Ok(()) }
    }

    fn save(&mut self, array: &Array, is_last: bool) -> Result<()> {
        let cursor = self.walk.cursor();
        let members = &array.members;
        let began = Instant::now();
        self.steps += 1;
        if began < self.save_at && !is_last || matches!(self.goal, Goal::Align { .. }) {
            return Ok(());
        }
        self.steps = 0;
        let mut commits = array.lock_commits();
        if self.is_outdated(array) {
            return Err(Error::Halted("a member came or went".into()));
        }
        match &self.goal {
            Goal::Rebuild { targets, .. } => {
                let end = if is_last { u64::MAX } else { cursor.id.max(1) };
                // The object that it is in the middle of may have been refused as well.
                let segment = if self.walk.is_refused_so_far() { 0 } else { cursor.segment };
                for disk in targets.iter().filter_map(|it| it.1.upgrade()) {
                    disk.catch_up.note_done(end, &self.refused, Cursor { segment, ..cursor });
                }
                commits.sync()?;
            }
            Goal::Align { .. } => {}
            Goal::Scrub { is_saved: false, is_dry_run } if *is_dry_run || !is_last => {}
            Goal::Scrub { is_saved: false, .. } => commits.sync_with(|_| {})?,
            Goal::Scrub { .. } if is_last => {
                commits.sync_with(|superblock| {
                    (superblock.scrub, superblock.last_scrub) = (None, Some(members.now().seconds))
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

    /// At the end of a restripe that had to leave objects behind: prepares to go over those
    /// again, and says why.
    pub fn turn_back(&mut self, array: &Array) -> Option<Error> {
        let todo = self.left_over();
        let first = Id(todo.first().filter(|_| matches!(self.goal, Goal::Restripe { .. }))?.start);
        let path = self.culprit(array, first);
        let message = match self.refused.contains(&first.0) {
            true => format!(
                "in the new shape {path:?} is too large for a member's filesystem; all else has \
                 moved. Shorten or delete that file, or `vafs cancel`"
            ),
            false => format!("members give I/O errors for {path:?}"),
        };
        // The errors may have passed, and the next visit finds out.
        let unread = std::mem::take(&mut self.unread);
        for id in self.lost.extract_if(.., |id| unread.contains(&id.0)) {
            array.members.clear_damage(id);
        }
        self.walk =
            Walk::new(todo, Cursor { done_bytes: self.walk.done_bytes, ..Cursor::default() });
        self.refused.clear();
        self.retries += u32::from(!unread.is_empty());
        Some(Error::Halted(message))
    }

    /// The path of an object that holds up the job. Finding one reads the whole tree.
    fn culprit(&mut self, array: &Array, id: Id) -> String {
        self.culprit.take_if(|known| known.0 != id);
        self.culprit.get_or_insert_with(|| (id, array.path_of(id))).1.clone()
    }

    /// Files are moved all the time, so this raises no event.
    fn finish_alignment(mut self, array: &Array, marks: u64, is_full: bool) -> Result<Report> {
        if let Some(ids) = self.left_over().first() {
            let path = array.path_of(Id(ids.start));
            let why = match self.refused.is_empty() {
                true => "members give I/O errors for it",
                false if is_full => "there is no room. Free some, or lower the policy",
                false => "it would be too large for a member's filesystem",
            };
            let message = format!("{path:?} does not have the redundancy of its policy yet: {why}");
            if is_full && array.fail_alignment(marks) {
                array.members.note(EventKind::LowSpace, None, message.clone());
            }
            return Err(Error::Halted(message));
        }
        array.end_alignment(marks, self.lost.is_empty() && !self.has_children_left)?;
        self.report.lost =
            if self.lost.is_empty() { Vec::new() } else { array.name_damaged(&self.lost)? };
        Ok(Report { bytes: self.walk.done_bytes, ..self.report })
    }

    /// Names what was lost, and tells of the end.
    pub fn finish(mut self, array: &Array) -> Result<Report> {
        if let Goal::Align { marks, ref is_full } = self.goal {
            let is_full = is_full.load(Relaxed);
            return self.finish_alignment(array, marks, is_full);
        }
        array.retry_alignment();
        let members = &array.members;
        if let Some(ids) = self.refused.first().filter(|_| self.kind() == JobKind::Scrub) {
            let message = format!(
                "{:?} has bad blocks that a member would not let be repaired: it is full or has \
                 failed, or the subfile is locked. Put that right, and scrub again",
                array.path_of(Id(ids.start))
            );
            members.note(EventKind::Damage, None, message.clone());
            return Err(Error::Halted(message));
        }
        if let Some(ids) = self.refused.first() {
            refuse!(
                "a member refuses the subfile of inode {}, which is too large for it or locked; all \
                 else is up to date. Shorten or delete that file, or replace the member",
                ids.start
            );
        }
        if let Goal::Rebuild { targets, .. } = &self.goal
            && let Some((slot, ..)) = targets.iter().find(|it| !members.sound().has(it.0))
        {
            refuse!("{slot} failed or filled up before it was up to date; see `vafs status`");
        }
        // These jobs may have been cut short and resumed, and answer for all that was found.
        if !matches!(self.goal, Goal::Scrub { is_saved: false, .. }) {
            self.lost = members.damaged_ids();
        }
        if !self.lost.is_empty() {
            self.report.lost = array.name_damaged(&self.lost)?;
        }
        if self.is_growing {
            // The restripe that follows visits the same objects, and reports for both.
            return Ok(Report {
                lost: self.report.lost,
                strays: self.report.strays,
                ..Report::default()
            });
        }
        self.report.bytes = self.walk.done_bytes;
        let Report { objects, bytes, repaired, lost, .. } = &self.report;
        // What a rebuild writes was missing, not wrong.
        let repairs = if self.kind() == JobKind::Scrub {
            format!(", {repaired} repairs")
        } else {
            String::new()
        };
        let message = format!(
            "{} done: {objects} objects, {}{repairs}, {} files lost",
            self.kind(),
            Size(*bytes),
            lost.len()
        );
        if !matches!(self.goal, Goal::Scrub { is_dry_run: true, .. }) {
            members.note(EventKind::Completion, None, message);
        }
        Ok(self.report)
    }
}
