//! Schedules the background jobs: chooses which one runs, pauses, limits or cancels it, and reports how it ended.
//!
//! One job runs at a time. In order of priority, they are rebuild, restripe, the policy job and scrub. All except scrub
//! start by themselves whenever they are needed. A job that fails *rests* for a while and is then retried. A scrub may
//! run meanwhile.

mod held;

pub use held::JobsHeld;

use super::Membership;
use super::task::Task;
use super::throttle::Throttle;
use super::walk::Stride;
use crate::array::Array;
use crate::error::{Error, Result, refuse};
use crate::members::EventKind;
use crate::status::{JobKind, JobStatus, Report};
use crate::stripe::Borrower;
use crate::types::ObjectId;
use rustix::io::Errno;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use threads::{Condvar, Instant, Mutex};

const RETRY_PAUSE: Duration = Duration::from_secs(10);
/// Each time that unreadable data stops a job, the pause before the retry doubles, up to this limit.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(3600);

pub struct Jobs {
    array: Arc<Array>,
    /// The jobs in progress. This mutex is the *step lock*, which is held throughout each step of a job.
    tasks: Mutex<Tasks>,
    control: Mutex<Control>,
    changed: Condvar,
    /// A program has read or written since the last step began.
    has_traffic: AtomicBool,
}

#[derive(Default)]
struct Tasks {
    rebuild: Option<Task>,
    restripe: Option<Task>,
    apply_policy: Option<Task>,
    scrub: Option<Task>,
}

impl Tasks {
    /// Saves the positions of the jobs. A save that fails costs only work that is done again.
    fn rest(&mut self, array: &Array) {
        for task in [&mut self.rebuild, &mut self.restripe, &mut self.scrub].into_iter().flatten() {
            _ = task.rest(array);
        }
    }
}

#[derive(Default)]
struct Control {
    /// The running job, with its bytes done and its total bytes.
    running: Option<(JobKind, (u64, u64))>,
    requested_scrub: Option<Task>,
    /// Something has changed, so the job thread must plan again. `wait` does not return until it has.
    is_nudged: bool,
    is_stopping: bool,
    throttle: Throttle,
    /// The job that `status` reported at the latest step. It decides whether the pause and the limit apply.
    shown: Option<JobKind>,
    /// The user has allowed the restripe to discard data that it cannot read (`vafs resume --give-up`).
    gives_up: bool,
    /// How many times in a row unreadable data has stopped a job.
    hold_ups: u32,
    /// The combined report of all jobs that have ended since the user last asked for one.
    report: Report,
    /// The user last asked for a scrub, so `wait` ignores the failures of other jobs.
    is_for_scrub: bool,

    /// The user last asked for a change of the members, so `wait` ignores failures of the policy job.
    is_for_members: bool,
    /// Counts cancelled jobs, so that `wait` can notice a cancellation.
    cancellations: u64,
    /// Counts scrubs that were cancelled while queued behind another job. That other job goes on, so these end only a
    /// wait for a scrub.
    scrub_cancellations: u64,
    failures: Vec<FailedAttempt>,
}

/// The failure of a job that will be retried.
struct FailedAttempt {
    kind: JobKind,
    is_policy_job: bool,
    message: String,
    retry_at: Instant,
}

impl Control {
    /// Whether scrubs are paused or limited, and the user last asked for a change of the members. `wait` then does not
    /// wait for the scrub.
    fn is_held_back(&self) -> bool {
        let scrub = Some(JobKind::Scrub);
        self.is_for_members
            && (self.throttle.is_paused(scrub) || self.throttle.limit_bytes(scrub).is_some())
    }

    fn is_paused(&self) -> bool {
        self.throttle.is_paused(self.shown)
    }

    fn limit_bytes(&self) -> Option<u64> {
        self.throttle.limit_bytes(self.shown)
    }
    fn is_resting(&self, kind: JobKind) -> bool {
        self.failures.iter().any(|it| it.kind == kind && Instant::now() < it.retry_at)
    }
}

impl Jobs {
    pub fn new(array: Arc<Array>) -> Self {
        Self {
            array,
            tasks: Mutex::default(),
            control: Mutex::default(),
            changed: Condvar::new(),
            has_traffic: false.into(),
        }
    }

    fn steer(&self, edit: impl FnOnce(&mut Control)) {
        edit(&mut self.control.lock());
        self.changed.notify_all();
    }

