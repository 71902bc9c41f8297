//! The owner's maintenance commands: failing, replacing, adding and removing members, and rebuilding, scrubbing and
//! reshaping the array.
//!
//! A method that starts a job returns at once. [`Fs::wait`] waits for the job to end.

use super::Fs;
use crate::error::Result;
use crate::status::{JobKind, Report};
use std::path::{Path, PathBuf};

impl Fs {
    /// Marks a member as failed until `rebuild` takes it back. Failing more members than the parity covers needs
    /// `force`.
    pub fn degrade(&self, number: u8, force: bool) -> Result<()> {
        self.membership.degrade(number, force)
    }

    /// Starts rebuilding every member that is failed, missing or stale, each at its existing path. Returns false if
    /// there is no such member. `force` accepts a path that is no longer a mount point, or that seems too small.
    pub fn rebuild(&self, force: bool) -> Result<bool> {
        self.change_members(|| self.membership.rejoin(force))
    }

    /// Adds `path` to the places that are watched for absent members, besides the paths that the array was opened with.
    pub fn watch(&self, path: &Path) {
        self.array.finder().watch_path(&std::path::absolute(path).unwrap_or_else(|_| path.into()));
    }

    /// Starts copying a member to `with`, an empty directory or a blank device. The old disk is still read until the
    /// copy ends, and what cannot be read from it is reconstructed from parity. `force` accepts a replacement that
    /// seems too small.
    pub fn replace(&self, number: u8, with: &Path, force: bool) -> Result<()> {
        self.change_members(|| self.membership.replace(number, with, force, false))
    }

    /// Like `replace`, but accepts a device that is not blank, and erases it once all other checks have passed.
    #[doc(hidden)]
    pub fn wipe_and_replace(&self, number: u8, with: &Path, force: bool) -> Result<()> {
        self.change_members(|| self.membership.replace(number, with, force, true))
    }

    /// Starts a scrub, which verifies and repairs the whole array. If `paths` are given, relative to the array's root,
    /// it covers only those and everything below them.
    pub fn scrub(&self, dry_run: bool, paths: &[PathBuf]) -> Result<()> {
        self.jobs.scrub(dry_run, paths)
    }

    /// Adds empty directories and blank devices as members, and starts to restripe over them.
    pub fn add(&self, members: &[PathBuf]) -> Result<()> {
        self.change_members(|| self.membership.add(members, false))
    }

    /// Like `add`, but accepts devices that are not blank, and erases them once all other checks have passed.
    #[doc(hidden)]
    pub fn wipe_and_add(&self, members: &[PathBuf]) -> Result<()> {
        self.change_members(|| self.membership.add(members, true))
    }

    /// Starts moving all data off a member. At the end the member is emptied and leaves the array.
    pub fn remove(&self, number: u8) -> Result<()> {
        self.change_members(|| self.membership.remove(number))
    }

    /// Starts restriping all files to a new parity.
    pub fn reshape(&self, parity: u8) -> Result<()> {
        self.change_members(|| self.membership.reshape(parity))
    }

    /// Allows the current restripe to abandon blocks that the members cannot read, so that it can finish.
    pub fn give_up_unreadable(&self) -> Result<()> {
        self.start_job(|| self.jobs.give_up_unreadable())
    }

    /// Upgrades an older array: gives it keyed checksums, and gives its devices more labels. Older releases cannot open
    /// the array afterwards. Returns false if it was already upgraded.
    pub fn upgrade(&self) -> Result<bool> {
        self.membership.upgrade()
    }

    fn change_members<T>(&self, start: impl FnOnce() -> Result<T>) -> Result<T> {
        self.start_job(start).inspect(|_| self.jobs.ignore_policy_job())
    }

    pub(super) fn start_job<T>(&self, start: impl FnOnce() -> Result<T>) -> Result<T> {
        self.jobs.clear_report();
        let started = start();
        self.jobs.nudge();
        started
    }

    /// Waits until no job is left. The report covers the jobs that have ended since the last command that started a
    /// job.
    pub fn wait(&self) -> Result<Report> {
        self.jobs.wait()
    }

    /// Cancels a scrub, a `replace`, a `remove` or a `reshape`, and returns the kind of job that was cancelled. The
    /// array keeps its old disk or its old parity, and a restripe moves back the data that had already moved.
    pub fn cancel(&self) -> Result<Option<JobKind>> {
        self.jobs.cancel(&self.membership)
    }

    /// Pauses jobs, and waits for the end of their current step.
    pub fn pause(&self) {
        self.jobs.pause();
    }

    /// Resumes paused jobs.
    pub fn resume(&self) {
        self.jobs.resume();
    }

    /// Limits how many bytes per second jobs process. `None` removes the limit. A rebuild obeys only a limit that was
    /// set while it was running, or just before it started.
    pub fn limit(&self, bytes: Option<u64>) {
        self.jobs.limit(bytes, None);
    }

    /// Like `limit`, but the limit is meant for a job of this kind that is about to be started, not for whichever job
    /// is running now.
    #[doc(hidden)]
    pub fn limit_job(&self, kind: JobKind, bytes: Option<u64>) {
        self.jobs.limit(bytes, Some(kind));
    }

    /// Does one round of the background threads' work on the calling thread: looks for members that have returned,
    /// finds the paths of damaged files, and runs one step of a job. Returns whether there was a step to run.
    #[doc(hidden)]
    pub fn tend(&self) -> bool {
        super::background::poll_members(&self.membership, &self.jobs);
        self.jobs.name_damaged();
        self.jobs.step().is_some()
    }
}
