//! One job under way: its walk, what it does after each step, and how it saves its place.

use super::mend::Mender;
use super::restripe::Restriper;
use super::walk::{Stride, Visited, Walk};
use crate::error::{Error, Result, refuse};
use crate::format::superblock::{Cursor, Standing, Superblock};
use crate::members::space::Need;
use crate::members::{Disk, Happening};
use crate::namespace::{Depth, Tidying, Volume};
use crate::status::{JobKind, Report};
use crate::stripe::{Mending, Mode, Outcome};
use crate::words::{Id, Size, Slot, Slots};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Weak};
use std::time::Duration;
use threads::Instant;

/// A job that is killed loses about this much work.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// A restripe goes so many more times over what I/O errors kept from it, and then gives that up.
const RETRIES: u32 = 6;

const MAX_REPORTED_STRAYS: usize = 1000;

pub enum Aim {
    /// The members, each with its count of setbacks, and the last commit that they all have.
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
}

pub struct Task {
    aim: Aim,
    walk: Walk,
    total_bytes: u64,
    /// It only gives new members their records and names.
    is_growing: bool,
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

fn all_from(cursor: Cursor, volume: &Volume) -> RangeSet<u64> {
    Some(cursor.id..volume.members.table().next_id)
        .filter(|ids| !ids.is_empty())
        .into_iter()
        .collect()
}

fn targets(volume: &Volume, table: &Superblock) -> Vec<Arc<Disk>> {
    volume.members.disks(table.slots(|seat| seat.needs_catch_up())).collect()
}

impl Task {
    fn new(aim: Aim, todo: RangeSet<u64>, resume: Cursor, total_bytes: u64) -> Self {
        let (walk, save_at) = (Walk::new(todo, resume), Instant::now() + SAVE_INTERVAL);
        Self {
            aim,
            walk,
            total_bytes,
            is_growing: false,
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
    pub fn rebuild(volume: &Volume) -> Option<Self> {
        // No checkpoint may come between reading the setbacks and reading the table.
        let _log =
            (!targets(volume, &volume.members.table()).is_empty()).then(|| volume.log.lock())?;
        let table = volume.members.table();
        let disks = targets(volume, &table);
        let seats = || disks.iter().map(|disk| &table.seats[&disk.stamp.slot]);
        let (since, resume) = (seats().map(|seat| seat.since).min()?, seats().next()?.partial);
        let resume =
            if seats().all(|seat| seat.partial == resume) { resume } else { Cursor::default() };
        let todo: RangeSet<u64> = seats().flat_map(|seat| seat.missed.iter().cloned()).collect();
        let raw_bytes = table.usage.raw_bytes(table.seats.len(), table.parity.into());
        let part = if since == 0 {
            1.0
        } else {
            todo.iter().map(|ids| ids.end - ids.start).sum::<u64>() as f64 / table.next_id as f64
        };
        let total_bytes =
            (raw_bytes as f64 * part * disks.len() as f64 / table.seats.len() as f64) as u64;
        let targets = disks
            .iter()
            .map(|disk| (disk.stamp.slot, Arc::downgrade(disk), disk.mended.lock().setbacks))
            .collect();
        let is_growing =
            table.restripe.is_some() && seats().all(|seat| seat.standing == Standing::Ok);
        Some(Self {
            is_growing,
            ..Self::new(Aim::Rebuild { targets, since }, todo, resume, total_bytes)
        })
    }

    pub fn restripe(volume: &Volume) -> Option<Self> {
        let table = volume.members.table();
        let (cursor, aim) = (table.restripe?, Aim::Restripe { generation: table.generation });
        Some(Self::new(aim, all_from(cursor, volume), cursor, table.usage.bytes()))
    }

    pub fn scrub(volume: &Volume, is_dry_run: bool, only: Option<RangeSet<u64>>) -> Self {
        let (table, is_saved) = (volume.members.table(), !is_dry_run && only.is_none());
        let cursor = table.scrub.filter(|_| is_saved).unwrap_or_default();
        let total_bytes = if only.is_some() {
            0
        } else {
            table.usage.raw_bytes(table.seats.len(), table.parity.into())
        };
        let todo = only.unwrap_or_else(|| all_from(cursor, volume));
        let mut task = Self::new(Aim::Scrub { is_dry_run, is_saved }, todo, cursor, total_bytes);
        // The damage may lie in the part of this object that is not visited again.
        if cursor.segment > 0 {
            task.lost.extend(volume.members.damaged_ids().get(&Id(cursor.id)));
        }
        task
    }

    pub fn kind(&self) -> JobKind {
        match self.aim {
            Aim::Rebuild { .. } => JobKind::Rebuild,
            Aim::Scrub { .. } => JobKind::Scrub,
            Aim::Restripe { .. } => JobKind::Restripe,
        }
    }

    /// Bytes done, and in all.
    pub fn progress(&self) -> (u64, u64) {
        (self.walk.done_bytes, self.total_bytes.max(self.walk.done_bytes))
    }

    /// Whether the array has changed under it, so that it has to be planned again.
    pub fn is_outdated(&self, volume: &Volume) -> bool {
        let table = volume.members.table();
        match &self.aim {
            Aim::Rebuild { targets: planned, .. } => {
                let is_planned = |disk: &Arc<Disk>| {
                    planned.iter().any(|it| {
                        it.1.as_ptr() == Arc::as_ptr(disk) && it.2 == disk.mended.lock().setbacks
                    })
                };
                !targets(volume, &table).iter().all(is_planned)
                    || planned.iter().any(|it| it.1.upgrade().is_none_or(|disk| disk.is_closed()))
            }
            Aim::Restripe { generation } => *generation != table.generation,
            Aim::Scrub { .. } => false,
        }
    }

    fn mender<'a>(&self, volume: &'a Volume) -> Option<Mender<'a>> {
        let (targets, since, is_dry_run) = match &self.aim {
            Aim::Rebuild { targets, since } => {
                (targets.iter().map(|it| it.0).collect(), *since, false)
            }
            Aim::Scrub { is_dry_run, .. } => (volume.members.writers(), 0, *is_dry_run),
            Aim::Restripe { .. } => return None,
        };
        let (mode, is_scrub) =
            (if is_dry_run { Mode::DryRun } else { Mode::Locked }, self.kind() == JobKind::Scrub);
        Some(Mender { volume, mending: Mending { targets, since }, mode, is_scrub })
    }