    pub fn clear_report(&self) {
        let mut control = self.control.lock();
        control.report = Report::default();
        (control.is_for_scrub, control.is_for_members) = (false, false);
    }

    /// Makes `wait` ignore failures of the policy job, until the next `clear_report`.
    pub fn ignore_policy_job(&self) {
        self.control.lock().is_for_members = true;
    }

    /// Wakes the job thread to plan again, and lets failed jobs retry at once. Call this after a change, such as a
    /// member's return, that may make a job necessary or let a failed one succeed.
    pub fn nudge(&self) {
        self.steer(|control| {
            control.is_nudged = true;
            control.hold_ups = 0;
            control.failures.clear();
        });
    }

    /// Pauses the running job, and returns once it has ended its step and saved its position.
    pub fn pause(&self) {
        self.set_paused(true);
        self.tasks.lock().rest(&self.array);
    }

    pub fn resume(&self) {
        self.set_paused(false);
        if self.control.lock().hold_ups > 0 {
            self.nudge();
        }
    }

    fn set_paused(&self, is_paused: bool) {
        let kind = self.status().map(|job| job.kind);
        self.steer(|control| control.throttle.pause(is_paused, kind));
    }

    pub fn limit(&self, bytes: Option<u64>, meant_for: Option<JobKind>) {
        let kind = meant_for.or(self.status().map(|job| job.kind));
        self.steer(|control| control.throttle.limit(bytes, kind));
    }

    pub fn give_up_unreadable(&self) -> Result<()> {
        if self.array.members().superblock().restripe.is_none() {
            refuse!("no restripe is under way, so there is nothing to give up");
        }
        self.control.lock().gives_up = true;
        self.nudge();
        Ok(())
    }

    pub fn stop(&self) {
        self.steer(|control| control.is_stopping = true);
    }

    pub fn note_traffic(&self) {
        if !self.has_traffic.load(Relaxed) {
            self.has_traffic.store(true, Relaxed);
        }
    }

    /// The error messages of the jobs that have failed and are waiting for a retry.
    pub fn troubles(&self) -> Vec<String> {
        self.control.lock().failures.iter().map(|it| it.message.clone()).collect()
    }

    /// Whether the policy job has failed and is waiting for a retry.
    pub fn is_policy_job_stuck(&self) -> bool {
        self.control.lock().failures.iter().any(|it| it.is_policy_job)
    }

    /// The job that is running or about to run, as users are shown it.
    pub fn status(&self) -> Option<JobStatus> {
        let superblock = self.array.members().superblock();
        let attached = self.array.members().attached();
        let control = self.control.lock();
        let has_scrub_request = control.requested_scrub.is_some();
        let can_run = self.array.members().writable().is_ok() || has_scrub_request;
        let behind = superblock.slots(|member| member.needs_catch_up()) & attached;
        let applies_policy =
            self.array.policy_backlog().has_work() && !control.is_resting(JobKind::Restripe);
        let due = if !control.is_nudged || !can_run {
            (applies_policy && can_run).then_some(JobKind::Restripe)
        } else if !behind.is_empty() {
            Some(JobKind::Rebuild)
        } else if superblock.restripe.is_some() || applies_policy {
            Some(JobKind::Restripe)
        } else {
            (has_scrub_request || superblock.scrub.is_some()).then_some(JobKind::Scrub)
        };
        // Show a rebuild that is due, even if a paused or limited job has not made way for it yet.
        let running =
            control.running.filter(|it| it.0 == JobKind::Rebuild || due != Some(JobKind::Rebuild));
        let (kind, (done_bytes, total_bytes)) = running.or(due.map(|kind| (kind, (0, 0))))?;
        // After `vafs add`, a rebuild gives the new member its names. Show that as the start of the restripe.
        let is_growing = kind == JobKind::Rebuild
            && superblock.restripe.is_some()
            && self.array.members().down() == 0;
        let (kind, done_bytes, total_bytes) = match is_growing {
            true => (JobKind::Restripe, 0, superblock.usage.bytes()),
            false => (kind, done_bytes, total_bytes),
        };
        Some(JobStatus {
            kind,
            done_bytes,
            total_bytes,
            paused: control.throttle.is_paused(Some(kind)),
            limit_bytes: control.throttle.limit_bytes(Some(kind)),
        })
    }

