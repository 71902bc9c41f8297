//! The threads of an open array: one commits, one watches the members, one runs jobs.
//! While the array is idle and whole, none of them touches a member.

use crate::error::{Error, Result};
use crate::maintenance::Jobs;
use crate::namespace::{MANY_OBJECTS, Volume};
use crate::pages;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// A change waits this long for others, which leaves as long again for the commit itself.
const COMMIT_AGE: Duration = Duration::from_millis(500);
/// A checkpoint follows once changes have paused for this long, or have gone on for `MAX_LOG_AGE`.
const QUIET: Duration = Duration::from_secs(1);
const MAX_LOG_AGE: Duration = Duration::from_secs(15);
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

type Body = fn(&Volume, &Jobs, &AtomicBool);

#[derive(Default)]
pub struct Background {
    is_stopping: Arc<AtomicBool>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Background {
    pub fn start(volume: &Arc<Volume>, jobs: &Arc<Jobs>, is_wanted: bool) -> Result<Self> {
        let background = Self::default();
        let bodies: [(&str, Body); 3] =
            [("commit", commit), ("watch", watch), ("jobs", |_, jobs, _| jobs.run())];
        for (name, body) in bodies.into_iter().filter(|_| is_wanted && volume.members.is_threaded())
        {
            let own = (volume.clone(), jobs.clone(), background.is_stopping.clone());
            match std::thread::Builder::new()
                .name(name.into())
                .spawn(move || body(&own.0, &own.1, &own.2))
            {
                Ok(thread) => background.threads.lock().push(thread),
                Err(error) => {
                    background.stop(volume, jobs);
                    return Err(Error::Refused(format!("cannot start a thread: {error}")));
                }
            }
        }
        Ok(background)
    }

    /// A job may be waiting for a commit, so the threads end in the reverse of their order.
    pub fn stop(&self, volume: &Volume, jobs: &Jobs) {
        let mut threads = self.threads.lock();
        jobs.stop();
        threads.pop().into_iter().for_each(|thread| _ = thread.join());
        self.is_stopping.store(true, Relaxed);
        for thread in threads.drain(..).rev() {
            thread.thread().unpark();
            volume.wake_committer();
            _ = thread.join();
        }
    }
}

fn commit(volume: &Volume, _: &Jobs, is_stopping: &AtomicBool) {
    let (mut last_commit, mut changed_at, mut clean_at) = (0, Instant::now(), Instant::now());
    let mut last_error = None;
    while !is_stopping.load(Relaxed) && volume.members.read_only().is_none() {
        let mut result =
            if volume.await_batch(COMMIT_AGE, WATCH_INTERVAL) { volume.commit() } else { Ok(()) };
        if let Some(mut log) = volume.log.try_lock().filter(|_| volume.members.writable().is_ok()) {
            if std::mem::replace(&mut last_commit, log.last_commit) != log.last_commit {
                changed_at = Instant::now();
            }
            if log.is_empty() && !volume.members.has_unsaved_history() && !volume.is_in_trouble() {
                clean_at = Instant::now();
            } else if changed_at.elapsed().min(clean_at.elapsed()) >= QUIET
                || clean_at.elapsed() >= MAX_LOG_AGE
                || volume.stripes.journal.logged_objects() >= MANY_OBJECTS
                    && !volume.is_in_trouble()
            {
                result = volume.sync_locked(&mut log);
                clean_at = Instant::now();
            }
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

fn watch(volume: &Volume, jobs: &Jobs, is_stopping: &AtomicBool) {
    while !is_stopping.load(Relaxed) {
        look_round(volume, jobs);
        pages::trim();
        std::thread::park_timeout(WATCH_INTERVAL);
    }
}

pub fn look_round(volume: &Volume, jobs: &Jobs) {
    match volume.watch_members() {
        Ok(true) => jobs.nudge(),
        Ok(false) => {}
        Err(error) => tracing::debug!("a member cannot be taken back yet: {error}"),
    }
    jobs.name_damaged();
}