    /// Returns whether there is more to do. After an error the task must be dropped.
    pub fn step(&mut self, volume: &Volume, stride: Stride) -> Result<bool> {
        if self.kind() == JobKind::Restripe {
            volume.check_may_restripe()?;
        }
        let mender = self.mender(volume);
        if mender.as_ref().is_none_or(|mender| mender.mode == Mode::Locked) {
            volume.make_room(Need::Relief)?;
        }
        let (io_errors, gives_up) = (volume.members.io_errors(), self.retries >= RETRIES);
        let visited = match &mender {
            Some(mender) => self.walk.step(volume, mender, stride)?,
            None => {
                self.walk.step(volume, &Restriper::new(volume, &self.refused, gives_up), stride)?
            }
        };
        let is_last = visited.is_none();
        let visited = visited.unwrap_or_default();
        let is_scrub = self.kind() == JobKind::Scrub;
        let postpones = mender.is_none() && !gives_up && volume.members.io_errors() != io_errors;
        let repairs = mender.as_ref().is_some_and(|mender| mender.mode == Mode::Locked);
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
                self.lose(volume, id);
            }
        }
        for Visited { id, head } in &visited {
            self.report.objects += u64::from(head.exists && self.retries == 0);
            self.report.repaired += head.outcome.repaired;
            if is_scrub && !self.lost.contains(id) {
                volume.members.clear_damage(*id);
            }
        }
        match &self.aim {
            Aim::Rebuild { targets, .. } => {
                let disks = targets.iter().filter_map(|it| it.1.upgrade());
                disks.for_each(|disk| disk.mended.lock().passed = self.walk.cursor().id);
            }
            Aim::Restripe { generation } => {
                volume.members.note_restriped(*generation, self.walk.done_bytes);
            }
            Aim::Scrub { .. } => {}
        }
        if let Some(mender) = &mender {
            self.tidy(mender, &visited, is_last)?;
        }
        self.save(volume, is_last)?;
        Ok(!is_last)
    }

    /// Lists damage at once, so that it is saved with the job's place.
    fn lose(&mut self, volume: &Volume, id: Id) {
        if self.lost.insert(id) {
            volume.members.note_damage(id, None);
        }
    }

    /// An object that has lost every subfile is on no shelf. Only its name tells of it.
    fn find_vanished(&mut self, volume: &Volume, dir: Id) -> Result<()> {
        for children in volume.children(dir).flatten() {
            let ids: Vec<Id> = children.iter().map(|child| child.id).collect();
            volume.prefetch_records(&ids);
            for child in children {
                let is_named = || {
                    let found = volume
                        .lock(dir, Depth::Confirmed)
                        .and_then(|mut it| it.find(child.name.as_bytes()));
                    found.is_ok_and(|found| found == Some((child.id, child.kind)))
                };
                let failure = volume.lock(child.id, Depth::Record).err();
                if failure.is_some_and(|error| !error.is_shortage()) && is_named() {
                    volume.members.check_enough()?;
                    self.lose(volume, child.id);
                }
            }
        }
        volume.check_not_closing()
    }

    /// Checks the names in the directories that were just visited.
    fn tidy(&mut self, mender: &Mender<'_>, visited: &[Visited], is_last: bool) -> Result<()> {
        let (volume, slots, is_scrub) = (mender.volume, mender.mending.targets, mender.is_scrub);
        let how = Tidying { slots, is_dry_run: mender.mode == Mode::DryRun, is_scrub };
        let dirs: Vec<Id> =
            visited.iter().filter(|it| it.head.is_directory).map(|it| it.id).collect();
        if is_scrub {
            dirs.iter().try_for_each(|&dir| self.find_vanished(volume, dir))?;
        }
        let mut tidy = volume.tidy(&dirs, how)?;
        if !how.is_dry_run {
            tidy.merge(volume.fill_large_dirs()?);
            self.walk
                .take_finished_shelves()
                .into_iter()
                .try_for_each(|it| volume.remove_shelf(it))?;
        }
        if is_last {
            tidy.merge(volume.sweep(how, if is_scrub { Slots::NONE } else { slots })?);
            tidy.strays.extend(volume.strays_set_aside(slots));
        }
        for (slot, fixed) in tidy.fixed {
            self.report.repaired += fixed;
            let dir = dirs.first().copied().unwrap_or(Id::ROOT);
            volume.members.note_rot(slot, dir, if is_scrub { fixed } else { 0 });
        }
        volume.report_strays();
        let room = MAX_REPORTED_STRAYS - self.report.strays.len();
        self.report.strays.extend(tidy.strays.into_iter().take(room));
        if tidy.full.is_empty() { Ok(()) } else { Err(Errno::NOSPC.into()) }
    }

    /// Saves its place before a pause, which may last until the array is next mounted.
    pub fn rest(&mut self, volume: &Volume) -> Result<()> {
        self.save_at = Instant::now();
        if self.steps > 0 { self.save(volume, false) } else { Ok(()) }
    }

    fn save(&mut self, volume: &Volume, is_last: bool) -> Result<()> {
        let (cursor, members, began) = (self.walk.cursor(), &volume.members, Instant::now());
        self.steps += 1;
        if began < self.save_at && !is_last {
            return Ok(());
        }
        self.steps = 0;
        let mut log = volume.log.lock();
        if self.is_outdated(volume) {
            return Err(Error::Halted("a member came or went".into()));
        }
        match &self.aim {
            Aim::Rebuild { targets, .. } => {
                for disk in targets.iter().filter_map(|it| it.1.upgrade()) {
                    let mut mended = disk.mended.lock();
                    mended.ids.insert(0..if is_last { u64::MAX } else { cursor.id.max(1) });
                    self.refused.iter().for_each(|ids| mended.ids.remove(ids.clone()));
                    // The object that it is in the middle of may have been refused as well.
                    mended.partial = Some(if self.walk.is_refused_so_far() {
                        Cursor { segment: 0, ..cursor }
                    } else {
                        cursor
                    });
                }
                volume.sync_locked(&mut log)?;
            }
            Aim::Scrub { is_saved: false, is_dry_run } if *is_dry_run || !is_last => {}
            Aim::Scrub { is_saved: false, .. } => volume.sync_with(&mut log, |_| {})?,
            Aim::Scrub { .. } if is_last => {
                volume.sync_with(&mut log, |table| {
                    (table.scrub, table.last_scrub) = (None, Some(members.now().seconds))
                })?;
            }
            Aim::Scrub { .. } => volume.sync_with(&mut log, |table| table.scrub = Some(cursor))?,
            Aim::Restripe { .. } if is_last && self.left_over().is_empty() => {
                volume.end_reshape(log)?
            }
            Aim::Restripe { .. } => {
                let first =
                    self.left_over().first().map(|ids| ids.start).filter(|&id| id <= cursor.id);
                let cursor = first.map_or(cursor, |id| Cursor { id, segment: 0, ..cursor });
                volume.sync_with(&mut log, |table| table.restripe = Some(cursor))?
            }
        }
        // Saving syncs every member, so it is kept to a small share of the time.
        self.save_at =
            Instant::now() + SAVE_INTERVAL.max(began.elapsed() * 20).min(SAVE_INTERVAL * 15);
        Ok(())
    }

    fn left_over(&self) -> RangeSet<u64> {
        self.refused.iter().chain(self.unread.iter()).cloned().collect()
    }

    /// At the end of a restripe that had to leave objects behind: prepares to go over those
    /// again, and says why.
    pub fn turn_back(&mut self, volume: &Volume) -> Option<Error> {
        let todo = self.left_over();
        let first = Id(todo.first().filter(|_| self.kind() == JobKind::Restripe)?.start);
        let path = self.culprit(volume, first);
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
            volume.members.clear_damage(id);
        }
        self.walk =
            Walk::new(todo, Cursor { done_bytes: self.walk.done_bytes, ..Cursor::default() });
        self.refused.clear();
        self.retries += u32::from(!unread.is_empty());
        Some(Error::Halted(message))
    }

    /// The path of an object that holds up the job. Finding one reads the whole tree.
    fn culprit(&mut self, volume: &Volume, id: Id) -> String {
        self.culprit.take_if(|known| known.0 != id);
        self.culprit.get_or_insert_with(|| (id, volume.path_of(id))).1.clone()
    }

    /// Names what was lost, and tells of the end.
    pub fn finish(mut self, volume: &Volume) -> Result<Report> {
        let members = &volume.members;
        if let Some(ids) = self.refused.first().filter(|_| self.kind() == JobKind::Scrub) {
            let message = format!(
                "{:?} has bad blocks that a member would not let be repaired: it is full or has \
                 failed, or the subfile is locked. Put that right, and scrub again",
                volume.path_of(Id(ids.start))
            );
            members.note(Happening::Damage, None, message.clone());
            return Err(Error::Halted(message));
        }
        if let Some(ids) = self.refused.first() {
            refuse!(
                "a member refuses the subfile of inode {}, which is too large for it or locked; all \
                 else is up to date. Shorten or delete that file, or replace the member",
                ids.start
            );
        }
        if let Aim::Rebuild { targets, .. } = &self.aim
            && let Some((slot, ..)) = targets.iter().find(|it| !members.sound().has(it.0))
        {
            refuse!("{slot} failed or filled up before it was up to date; see `vafs status`");
        }
        // These jobs may have been cut short and resumed, and answer for all that was found.
        if !matches!(self.aim, Aim::Scrub { is_saved: false, .. }) {
            self.lost = members.damaged_ids();
        }
        if !self.lost.is_empty() {
            self.report.lost = volume.name_damaged(&self.lost)?;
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
        if !matches!(self.aim, Aim::Scrub { is_dry_run: true, .. }) {
            members.note(Happening::Completion, None, message);
        }
        Ok(self.report)
    }
}