    pub fn scrub(&self, is_dry_run: bool, paths: &[PathBuf]) -> Result<()> {
        let array = &self.array;
        let is_resumed =
            !is_dry_run && paths.is_empty() && array.members().superblock().scrub.is_some();
        if self.status().is_some_and(|job| job.kind == JobKind::Scrub) {
            if is_resumed {
                return Ok(());
            }
            refuse!("another scrub is running; `vafs status` shows it");
        }
        if let Some(why) = array.members().read_only().filter(|_| !is_dry_run) {
            refuse!("nothing can be repaired, because {why}; `vafs scrub --dry-run` only checks");
        }
        self.clear_report();
        let only = (!paths.is_empty()).then(|| array.paths().ids_under(paths)).transpose()?;
        match is_dry_run || only.is_some() {
            true => array.committer().sync()?,
            false => array.committer().lock().sync_with(|superblock| {
                if superblock.scrub.is_none() {
                    superblock.scrub = Some(Default::default());
                    array.members().history().forget_unlisted_damage();
                }
            })?,
        }
        let task = Task::scrub(array, is_dry_run, only);
        self.steer(|control| {
            control.requested_scrub = Some(task);
            control.is_for_scrub = true;
        });
        self.nudge();
        Ok(())
    }

    /// Cancels the running scrub. If no scrub is running, cancels a replacement, or else a reshape, or else a queued
    /// scrub. Returns the kind of job that was cancelled.
    pub fn cancel(&self, membership: &Membership) -> Result<Option<JobKind>> {
        let mut tasks = self.tasks.lock();
        let is_scrubbing = self.status().is_some_and(|job| job.kind == JobKind::Scrub);
        let cancelled = if !is_scrubbing && membership.cancel_replacement()? {
            JobKind::Rebuild
        } else if !is_scrubbing && membership.cancel_reshape()? {
            JobKind::Restripe
        } else if self.cancel_scrub(&mut tasks)? {
            JobKind::Scrub
        } else {
            return Ok(None);
        };
        self.steer(|control| {
            control.running.take_if(|running| running.0 == cancelled);
            if cancelled != JobKind::Scrub || is_scrubbing {
                control.throttle = Throttle::default();
                control.gives_up = false;
                control.cancellations += 1;
            } else {
                control.scrub_cancellations += 1;
            }
        });
        self.nudge();
        Ok(Some(cancelled))
    }

    fn cancel_scrub(&self, tasks: &mut Tasks) -> Result<bool> {
        let array = &self.array;
        let members = self.array.members();
        let is_saved = members.superblock().scrub.is_some() && members.read_only().is_none();
        if is_saved {
            array.committer().lock().sync_with(|superblock| superblock.scrub = None)?;
        }
        let requested = self.control.lock().requested_scrub.take();
        Ok(tasks.scrub.take().or(requested).is_some() || is_saved)
    }

