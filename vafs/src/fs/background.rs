//! The background threads of an open array: one commits, one watches the members, one runs jobs, one tends snapshots,
//! and one finds the paths of damaged files.
//!
//! None of them touches a member while the array is idle, has all its members, and has no snapshot due.

use crate::array::Array;
use crate::error::{Error, Result};
use crate::maintenance::{Jobs, Membership};
use crate::pages;
use crate::snapshots::{Snapshots, Stale};
use crate::stripe::Borrower;
use crate::types::Id;
use std::sync::Arc;
use std::time::Duration;
use threads::{Condvar, Instant, JoinHandle, Mutex};

/// How long a batch collects changes before it is committed. Changes are to be durable within a second, so this leaves
/// half a second for the commit itself.
const COMMIT_AGE: Duration = Duration::from_millis(500);
/// A checkpoint runs once there has been no change for this long, or after `MAX_LOG_AGE` if changes never pause.
const QUIET: Duration = Duration::from_secs(1);
const MAX_LOG_AGE: Duration = Duration::from_secs(15);
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

type ThreadMain = fn(&Shared);

/// The state that the background threads share.
struct Shared {
    array: Arc<Array>,
    jobs: Arc<Jobs>,
    membership: Arc<Membership>,
    snapshots: Snapshots,
    stop: Arc<Stop>,
}

/// Tells threads to end.
#[derive(Default)]
struct Stop {
    is_set: Mutex<bool>,
    changed: Condvar,
}

impl Stop {
    fn is_set(&self) -> bool {
        *self.is_set.lock()
    }

    fn sleep(&self, time: Duration) {
        self.changed.wait_while_until(
            &mut self.is_set.lock(),
            |is_set| !is_set,
            Instant::now() + time,
        );
    }
}

#[derive(Default)]
pub struct Background {
    stop: Arc<Stop>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Background {
    pub fn start(
        array: &Arc<Array>,
        jobs: &Arc<Jobs>,
        membership: &Arc<Membership>,
        snapshots: &Snapshots,
        is_wanted: bool,
    ) -> Result<Self> {
        let background = Self::default();
        let bodies: [(&str, ThreadMain); 5] = [
            ("commit", commit),
            ("watch", watch),
            ("damage", name_damaged),
            ("snapshots", tend_snapshots),
            ("jobs", |shared| shared.jobs.run()),
        ];
        for (name, body) in bodies.into_iter().filter(|_| is_wanted) {
            let shared = Shared {
                array: array.clone(),
                jobs: jobs.clone(),
                membership: membership.clone(),
                snapshots: snapshots.clone(),
                stop: background.stop.clone(),
            };
            match threads::spawn(name, move || body(&shared)) {
                Ok(thread) => background.threads.lock().push(thread),
                Err(error) => {
                    background.stop(array, jobs);
                    return Err(Error::no_thread(error));
                }
            }
        }
        Ok(background)
    }

    /// Stops the threads and waits for them to end. With the commit thread gone, a change that finds the batch full
    /// commits the batch itself.
    pub fn stop(&self, array: &Array, jobs: &Jobs) {
        let mut threads = self.threads.lock();
        jobs.stop();
        array.closing().begin();
        *self.stop.is_set.lock() = true;
        self.stop.changed.notify_all();
        array.batches().wake_committer();
        for thread in threads.drain(..) {
            _ = thread.join();
        }
    }
}

/// The commit thread: commits each batch when it is due, and begins and ends checkpoints.
fn commit(Shared { array, stop, .. }: &Shared) {
    let mut last_commit = 0;
    let mut changed_at = Instant::now();
    let mut clean_at = Instant::now();
    let mut last_error = None;
    let mut last_read_bytes = 0;
    while !stop.is_set() && array.members().read_only().is_none() {
        let mut result = if array.batches().await_due(COMMIT_AGE, WATCH_INTERVAL) {
            array.committer().gather_and_commit()
        } else {
            Ok(())
        };
        if let Some(mut commits) =
            array.committer().try_lock().filter(|_| array.members().writable().is_ok())
        {
            commits.tend_checkpoint();
            if std::mem::replace(&mut last_commit, commits.log().last_commit())
                != commits.log().last_commit()
            {
                changed_at = Instant::now();
            }
            // If the log holds only changes to records, such as access times, treat reads as activity too. A checkpoint
            // for such changes is not worth taking the disks away from a reader.
            let read_bytes = array.members().disks().read_bytes();
            if std::mem::replace(&mut last_read_bytes, read_bytes) != read_bytes
                && array.committer().has_only_records_logged()
            {
                changed_at = Instant::now();
            }
            if commits.is_checkpointing()
                || commits.log().is_empty()
                    && !array.members().history().has_unsaved()
                    && !array.batches().is_failing()
            {
                clean_at = Instant::now();
            } else if changed_at.elapsed().min(clean_at.elapsed()) >= QUIET
                || clean_at.elapsed() >= MAX_LOG_AGE
                || array.committer().has_many_logged() && !array.batches().is_failing()
            {
                // After a failure, the error is to be reported.
                result = match array.batches().is_failing() {
                    true => commits.sync(),
                    false => commits.commit_and_begin_checkpoint(),
                };
                clean_at = Instant::now();
            }
        }
        if array.batches().is_failing() && array.members().writable().is_ok() {
            array.fit_pending_changes();
        }
        if let Some(error) = result
            .err()
            .map(|error| error.to_string())
            .filter(|error| last_error.as_ref() != Some(error))
        {
            tracing::error!("changes cannot be written yet, and are kept in memory: {error}");
            last_error = Some(error);
        }
    }
}

/// The watch thread: checks the lease, looks for members that have returned, and rebalances and trims memory.
fn watch(Shared { array, membership, jobs, snapshots, stop }: &Shared) {
    while !stop.is_set() {
        if array.members().health().stop_without_lease() {
            // The lease is lost. Invalidate the kernel's cache, or the kernel would go on answering from it.
            let objects = array.holds().all().into_iter().chain([Id::ROOT]).collect();
            snapshots.tell_kernel(Stale { objects, ..Stale::default() }, false);
        }
        poll_members(membership, jobs);
        array.stripes().lend(Borrower::Stores, array.members().disks().cache_bytes_of_stores());
        pages::trim();
        stop.sleep(WATCH_INTERVAL);
    }
}

/// The thread that finds the paths of damaged files. A search can walk the whole tree, so the thread then sleeps for
/// twice as long as it ran.
fn name_damaged(Shared { jobs, stop, .. }: &Shared) {
    while !stop.is_set() {
        let began = Instant::now();
        jobs.name_damaged();
        stop.sleep(WATCH_INTERVAL + began.elapsed() * 2);
    }
}

fn tend_snapshots(Shared { snapshots, stop, .. }: &Shared) {
    while !stop.is_set() {
        snapshots.tend();
        stop.sleep(WATCH_INTERVAL);
    }
}

pub fn poll_members(membership: &Membership, jobs: &Jobs) {
    match membership.watch_members() {
        Ok(true) => jobs.nudge(),
        Ok(false) => {}
        Err(error) => tracing::debug!("a member cannot be taken back yet: {error}"),
    }
}
