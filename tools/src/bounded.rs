//! Gives up on work that does not end.

use std::sync::mpsc;
use std::time::Duration;

/// Does the work on a thread, which is left behind if it outlasts the limit.
pub fn within<T: Send + 'static>(
    limit: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (sender, result) = mpsc::channel();
    std::thread::spawn(move || _ = sender.send(work()));
    result.recv_timeout(limit).ok()
}
