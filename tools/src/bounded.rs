//! Runs work that may hang, with a time limit.

use std::sync::mpsc;
use std::time::Duration;

/// Runs `work` on a new thread. If it takes longer than `limit`, returns `None` and leaves the thread running.
pub fn within<T: Send + 'static>(
    limit: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (sender, result) = mpsc::channel();
    std::thread::spawn(move || _ = sender.send(work()));
    result.recv_timeout(limit).ok()
}
