//! What the owner does to an array: failing, rebuilding, scrubbing and reshaping it.
//!
//! Those that start a job return at once. [`Fs::wait`] waits for its end.

use super::Fs;
use crate::error::Result;
use crate::status::{JobKind, Report};
use std::path::{Path, PathBuf};

impl Fs {
    /// Treats a member as dead until `rebuild`. Going past the parity takes `force`.
    pub fn degrade(&self, number: u8, force: bool) -> Result<()> {
        self.membership.degrade(number, force)
    }

    /// Starts to bring back every member that is failed, missing or stale, each in its own place.
    /// Returns false if there is none. `force` allows a place that is no longer a mount point,
    /// or that seems too small.
    pub fn rebuild(&self, force: bool) -> Result<bool> {
        self.change_members(|| self.membership.rejoin(force))
    }

    /// Looks for absent members at this path too, as at those that the array was opened with.
    pub fn watch(&self, path: &Path) {
        self.array.finder().watch_path(&std::path::absolute(path).unwrap_or_else(|_| path.into()));
    }

    /// Starts to copy a member to an empty directory or a blank device. Its old disk serves until the end, and
    /// parity stands in where that cannot be read. `force` allows one that seems too small.
    pub fn replace(&self, number: u8, with: &Path, force: bool) -> Result<()> {
        self.change_members(|| self.membership.replace(number, with, force, false))
    }

    /// The same, but once nothing else stands in the way it erases what a device holds.
    #[doc(hidden)]
    pub fn wipe_and_replace(&self, number: u8, with: &Path, force: bool) -> Result<()> {
        self.change_members(|| self.membership.replace(number, with, force, true))
    }

    /// Starts to verify and repair everything, or what is at and below some paths from the root.
    pub fn scrub(&self, dry_run: bool, paths: &[PathBuf]) -> Result<()> {
        self.jobs.scrub(dry_run, paths)
    }

    /// Adds empty directories and blank devices as members, and starts to restripe over them.
    pub fn add(&self, members: &[PathBuf]) -> Result<()> {
        self.change_members(|| self.membership.add(members, false))
    }

    /// The same, but once nothing else stands in the way it erases what the devices hold.
    #[doc(hidden)]
    pub fn wipe_and_add(&self, members: &[PathBuf]) -> Result<()> {
        self.change_members(|| self.membership.add(members, true))
    }

    /// Starts to move everything off a member. It is emptied and let go at the end.
    pub fn remove(&self, number: u8) -> Result<()> {
        self.change_members(|| self.membership.remove(number))
    }

    /// Starts to give all files another parity.
    pub fn reshape(&self, parity: u8) -> Result<()> {
        self.change_members(|| self.membership.reshape(parity))
    }

    /// Lets the restripe that is under way give up the blocks that the members cannot read.
    pub fn give_up_unreadable(&self) -> Result<()> {
        self.start_job(|| self.jobs.give_up_unreadable())
    }

    /// Gives an older array keyed checksums and its devices more labels, after which older releases cannot
    /// open it. Returns false if it had them.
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

    /// Waits until no job is left, and reports on those that ended since one was last started.
    pub fn wait(&self) -> Result<Report> {
        self.jobs.wait()
    }

    /// Calls off a scrub, a `replace`, a `remove` or a `reshape`, and says which kind of job that was. The
    /// old disk stays, or the old parity does, and a restripe takes back what had moved already.
    pub fn cancel(&self) -> Result<Option<JobKind>> {
        self.jobs.cancel(&self.membership)
    }

    /// Holds jobs after their present step.
    pub fn pause(&self) {
        self.jobs.pause(true);
    }

    /// Lets jobs go on.
    pub fn resume(&self) {
        self.jobs.pause(false);
    }

    /// Limits how many bytes jobs go through in a second. A rebuild only keeps to a limit that was set while
    /// it ran, or just before.
    pub fn limit(&self, bytes: Option<u64>) {
        self.jobs.limit(bytes, None);
    }

    /// The same for a job that is about to be asked for, whichever runs now.
    #[doc(hidden)]
    pub fn limit_job(&self, kind: JobKind, bytes: Option<u64>) {
        self.jobs.limit(bytes, Some(kind));
    }

    /// Does now what the threads would: looks for members that have returned, and does one step
    /// of a job. Returns whether there was one to do.
    #[doc(hidden)]
    pub fn tend(&self) -> bool {
        super::background::poll_members(&self.membership, &self.jobs);
        self.jobs.name_damaged();
        self.jobs.step().is_some()
    }
}
