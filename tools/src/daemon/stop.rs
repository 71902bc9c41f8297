//! Catches the signals that ask the daemon to exit, and defines the events that wake its main thread.

use super::open::Opened;
use crate::outcome::{Failure, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;

static IS_REQUESTED: AtomicBool = AtomicBool::new(false);

pub enum Wake {
    Signal,
    Opened(Result<Box<Opened>>),
    Unmounted(Result<()>),
}

pub type Waker = Sender<Wake>;

/// Wakes the main thread on `SIGTERM`, `SIGINT` or `SIGHUP`. Signals after the first are ignored, so that they cannot
/// interrupt the writing of the last changes.
pub fn catch_signals(waker: Waker) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    std::thread::spawn(move || {
        for _ in signals.forever() {
            if !IS_REQUESTED.swap(true, Relaxed) {
                _ = waker.send(Wake::Signal);
            }
        }
    });
    Ok(())
}

/// Fails if a signal has arrived. Loops that wait during start-up call this, so that a signal ends them.
pub fn check() -> Result<()> {
    if IS_REQUESTED.load(Relaxed) { Err(interrupted()) } else { Ok(()) }
}

pub fn interrupted() -> Failure {
    Failure::new("a signal stopped the mount before it was complete")
}
