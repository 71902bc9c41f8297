//! A member's own threads, which keep a hung disk from holding up anything else, and the timing of their calls.
//!
//! Work is queued in one of four lanes, each with its own threads. One piece of work may make many calls on the store.
//! Each thread records when its present call began, so that `Health` can tell a slow or hung member from a busy one.

use super::elevator::{Elevator, Position};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;
use threads::{Instant, Pool};

/// Syncing a whole disk may rightly take this many times longer than one read or write.
pub const LONG_CALL_FACTOR: u32 = 4;
const IDLE: u64 = 0;
const LONG_CALL: u64 = 1 << 63;
/// A flag in `call_began`: the call counts as a read, even if it runs in a lane for writes.
const READING_CALL: u64 = 1 << 62;
/// The bits of `call_began` that hold the time.
const MOMENT: u64 = READING_CALL - 1;
/// A call that takes this long is slow, and may have held up the member's other calls.
const SLOW_MILLIS: u64 = 500;
/// The watchdog reads the clock more often than this. So a longer gap means that the whole process was paused.
const MAX_GAP_MILLIS: u64 = 1000;
/// Each piece of work has a weight of 1/`LATENCY_PARTS` in the average latency, and counts as at most
/// `MAX_SAMPLE_MILLIS`. So a single slow call, as when a disk spins up, does not mark the member as slow.
const LATENCY_PARTS: u64 = 8;
const MAX_SAMPLE_MILLIS: u64 = 1000;
const QUICK_MILLIS: u64 = 100;

/// Which threads do a piece of work. Short reads never queue behind long transfers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reads that a program waits for. Many go to the disk at once, which sorts them itself.
    Urgent = 0,
    /// Reads for read-ahead and jobs, one at a time in the order of an [`Elevator`].
    Bulk = 1,
    Write = 2,
    /// The streams of a commit, one at a time in their order of arrival.
    Stream = 3,
}

impl Lane {
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Stream)
    }
}

const THREADS_BY_LANE: [usize; 4] = [8, 1, 2, 1];
const THREADS: usize =
    THREADS_BY_LANE[0] + THREADS_BY_LANE[1] + THREADS_BY_LANE[2] + THREADS_BY_LANE[3];

type Work = Box<dyn FnOnce() + Send>;

/// The lanes and threads of one member. The threads end when the queue is dropped.
pub struct Queue {
    lanes: Vec<Pool>,
    elevator: Arc<Elevator<Work>>,
    times: Arc<Times>,
}

/// How long the oldest unfinished read and the oldest unfinished write have waited without a sign of
/// life from the disk.
pub struct Silence {
    pub(in crate::members) reads: Duration,
    pub(in crate::members) writes: Duration,
}

/// The timing of a member's calls, in milliseconds. A *moment* is a time on this struct's own clock, which starts at 1
/// (0 means `IDLE`) and leaves out periods in which the whole process was paused.
struct Times {
    start: Instant,
    /// From the last reading of the clock: the real time since `start`, and the corresponding moment.
    clock: parking_lot::Mutex<(u64, u64)>,
    slow_call_ended: AtomicU64,
    /// One entry for each thread, at the index `threads::tag() - 1`.
    threads: [ThreadTimes; THREADS],
    reads: Latency,
    writes: Latency,
}

#[derive(Default)]
struct ThreadTimes {
    call_began: AtomicU64,
    /// The duration of the longest call in the thread's present piece of work.
    longest_call: AtomicU64,
}

/// A moving average of the longest call in each piece of work.
#[derive(Default)]
struct Latency {
    average: AtomicU64,
    slow_work_ended: AtomicU64,
}

impl Latency {
    fn add(&self, longest_call: u64, began: u64, ended: u64) {
        // If several threads waited through the same stall of the disk, count it only once.
        if longest_call > QUICK_MILLIS && self.slow_work_ended.swap(ended, Relaxed) > began {
            return;
        }
        let kept = self.average.load(Relaxed) * (LATENCY_PARTS - 1);
        self.average.store((kept + longest_call.min(MAX_SAMPLE_MILLIS)) / LATENCY_PARTS, Relaxed);
    }
}

impl Times {
    fn now(&self) -> u64 {
        let (seen, moment) = &mut *self.clock.lock();
        let elapsed = self.start.elapsed().as_millis() as u64;
        let gap = elapsed.saturating_sub(std::mem::replace(seen, elapsed));
        *moment += if gap > MAX_GAP_MILLIS { QUICK_MILLIS } else { gap };
        *moment
    }

    fn end_call(&self, own: &ThreadTimes, now: u64, next: u64) {
        let began = own.call_began.load(Relaxed);
        let took = if began == IDLE { 0 } else { now.saturating_sub(began & MOMENT) };
        if began & LONG_CALL == 0 {
            own.longest_call.fetch_max(took, Relaxed);
        }
        if took >= SLOW_MILLIS {
            self.slow_call_ended.store(now, Relaxed);
        }
        // `Release` ordering: a thread that sees that the call has ended must also see that it was slow.
        own.call_began.store(next, Release);
    }

