//! A member's own threads, so that a hung disk holds up nobody else, and their watchdog.

use crossbeam::channel::{Sender, unbounded};
use std::cell::OnceCell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

/// Syncing a whole disk may rightly take this many times longer than one read or write.
const LONG_CALL_FACTOR: u32 = 4;
const IDLE: u64 = 0;
const LONG_CALL: u64 = 1 << 63;

type Work = Box<dyn FnOnce() + Send>;

/// Which threads do a piece of work. Short reads never queue behind long transfers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Urgent = 0,
    ReadAhead = 1,
    Write = 2,
}

const THREADS_BY_LANE: [usize; 3] = [3, 2, 2];

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

thread_local! {
    /// When this thread began its present call on the disk, in milliseconds after `START`.
    static CALL_BEGAN: OnceCell<Arc<AtomicU64>> = const { OnceCell::new() };
}

fn now_millis() -> u64 {
    START.elapsed().as_millis() as u64 + 1
}

pub fn beat() {
    CALL_BEGAN.with(|began| began.get().map(|began| began.store(now_millis(), Relaxed)));
}

pub fn expect_long_call() {
    CALL_BEGAN.with(|began| began.get().map(|began| began.fetch_or(LONG_CALL, Relaxed)));
}

/// Without threads, work runs in the caller. The threads end when the queue is dropped.
#[derive(Default)]
pub struct Queue {
    lanes: Vec<Sender<Work>>,
    calls_began: Vec<Arc<AtomicU64>>,
}

impl Queue {
    pub fn with_threads(name: &str) -> std::io::Result<Self> {
        let mut queue = Self::default();
        for threads in THREADS_BY_LANE {
            let (sender, receiver) = unbounded::<Work>();
            queue.lanes.push(sender);
            for _ in 0..threads {
                let (receiver, began) = (receiver.clone(), Arc::new(AtomicU64::new(IDLE)));
                queue.calls_began.push(began.clone());
                std::thread::Builder::new().name(name.into()).spawn(move || {
                    CALL_BEGAN.with(|cell| _ = cell.set(began.clone()));
                    for work in receiver {
                        work();
                        began.store(IDLE, Relaxed);
                    }
                })?;
            }
        }
        Ok(queue)
    }

    pub fn push(&self, lane: Lane, work: impl FnOnce() + Send + 'static) {
        match self.lanes.get(lane as usize) {
            Some(lane) => _ = lane.send(Box::new(work)),
            None => work(),
        }
    }

    /// How long the oldest call under way has taken, with long calls scaled down.
    pub fn stuck_for(&self) -> Duration {
        let age = |began: u64| {
            let age = Duration::from_millis(now_millis().saturating_sub(began & !LONG_CALL));
            if began & LONG_CALL == 0 { age } else { age / LONG_CALL_FACTOR }
        };
        let under_way = self.calls_began.iter().map(|began| began.load(Relaxed));
        under_way.filter(|&began| began != IDLE).map(age).max().unwrap_or_default()
    }
}