    /// Drops outdated tasks, creates those that are needed, and returns the place of the one to run next.
    fn plan<'a>(&self, tasks: &'a mut Tasks) -> Option<&'a mut Option<Task>> {
        let array = &*self.array;
        tasks.rebuild.take_if(|task| task.is_outdated(array));
        tasks.restripe.take_if(|task| task.is_outdated(array));
        let [rebuild_rests, restripe_rests, scrub_rests] =
            [JobKind::Rebuild, JobKind::Restripe, JobKind::Scrub]
                .map(|kind| self.control.lock().is_resting(kind));
        if array.members().read_only().is_none() {
            if tasks.rebuild.is_none() && !rebuild_rests {
                tasks.rebuild = Task::rebuild(array);
            }
            // A restripe waits for a failed rebuild, but not for that of a member that is leaving. Such a member would
            // otherwise block its own removal.
            let superblock = array.members().superblock();
            let behind = superblock.slots(|member| member.needs_catch_up() && !member.leaving);
            if rebuild_rests && !(behind & array.members().attached()).is_empty() {
                tasks.restripe = None;
            } else if tasks.rebuild.is_none()
                && tasks.restripe.is_none()
                && array.members().superblock().restripe.is_some()
                && !restripe_rests
            {
                // Sync first, so that every object made in the old shape is on a shelf, where the walk finds it.
                tasks.restripe = array.committer().sync().ok().and_then(|()| Task::restripe(array));
            }
            if tasks.rebuild.is_none()
                && tasks.restripe.is_none()
                && tasks.apply_policy.is_none()
                && !restripe_rests
                && array.policy_backlog().has_work()
            {
                tasks.apply_policy = Task::apply_policy(array);
            }
            if tasks.scrub.is_none() && array.members().superblock().scrub.is_some() && !scrub_rests
            {
                tasks.scrub = Some(Task::scrub(array, false, None));
            }
        }
        let mut control = self.control.lock();
        tasks.scrub = control.requested_scrub.take().or(tasks.scrub.take());
        let restripe = Some(&mut tasks.restripe).filter(|_| !restripe_rests);
        let apply_policy = Some(&mut tasks.apply_policy).filter(|_| !restripe_rests);
        let places = [Some(&mut tasks.rebuild), restripe, apply_policy, Some(&mut tasks.scrub)];
        let next = places.into_iter().flatten().find(|task| task.is_some());
        control.running =
            next.as_ref().and_then(|task| task.as_ref()).map(|task| (task.kind(), task.progress()));
        next
    }

    /// Runs one step of the job that is due. Returns the bytes processed, or `None` if no job is due or it is paused.
    pub fn step(&self) -> Option<u64> {
        let array = &*self.array;
        let mut tasks = self.tasks.lock();
        let shown = self.status().map(|job| job.kind);
        let is_restriping = array.members().superblock().restripe.is_some();
        let is_gentle = {
            let mut control = self.control.lock();
            control.shown = shown;
            control.throttle.bind(shown);
            control.gives_up &= is_restriping;
            if control.is_paused() {
                drop(control);
                tasks.rest(array);
                return None;
            }
            // Show a placeholder job until `plan` has run, so that `wait` does not return too early.
            if std::mem::take(&mut control.is_nudged) {
                control.running.get_or_insert((JobKind::Rebuild, (0, 0)));
            }
            self.has_traffic.swap(false, Relaxed) || control.limit_bytes().is_some()
        };
        let Some(place) = self.plan(&mut tasks) else {
            self.changed.notify_all();
            if array.members().writable().is_ok() {
                _ = array.plain_tree().fill_large_dirs(array.committer());
            }
            return None;
        };
        self.changed.notify_all();
        // Check the pause again: `plan` may have moved on from a rebuild to a job that is paused.
        let shown = self.status().map(|job| job.kind);
        let gives_up = {
            let mut control = self.control.lock();
            control.shown = shown;
            (!control.is_paused()).then_some(control.gives_up)?
        };
        let mut task = place.take()?;
        // Keep the first step short, because it is not yet known how fast the members are.
        let stride = Stride::of(array, is_gentle || !task.has_begun());
        let before = task.progress().0;
        array.stripes().lend(Borrower::Job, stride.memory_bytes);
        let more = task.step(array, stride, gives_up);
        let is_held_up = task.has_unread();
        array.stripes().lend(Borrower::Job, 0);
        let (kind, is_policy_job) = (task.kind(), task.is_policy_job());
        let progress = task.progress();
        let is_outdated = task.is_outdated(array);
        let ended = match more {
            Ok(true) => {
                *place = Some(task);
                Ok(None)
            }
            Ok(false) if task.has_missed_an_audit() => Ok(None),
            Ok(false) => match task.turn_back(array) {
                Some(why) => {
                    *place = Some(task);
                    Err(why)
                }
                None => task.finish(array).inspect(|_| _ = array.committer().sync()).map(Some),
            },
            // An outdated task is simply planned again. But if a rebuild has no member left to fill, its member has
            // failed, and the error is reported.
            Err(_)
                if is_outdated && (kind == JobKind::Restripe || Task::rebuild(array).is_some()) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        };
        let is_first_failure = !self.control.lock().failures.iter().any(|it| it.kind == kind);
        if is_first_failure && ended.as_ref().is_err_and(|error| error.is(Errno::NOSPC)) {
            let message =
                format!("the {kind} has stopped, because a member has no space or no inodes left");
            array.members().history().note(EventKind::LowSpace, None, message);
        }
        self.steer(|control| {
            // Keep the job marked as running until the next `plan`, so that `wait` does not return early.
            control.running = Some((kind, progress));
            match ended {
                Ok(None) => control.failures.retain(|it| it.kind != kind),
                Ok(Some(report)) => {
                    control.failures.retain(|it| it.kind != kind && kind == JobKind::Scrub);
                    if kind == JobKind::Rebuild {
                        control.throttle.end_rebuild();
                    }
                    // If the user is waiting for a scrub, do not count another job's work in the scrub's report.
                    let is_counted = kind == JobKind::Scrub || !control.is_for_scrub;
                    let report = if is_counted {
                        report
                    } else {
                        Report { objects: 0, bytes: 0, repaired: 0, ..report }
                    };
                    // A rebuild or restripe lists every damaged file, and may have repaired some that an earlier job
                    // could not. So its list replaces the earlier one.
                    if kind != JobKind::Scrub && !is_policy_job {
                        control.report.lost.clear();
                    }
                    add(&mut control.report, report);
                }
                Err(_) if control.is_stopping => {}
                Err(error) => {
                    let message = format!("the {kind} stopped: {error}");
                    tracing::warn!("{message}; it will be tried again");
                    control.failures.retain(|it| it.kind != kind);
                    control.failures.push(FailedAttempt {
                        kind,
                        is_policy_job,
                        message,
                        retry_at: Instant::now()
                            + MAX_RETRY_PAUSE.min(RETRY_PAUSE * (1 << control.hold_ups.min(10))),
                    });
                    control.hold_ups = if is_held_up { control.hold_ups + 1 } else { 0 };
                }
            }
        });
        Some(progress.0 - before)
    }

    /// The body of the job thread.
    pub fn run(&self) {
        let mut resume_at = Instant::now();
        while !self.control.lock().is_stopping {
            let began = Instant::now();
            let bytes = self.step();
            // Let any thread that waits for the step lock take it before the next step.
            threads::yield_now();
            let mut control = self.control.lock();
            let Some(bytes) = bytes else {
                if !control.is_stopping && (!control.is_nudged || control.is_paused()) {
                    self.changed.wait_for(&mut control, Duration::from_secs(1));
                }
                continue;
            };
            // While programs are using the array, the job rests for longer than it ran.
            let rest = if self.has_traffic.load(Relaxed) {
                began.elapsed() * 3 / 2
            } else {
                Duration::ZERO
            };
            let limit = control.limit_bytes();
            let needs_rebuild = |control: &Control| {
                let behind =
                    self.array.members().superblock().slots(|member| member.needs_catch_up());
                control.shown != Some(JobKind::Rebuild)
                    && !(behind & self.array.members().attached()).is_empty()
            };
            let ended = Instant::now();
            let allowed = limit.map_or(Duration::ZERO, |limit| {
                Duration::from_secs_f64((bytes as f64 / limit as f64).min(1e7))
            });
            resume_at =
                (resume_at.max(began) + allowed).max(ended + rest.min(Duration::from_secs(2)));
            self.changed.wait_while_until(
                &mut control,
                |it| {
                    !(it.is_stopping
                        || it.is_paused()
                        || it.limit_bytes() != limit
                        || it.is_nudged && needs_rebuild(it))
                },
                resume_at,
            );
            resume_at = resume_at.min(Instant::now());
        }
    }

    /// Waits until every job has ended or failed. Returns the combined report, or the error of a failed job.
    pub fn wait(&self) -> Result<Report> {
        let mut control = self.control.lock();
        // Moving a file can make its policy pending without a call of `nudge`.
        if self.array.policy_backlog().has_work() && !control.is_resting(JobKind::Restripe) {
            control.is_nudged = true;
            self.changed.notify_all();
        }
        let is_for_scrub = control.is_for_scrub;
        let called_off =
            |it: &Control| it.cancellations + if is_for_scrub { it.scrub_cancellations } else { 0 };
        let cancellations = called_off(&control);
        self.changed.wait_while(&mut control, |it| {
            !it.is_stopping
                && called_off(it) == cancellations
                && (it.is_nudged
                    || it.running.is_some_and(|job| {
                        is_for_scrub || job.0 != JobKind::Scrub || !it.is_held_back()
                    }))
        });
        if called_off(&control) != cancellations {
            refuse!("the job was called off by `vafs cancel`");
        }
        let is_of_concern = |it: &&FailedAttempt| match it.kind {
            JobKind::Scrub => true,
            _ => !(control.is_for_scrub || control.is_for_members && it.is_policy_job),
        };
        match control.failures.iter().find(is_of_concern) {
            Some(failure) => Err(Error::Halted(failure.message.clone())),
            None if control.is_stopping => {
                refuse!("the array was closed; the job goes on when it is next mounted")
            }
            None => Ok(control.report.clone()),
        }
    }

    /// Finds and records the paths of the damaged files, if reads have listed any by id alone.
    pub fn name_damaged(&self) {
        let damaged = self.array.members().history().damaged();
        if damaged.values().any(String::is_empty) {
            _ = self.array.paths().name_damaged(&damaged.into_keys().map(ObjectId).collect());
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
