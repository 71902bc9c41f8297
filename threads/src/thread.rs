//! Starts threads, and waits for them or for the clock.

use crate::{Instant, Receiver, oneshot, scheduler};
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// A handle for getting a thread's result. Dropping it leaves the thread running.
pub struct JoinHandle<T>(Receiver<T>);

impl<T> JoinHandle<T> {
    /// Waits for the thread. `None` if it panicked.
    pub fn join(self) -> Option<T> {
        self.0.recv()
    }

    /// Waits for the thread, but no longer than until `deadline`.
    pub fn join_until(&self, deadline: Instant) -> Option<T> {
        self.0.recv_timeout(deadline.remaining()).ok()
    }
}

/// Starts a thread.
pub fn spawn<T: Send + 'static>(
    name: &str,
    body: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let (sender, receiver) = oneshot();
    let run = move || sender.send(body());
    match scheduler::is_active() {
        true => scheduler::spawn(name, Box::new(run)),
        false => drop(std::thread::Builder::new().name(name.into()).spawn(run)?),
    }
    Ok(JoinHandle(receiver))
}

/// Runs `calls`, which may hang, on a new thread. Fails with `TimedOut` after `timeout`, and leaves that thread
/// running.
pub fn within<T: Send + 'static>(
    timeout: Duration,
    calls: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let late = || io::Error::new(io::ErrorKind::TimedOut, format!("no answer for {timeout:?}"));
    spawn("bounded", calls)?.join_until(Instant::now() + timeout).ok_or_else(late)
}

/// How many threads can run at once. A simulation has two cores, so that a run repeats on any machine.
pub fn cores() -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    match scheduler::is_active() {
        true => 2,
        false => *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from)),
    }
}

/// Calls `each` for every item, with up to `threads` calls at a time. They begin in the order of
/// the items, and the results are in that order.
pub fn map<T: Sync, U: Send>(
    name: &str,
    threads: usize,
    items: &[T],
    each: impl Fn(&T) -> U + Sync,
) -> Vec<U> {
    let (next, results) = (AtomicUsize::new(0), parking_lot::Mutex::new(Vec::new()));
    let work = || {
        let indexes = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for index in indexes.take_while(|&index| index < items.len()) {
            let result = each(&items[index]);
            results.lock().push((index, result));
        }
    };
    match threads.min(items.len()) {
        0 | 1 => work(),
        threads if scheduler::is_active() => {
            scheduler::run_scoped(name, (0..threads).map(|_| Box::new(work) as _));
        }
        threads => std::thread::scope(|scope| {
            for _ in 1..threads {
                // If a thread cannot be started, the others do its share of the work.
                _ = std::thread::Builder::new().name(name.into()).spawn_scoped(scope, work);
            }
            work();
        }),
    }
    let mut results = results.into_inner();
    results.sort_by_key(|result| result.0);
    results.into_iter().map(|result| result.1).collect()
}

/// Blocks the current thread for `time`.
pub fn sleep(time: Duration) {
    match scheduler::is_active() {
        true => scheduler::wait(None, Some((Instant::now() + time).0)),
        false => std::thread::sleep(time),
    }
}

/// Lets other threads run.
pub fn yield_now() {
    match scheduler::is_active() {
        true => scheduler::yield_now(),
        false => std::thread::yield_now(),
    }
}

/// A per-thread number, initially 0. Use this instead of `thread_local!`, whose values all simulated threads share.
pub fn tag() -> usize {
    scheduler::TAG.get()
}

/// Sets this thread's [`tag`].
pub fn set_tag(tag: usize) {
    scheduler::TAG.set(tag);
}
