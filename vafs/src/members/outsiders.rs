//! Makes calls on disks that are not members in use. They have no threads that are watched, so each call
//! gets a thread and a time limit of its own.

use super::deadline::PATIENT_FACTOR;
use crate::error::{Error, Result};
use crate::options::Options;
use member_fs::Store;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use threads::Instant;

/// The paths on which a thread is stuck, each with the address of its `Disks`. Each would cost
/// another thread if it were asked again.
static HUNG: Mutex<BTreeSet<(usize, PathBuf)>> = Mutex::new(BTreeSet::new());

/// Those that have answered after their deadline. They are slow and not dead, and get longer.
static SLOW: Mutex<BTreeSet<(usize, PathBuf)>> = Mutex::new(BTreeSet::new());

const RELEASE_PATIENCE: Duration = Duration::from_secs(3);
const RELEASE_POLL: Duration = Duration::from_millis(50);

/// A member that has just failed stays locked until the last work that was given to it has ended.
pub fn once_released<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(Error::InUse(_)) if began.elapsed() < RELEASE_PATIENCE => {
                threads::sleep(RELEASE_POLL)
            }
            result => return result,
        }
    }
}

/// Runs calls on a store, and waits for them as for a member that is needed.
pub fn ask<T: Send + 'static>(
    store: &Arc<dyn Store>,
    options: &Options,
    calls: impl FnOnce(Arc<dyn Store>) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let own = store.clone();
    let answer = threads::within(options.deadline * PATIENT_FACTOR, move || calls(own));
    answer.flatten().map_err(Error::at(&store.location().path))
}

/// Looks at all paths at once. `None` for one that does not answer by the deadline.
pub(super) fn look_at_all<T: Send + 'static>(
    paths: &[PathBuf],
    options: &Options,
    look: impl Fn(&Path, &Options) -> T + Copy + Send + 'static,
) -> Result<Vec<Option<T>>> {
    look_until(paths, options, look, |_| true)
}

/// The same, but it goes on waiting for a good while unless the answers that it has are enough.
pub(super) fn look_until<T: Send + 'static>(
    paths: &[PathBuf],
    options: &Options,
    look: impl Fn(&Path, &Options) -> T + Copy + Send + 'static,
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
        let run = move || {
            let seen = look(&own_key.1, &options);
            own_end.store(true, Relaxed);
            if HUNG.lock().remove(&own_key) {
                SLOW.lock().insert(own_key);
            }
            seen
        };
        let thread = (!is_hung).then(|| threads::spawn("probe", run));
        started.push((path, thread.transpose().map_err(Error::at(path))?, has_ended));
    }
    let mut answers = Vec::new();
    for (path, thread, _) in &started {
        let deadline = if SLOW.lock().contains(&key(path)) { last_deadline } else { deadline };
        answers.push(thread.as_ref().and_then(|thread| thread.join_until(deadline)));
    }
    for (index, (path, thread, has_ended)) in started.into_iter().enumerate() {
        if answers[index].is_none() && !are_enough(&answers) {
            answers[index] = thread.as_ref().and_then(|thread| thread.join_until(last_deadline));
        }
        let mut hung = HUNG.lock();
        if thread.is_some() && !has_ended.load(Relaxed) {
            hung.insert(key(path));
        }
    }
    Ok(answers)
}
