//! Chooses the job that runs, steers it, and tells callers how it ended.
//!
//! One job runs at a time: rebuild before restripe, and that before scrub. The first two start by
//! themselves whenever the superblock says that they are needed.

use super::task::Task;
use super::walk::Stride;
use crate::error::{Error, Result, refuse};
use crate::namespace::Volume;
use crate::status::{JobKind, JobStatus, Report};
use crate::words::Id;
use parking_lot::{Condvar, Mutex};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const RETRY_PAUSE: Duration = Duration::from_secs(10);
const THREADS: usize = 3;

pub struct Jobs {
    volume: Arc<Volume>,
    /// The step lock.
    tasks: Mutex<Tasks>,
    control: Mutex<Control>,
    changed: Condvar,
    threads: Option<rayon::ThreadPool>,
    /// A program has read or written since the last step began.
    has_traffic: AtomicBool,
}

#[derive(Default)]
struct Tasks {
    rebuild: Option<Task>,
    restripe: Option<Task>,
    scrub: Option<Task>,
}

#[derive(Default)]
struct Control {
    /// What runs, and its bytes done and in all.
    running: Option<(JobKind, (u64, u64))>,
    requested_scrub: Option<Task>,
    /// Someone wants the jobs looked at again, and waits for the result.
    is_kicked: bool,
    is_paused: bool,
    is_stopping: bool,
    limit_bytes: Option<u64>,
    /// Of all jobs that have ended since one was last asked for.
    report: Report,
    failure: Option<(String, Instant)>,
}

impl Jobs {
    pub fn new(volume: Arc<Volume>) -> Self {
        let pool = || {
            rayon::ThreadPoolBuilder::new()
                .num_threads(THREADS)
                .thread_name(|_| "job".into())
                .build()
                .ok()
        };
        let threads = volume.members.is_threaded().then(pool).flatten();
        Self {
            volume,
            tasks: Mutex::default(),
            control: Mutex::default(),
            changed: Condvar::new(),
            threads,
            has_traffic: false.into(),
        }
    }

    fn steer(&self, edit: impl FnOnce(&mut Control)) {
        edit(&mut self.control.lock());
        self.changed.notify_all();
    }

    pub fn clear_report(&self) {
        self.control.lock().report = Report::default();
    }

    /// Says that the members have changed, so that a job may be needed or may work now.
    pub fn nudge(&self) {
        self.steer(|control| (control.is_kicked, control.failure) = (true, None));
    }

    pub fn pause(&self, is_paused: bool) {
        self.steer(|control| control.is_paused = is_paused);
    }

    pub fn limit(&self, bytes: Option<u64>) {
        self.steer(|control| control.limit_bytes = bytes.filter(|&bytes| bytes > 0));
    }

    pub fn stop(&self) {
        self.steer(|control| control.is_stopping = true);
    }

    pub fn note_traffic(&self) {
        if !self.has_traffic.load(Relaxed) {
            self.has_traffic.store(true, Relaxed);
        }
    }

    pub fn status(&self) -> Option<JobStatus> {
        let (table, attached, control) =
            (self.volume.members.table(), self.volume.members.attached(), self.control.lock());
        let due = match () {
            () if !control.is_kicked
                || self.volume.members.writable().is_err() && control.requested_scrub.is_none() =>
            {
                None
            }
            () if !(table.slots(|seat| seat.needs_catch_up()) & attached).is_empty() => {
                Some(JobKind::Rebuild)
            }
            () if table.restripe.is_some() => Some(JobKind::Restripe),
            () => (control.requested_scrub.is_some() || table.scrub.is_some())
                .then_some(JobKind::Scrub),
        };
        let (kind, (done_bytes, total_bytes)) =
            control.running.or(due.map(|kind| (kind, (0, 0))))?;
        // Filling a new member with names is the first part of growing.
        let is_growing =
            kind == JobKind::Rebuild && table.restripe.is_some() && self.volume.members.down() == 0;
        let (kind, done_bytes, total_bytes) = match is_growing {
            true => (JobKind::Restripe, 0, table.usage.bytes()),
            false => (kind, done_bytes, total_bytes),
        };
        Some(JobStatus {
            kind,
            done_bytes,
            total_bytes,
            paused: control.is_paused,
            limit_bytes: control.limit_bytes,
        })
    }

