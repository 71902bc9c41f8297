//! Keeps requests that wait from taking every thread that listens to the kernel.
//!
//! A request is served on the thread that received it while enough of those are free, and is
//! otherwise handed to threads for its own class. So however many programs wait for a commit, a
//! read is taken up at once.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use threads::Pool;

/// How many threads listen. Requests wait for disks, so that is more than most machines have cores.
pub const LISTENERS: usize = 8;

/// What a request may have to wait for.
#[derive(Clone, Copy)]
pub enum Class {
    /// Members, of which it can go round the slow ones.
    Read,
    /// Room in the batch, when that is full of changes like itself.
    Change,
    /// Room in the batch.
    Write,
    /// A commit.
    Sync,
    /// Other requests, which the kernel makes to give up its pages. It is always handed on.
    Invalidate,
    /// Those too, and a commit, for a volume's owner who takes or removes a snapshot.
    Snapshot,
    /// The end of a rollback or a receive in its volume.
    HeldUp,
}

/// By class: the name of its threads, how many there may be, and how many listeners may be busy
/// for it to be served by one. Each writer may overfill a batch by one write, so those are few.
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

/// The right to serve a request where it was received.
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
