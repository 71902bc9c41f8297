//! Makes calls on disks that are not attached members. Such a disk has no queue that the watchdog checks, so each call
//! gets a thread and a time limit of its own.

use crate::error::{Error, Result};
use crate::members::health::PATIENT_FACTOR;
use crate::options::Options;
use member_fs::Store;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;
use threads::Instant;

/// The paths on which a thread is stuck, each with the address of the `Disks` that opened it. They are not tried again
/// until that thread returns, because each try would leave another thread stuck.
static HUNG: Mutex<BTreeSet<(usize, PathBuf)>> = Mutex::new(BTreeSet::new());

/// The paths that have answered after their deadline. They are slow rather than dead, so later calls wait longer.
static SLOW: Mutex<BTreeSet<(usize, PathBuf)>> = Mutex::new(BTreeSet::new());

const UNLOCK_PATIENCE: Duration = Duration::from_secs(3);
const UNLOCK_POLL: Duration = Duration::from_millis(50);

/// Runs `attempt`, and retries for a few seconds while it fails with `Error::InUse`. A member that has just failed
/// stays locked until the last work that was given to it has ended.
pub fn once_released<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(Error::InUse(_)) if began.elapsed() < UNLOCK_PATIENCE => {
                threads::sleep(UNLOCK_POLL)
            }
            result => return result,
        }
    }
}

/// Runs `calls` on a store in another thread. Waits up to `PATIENT_FACTOR` times the deadline, as for a member that the
/// array cannot do without.
pub fn ask<T: Send + 'static>(
    store: &Arc<dyn Store>,
    options: &Options,
    calls: impl FnOnce(Arc<dyn Store>) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let own = store.clone();
    let answer = threads::within(options.deadline * PATIENT_FACTOR, move || calls(own));
    answer.flatten().map_err(Error::at(&store.location().path))
}

/// Runs `look` on all paths in parallel. The result is `None` for a path that does not answer by the deadline.
pub(in crate::members) fn look_at_all<T: Send + 'static>(
    paths: &[PathBuf],
    options: &Options,
    look: impl Fn(&Path, &Options) -> T + Copy + Send + 'static,
) -> Result<Vec<Option<T>>> {
    look_until(paths, options, move |path, options, _| look(path, options), |_| true)
}

/// Tells a device that is working through bad sectors from one that has hung: its count of slow reads keeps rising.
#[derive(Default)]
pub(in crate::members) struct Pulse(Mutex<Option<Weak<dyn Store>>>);

impl Pulse {
    pub fn take_from(&self, store: &Arc<dyn Store>) {
        *self.0.lock() = Some(Arc::downgrade(store));
    }

    fn beats(&self) -> u64 {
        let store = self.0.lock().as_ref().and_then(Weak::upgrade);
        store.and_then(|it| Some(it.device()?.reading().slow_reads)).unwrap_or(0)
    }
}

/// Like `look_at_all`, but waits longer until `are_enough` accepts the answers so far: up to `PATIENT_FACTOR` times the
/// deadline, and beyond that for as long as a device's `Pulse` shows progress.
pub(in crate::members) fn look_until<T: Send + 'static>(
    paths: &[PathBuf],
    options: &Options,
    look: impl Fn(&Path, &Options, &Pulse) -> T + Copy + Send + 'static,
    are_enough: impl Fn(&[Option<T>]) -> bool,
) -> Result<Vec<Option<T>>> {
    let [deadline, last_deadline] =
        [1, PATIENT_FACTOR].map(|it| Instant::now() + options.deadline * it);
    let key = |path: &PathBuf| (Arc::as_ptr(&options.disks).addr(), path.clone());
    let mut started = Vec::new();
    for path in paths {
        let has_ended = Arc::new(AtomicBool::new(false));
        let own_key = key(path);
        let options = options.clone();
        let own_end = has_ended.clone();
        let is_hung = HUNG.lock().contains(&own_key);
        let pulse = Arc::new(Pulse::default());
        let own_pulse = pulse.clone();
        let run = move || {
            let seen = look(&own_key.1, &options, &own_pulse);
            own_end.store(true, Relaxed);
            if HUNG.lock().remove(&own_key) {
                SLOW.lock().insert(own_key);
            }
            seen
        };
        let thread = (!is_hung).then(|| threads::spawn("probe", run));
        started.push((path, thread.transpose().map_err(Error::at(path))?, has_ended, pulse));
    }
    let mut answers = Vec::new();
    for (path, thread, ..) in &started {
        let deadline = if SLOW.lock().contains(&key(path)) { last_deadline } else { deadline };
        answers.push(thread.as_ref().and_then(|thread| thread.join_until(deadline)));
    }
    for (index, (path, thread, has_ended, pulse)) in started.into_iter().enumerate() {
        let (mut until, mut beats) = (last_deadline, 0);
        while answers[index].is_none() && !are_enough(&answers) {
            answers[index] = thread.as_ref().and_then(|thread| thread.join_until(until));
            if std::mem::replace(&mut beats, pulse.beats()) >= beats {
                break;
            }
            until = Instant::now() + options.deadline * PATIENT_FACTOR;
        }
        let mut hung = HUNG.lock();
        if thread.is_some() && !has_ended.load(Relaxed) {
            hung.insert(key(path));
        }
    }
    Ok(answers)
}