    pub fn scrub(&self, is_dry_run: bool, paths: &[PathBuf]) -> Result<()> {
        let volume = &self.volume;
        let is_resumed = !is_dry_run && paths.is_empty() && volume.members.table().scrub.is_some();
        if self.status().is_some_and(|job| job.kind == JobKind::Scrub) {
            if is_resumed {
                return Ok(());
            }
            refuse!("another scrub is running; `vafs status` shows it");
        }
        if let Some(why) = volume.members.read_only().filter(|_| !is_dry_run) {
            refuse!("nothing can be repaired, because {why}; `vafs scrub --dry-run` only checks");
        }
        self.clear_report();
        let only = (!paths.is_empty()).then(|| volume.ids_under(paths)).transpose()?;
        match is_dry_run || only.is_some() {
            true => volume.sync()?,
            false => volume.sync_with(&mut volume.log.lock(), |table| {
                _ = table.scrub.get_or_insert_default()
            })?,
        }
        self.control.lock().requested_scrub = Some(Task::scrub(volume, is_dry_run, only));
        self.nudge();
        Ok(())
    }

    fn plan<'a>(&self, tasks: &'a mut Tasks) -> Option<&'a mut Option<Task>> {
        let volume = &*self.volume;
        tasks.rebuild.take_if(|task| task.is_outdated(volume));
        tasks.restripe.take_if(|task| task.is_outdated(volume));
        if volume.members.read_only().is_none() {
            tasks.rebuild = tasks.rebuild.take().or_else(|| Task::rebuild(volume));
            if tasks.rebuild.is_none()
                && tasks.restripe.is_none()
                && volume.members.table().restripe.is_some()
            {
                // Whatever was made under the old shape must be on a shelf for the walk to find it.
                tasks.restripe = volume.sync().ok().and_then(|()| Task::restripe(volume));
            }
            let saved = || volume.members.table().scrub.map(|_| Task::scrub(volume, false, None));
            tasks.scrub = tasks.scrub.take().or_else(saved);
        }
        let mut control = self.control.lock();
        tasks.scrub = control.requested_scrub.take().or(tasks.scrub.take());
        let next = [&mut tasks.rebuild, &mut tasks.restripe, &mut tasks.scrub]
            .into_iter()
            .find(|task| task.is_some());
        control.running =
            next.as_ref().and_then(|task| task.as_ref()).map(|task| (task.kind(), task.progress()));
        next
    }

    /// Does one step of the job that is due. Returns the bytes that it did, or `None` if idle.
    pub fn step(&self) -> Option<u64> {
        let (volume, mut tasks) = (&*self.volume, self.tasks.lock());
        let is_gentle = {
            let mut control = self.control.lock();
            let is_resting = |(_, until): &(String, Instant)| {
                volume.members.is_threaded() && Instant::now() < *until
            };
            if control.is_paused || control.failure.as_ref().is_some_and(is_resting) {
                drop(control);
                let Tasks { rebuild, restripe, scrub } = &mut *tasks;
                [rebuild, restripe, scrub]
                    .into_iter()
                    .flatten()
                    .for_each(|task| _ = task.rest(volume));
                return None;
            }
            // Until the plan is made, a waiter must not take the job for ended.
            if std::mem::take(&mut control.is_kicked) {
                control.running.get_or_insert((JobKind::Rebuild, (0, 0)));
            }
            self.has_traffic.swap(false, Relaxed) || control.limit_bytes.is_some()
        };
        let Some(place) = self.plan(&mut tasks) else {
            self.changed.notify_all();
            return None;
        };
        let mut task = place.take()?;
        let stride = match &self.threads {
            None => Stride { objects: 4, segments: 1, threads: None },
            Some(threads) => Stride {
                objects: 64,
                segments: if is_gentle { 1 } else { 12 },
                threads: Some(threads),
            },
        };
        let before = task.progress().0;
        let more = task.step(volume, stride);
        let (kind, progress, is_outdated) =
            (task.kind(), task.progress(), task.is_outdated(volume));
        let ended = match more {
            Ok(true) => {
                *place = Some(task);
                Ok(Report::default())
            }
            Ok(false) => task.finish(volume).inspect(|_| _ = volume.sync()),
            // It is planned again, unless that was its own member failing.
            Err(_) if is_outdated && Task::rebuild(volume).is_some() => Ok(Report::default()),
            Err(error) => Err(error),
        };
        let has_failed = ended.is_err();
        self.steer(|control| match ended {
            Ok(report) => {
                (control.running, control.failure) = (Some((kind, progress)), None);
                add(&mut control.report, report);
            }
            Err(error) => {
                tracing::warn!("the {kind} stopped, and will be tried again: {error}");
                (control.running, control.failure) = (
                    None,
                    Some((format!("the {kind} stopped: {error}"), Instant::now() + RETRY_PAUSE)),
                );
            }
        });
        (!has_failed).then_some(progress.0 - before)
    }

    /// The body of the job thread.
    pub fn run(&self) {
        let mut resume_at = Instant::now();
        while !self.control.lock().is_stopping {
            let began = Instant::now();
            let bytes = self.step();
            let mut control = self.control.lock();
            let Some(bytes) = bytes else {
                if !control.is_stopping && (!control.is_kicked || control.is_paused) {
                    self.changed.wait_for(&mut control, Duration::from_secs(1));
                }
                continue;
            };
            // With programs at work, the job rests for longer than it ran.
            let rest = if self.has_traffic.load(Relaxed) {
                began.elapsed() * 3 / 2
            } else {
                Duration::ZERO
            };
            let (limit, ended) = (control.limit_bytes, Instant::now());
            let allowed = limit.map_or(Duration::ZERO, |limit| {
                Duration::from_secs_f64((bytes as f64 / limit as f64).min(1e7))
            });
            resume_at =
                (resume_at.max(began) + allowed).max(ended + rest.min(Duration::from_secs(2)));
            self.changed.wait_while_until(
                &mut control,
                |it| !it.is_stopping && !it.is_paused && it.limit_bytes == limit,
                resume_at,
            );
            resume_at = resume_at.min(Instant::now());
        }
    }

    /// Waits until no job is left, or runs them if there is no thread for that.
    pub fn wait(&self) -> Result<Report> {
        if !self.volume.members.is_threaded() {
            while self.step().is_some() {}
        }
        let mut control = self.control.lock();
        let is_busy = |it: &mut Control| {
            self.volume.members.is_threaded()
                && !it.is_stopping
                && (it.is_kicked || it.running.is_some())
        };
        self.changed.wait_while(&mut control, is_busy);
        match &control.failure {
            Some((why, _)) => Err(Error::Halted(why.clone())),
            None if control.is_stopping => {
                refuse!("the array was closed; the job goes on when it is next mounted")
            }
            None => Ok(control.report.clone()),
        }
    }

    /// Finds the paths of files that reads have found damaged.
    pub fn name_damaged(&self) {
        let damaged = self.volume.members.damaged();
        if damaged.values().any(String::is_empty) {
            self.volume.name_damaged(&damaged.into_keys().map(Id).collect());
        }
    }
}

fn add(total: &mut Report, more: Report) {
    total.objects += more.objects;
    total.bytes += more.bytes;
    total.repaired += more.repaired;
    for (all, new) in [(&mut total.lost, more.lost), (&mut total.strays, more.strays)] {
        all.extend(new);
        all.sort();
        all.dedup();
    }
}