    /// The age of the oldest unfinished read if `reads` is true, and otherwise of the oldest unfinished write. Ages
    /// count from the moment `since` at the earliest, and those of long calls are divided by `LONG_CALL_FACTOR`.
    /// So are those of all writes during a long call, since a commit may have to wait for a checkpoint's sync.
    fn oldest(&self, reads: bool, since: u64) -> Duration {
        let (now, readers) = (self.now(), THREADS_BY_LANE[..Lane::Write as usize].iter().sum());
        let is_long = |it: &ThreadTimes| it.call_began.load(Acquire) & LONG_CALL != 0;
        let is_behind_sync = !reads && self.threads.iter().any(is_long);
        let age = |(thread, times): (usize, &ThreadTimes)| {
            let began = times.call_began.load(Acquire);
            let age = Duration::from_millis(now.saturating_sub((began & MOMENT).max(since)));
            let age = if began & LONG_CALL == 0 && !is_behind_sync {
                age
            } else {
                age / LONG_CALL_FACTOR
            };
            (began != IDLE && reads == (thread < readers || began & READING_CALL != 0))
                .then_some(age)
        };
        self.threads.iter().enumerate().filter_map(age).max().unwrap_or_default()
    }

    /// The times of the calling thread, or `None` if it is not a member's thread.
    fn own(&self) -> Option<&ThreadTimes> {
        self.threads.get(threads::tag().checked_sub(1)?)
    }

    fn latency(&self, lane: Lane) -> &Latency {
        if lane.writes() { &self.writes } else { &self.reads }
    }

    fn run(&self, thread: usize, lane: Lane, work: impl FnOnce()) {
        threads::set_tag(thread + 1);
        let own = &self.threads[thread];
        let began = self.now();
        work();
        let ended = self.now();
        self.end_call(own, ended, IDLE);
        self.latency(lane).add(own.longest_call.swap(0, Relaxed), began, ended);
    }
}

impl Queue {
    pub fn new(name: &str) -> std::io::Result<Self> {
        let lanes = THREADS_BY_LANE.iter().map(|&threads| Pool::new(name, threads));

        let times = Arc::new(Times {
            start: Instant::now(),
            clock: parking_lot::Mutex::new((0, 1)),
            slow_call_ended: AtomicU64::new(0),
            threads: Default::default(),
            reads: Latency::default(),
            writes: Latency::default(),
        });
        Ok(Self {
            lanes: lanes.collect::<Result<_, _>>()?,
            elevator: Arc::new(Elevator::new()),
            times,
        })
    }

    pub fn push(&self, lane: Lane, position: Position, work: impl FnOnce() + Send + 'static) {
        if lane != Lane::Bulk {
            return self.push_in_turn(lane, work);
        }
        self.elevator.push(position, Box::new(work));
        let elevator = self.elevator.clone();
        self.push_in_turn(lane, move || elevator.pop().map_or((), |work| work()));
    }

    pub fn push_in_turn(&self, lane: Lane, work: impl FnOnce() + Send + 'static) {
        let first: usize = THREADS_BY_LANE[..lane as usize].iter().sum();
        let times = self.times.clone();
        self.lanes[lane as usize].push(move |number| times.run(first + number, lane, work));
    }

    pub fn has_bulk_waiting(&self) -> bool {
        !self.elevator.is_empty()
    }

    /// Notes that the calling thread's last call on the disk has ended, and its next begins.
    pub fn beat(&self) {
        if let Some(own) = self.times.own() {
            let now = self.times.now();
            self.times.end_call(own, now, now);
        }
    }

    /// Marks the calling thread's present call as one that may take `LONG_CALL_FACTOR` times as long as others.
    pub fn expect_long_call(&self) {
        self.mark_call(LONG_CALL);
    }

    pub fn expect_reading_call(&self) {
        self.mark_call(READING_CALL);
    }

    fn mark_call(&self, mark: u64) {
        if let Some(own) = self.times.own() {
            own.call_began.fetch_or(mark, Relaxed);
        }
    }

    /// How long the oldest unfinished call has taken so far. The time of a long call is divided by `LONG_CALL_FACTOR`.
    pub fn stuck_for(&self) -> Duration {
        self.times.oldest(true, 0).max(self.times.oldest(false, 0))
    }

    pub fn is_stuck_on_read(&self) -> bool {
        self.times.oldest(true, 0) >= Duration::from_millis(SLOW_MILLIS)
    }

    pub fn is_stuck(&self) -> bool {
        self.stuck_for() >= Duration::from_millis(SLOW_MILLIS)
    }

    pub fn note_slow_call(&self) {
        self.times.slow_call_ended.store(self.times.now(), Relaxed);
    }

    pub fn has_lately_been_slow(&self) -> bool {
        let ended = self.times.slow_call_ended.load(Relaxed);
        ended > 0 && self.times.now() < ended + 4 * SLOW_MILLIS
    }

    /// How long the oldest unfinished read and write have waited. The count restarts whenever a slow call ends, because
    /// the other calls were probably waiting behind it.
    pub fn silence(&self) -> Silence {
        let since = self.times.slow_call_ended.load(Relaxed);
        Silence { reads: self.times.oldest(true, since), writes: self.times.oldest(false, since) }
    }

    /// The recent average latency: of writes if `lane` is a lane for writes, and otherwise of reads.
    pub fn latency(&self, lane: Lane) -> Duration {
        Duration::from_millis(self.times.latency(lane).average.load(Relaxed))
    }
}
