//! Keeps requests that block from occupying all the *listeners*, the threads that receive the kernel's requests.
//!
//! A request is served on the listener that received it if enough other listeners are free. Otherwise it is handed to a
//! thread pool for its class. So a read starts at once, however many programs are waiting for a commit.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use threads::Pool;

/// The number of listeners. Requests wait for disks, so this is more than the number of cores on most machines.
pub const LISTENERS: usize = 8;

/// The classes of requests, by what a request may have to wait for.
#[derive(Clone, Copy)]
pub enum Class {
    /// Waits only for members, and can read around the slow ones.
    Read,
    /// A change of names or attributes. Waits if the open batch is full of such changes.
    Change,
    /// A change of file contents. Waits if the open batch is full.
    Write,
    /// Waits for a commit.
    Sync,
    /// Drops pages from the kernel's cache, and so waits for the further requests that the kernel sends to write them
    /// back. It never runs on a listener.
    Invalidate,
    /// A volume's owner takes or removes a snapshot. Waits for the kernel's write-back requests, and for a commit.
    Snapshot,
    /// A change that waits for a rollback or a receive in its volume to end.
    HeldUp,
}

/// For each `Class`, in order: the name of its pool's threads, the size of the pool, and a limit on busy listeners. A
/// request is served on its listener only while fewer listeners than that limit are busy. There are few writer threads,
/// because each can overfill a batch by one write.
const CLASSES: [(&str, usize, usize); 7] = [
    ("reader", 32, LISTENERS - 1),
    ("changer", 8, LISTENERS / 2),
    ("writer", 4, LISTENERS / 2),
    ("syncer", 64, LISTENERS / 4),
    ("invalidator", 8, 0),
    ("snapshotter", 4, 0),
    ("waiter", 4, 0),
];

pub struct Workers {
    busy_listeners: AtomicUsize,
    pools: Vec<Pool>,
}

/// Permission to serve a request on the listener that received it. The listener counts as busy until this is dropped.
pub struct Turn<'a>(&'a AtomicUsize);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Workers {
    pub fn new() -> io::Result<Self> {
        let pools = CLASSES.iter().map(|&(name, threads, _)| Pool::new(name, threads));
        Ok(Self { busy_listeners: AtomicUsize::new(0), pools: pools.collect::<io::Result<_>>()? })
    }

    pub fn take_turn(&self, class: Class) -> Option<Turn<'_>> {
        let one_more = |busy| (busy < CLASSES[class as usize].2).then_some(busy + 1);
        self.busy_listeners.fetch_update(Relaxed, Relaxed, one_more).ok()?;
        Some(Turn(&self.busy_listeners))
    }

    pub fn hand_on(&self, class: Class, work: impl FnOnce() + Send + 'static) {
        self.pools[class as usize].push(|_| work());
    }
}
