//! A member's own threads, so that a hung disk holds up nobody else, and the times of their calls.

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
/// A call in a lane for writes that mostly reads.
const READING_CALL: u64 = 1 << 62;
const MOMENT: u64 = READING_CALL - 1;
/// A call of this length may have held up all others.
const SLOW_MILLIS: u64 = 500;
/// While the process runs, its watchdog looks at the clock more often than this.
const MAX_GAP_MILLIS: u64 = 1000;
/// Each piece of work moves the latency by one part in so many, and counts as at most this long.
/// So one slow call, as when a disk spins up, does not make a slow member.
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
    /// The streams of a commit, one at a time in the order in which they come.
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

/// The threads end when the queue is dropped.
pub struct Queue {
    lanes: Vec<Pool>,
    elevator: Arc<Elevator<Work>>,
    times: Arc<Times>,
}

/// For how long a disk has given no sign of life to its oldest call of each kind.
pub struct Silence {
    pub(in crate::members) reads: Duration,
    pub(in crate::members) writes: Duration,
}

/// In milliseconds. Moments count from just before `start`, without the time in which the process
/// stood still.
struct Times {
    start: Instant,
    /// The time since `start` at the last look, and the moment that this was.
    clock: parking_lot::Mutex<(u64, u64)>,
    slow_call_ended: AtomicU64,
    /// By the thread's tag, less one.
    threads: [ThreadTimes; THREADS],
    reads: Latency,
    writes: Latency,
}

#[derive(Default)]
struct ThreadTimes {
    call_began: AtomicU64,
    /// Of the present piece of work.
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
        // Threads that sat out the same pause count as one.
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
        // Whoever finds the call over must find that it was slow.
        own.call_began.store(next, Release);
    }

    /// The age of the oldest call under way that reads, or that does not, with long calls scaled
    /// down. None counts as older than the moment `since`.
    fn oldest(&self, reads: bool, since: u64) -> Duration {
        let (now, readers) = (self.now(), THREADS_BY_LANE[..Lane::Write as usize].iter().sum());
        let age = |(thread, times): (usize, &ThreadTimes)| {
            let began = times.call_began.load(Acquire);
            let age = Duration::from_millis(now.saturating_sub((began & MOMENT).max(since)));
            let age = if began & LONG_CALL == 0 { age } else { age / LONG_CALL_FACTOR };
            (began != IDLE && reads == (thread < readers || began & READING_CALL != 0))
                .then_some(age)
        };
        self.threads.iter().enumerate().filter_map(age).max().unwrap_or_default()
    }

    /// Those of the calling thread, if it is one of a member's.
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

    /// How long the oldest call under way has taken, with long calls scaled down.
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

    /// Calls wait behind a slow one, so its end starts their time anew.
    pub fn silence(&self) -> Silence {
        let since = self.times.slow_call_ended.load(Relaxed);
        Silence { reads: self.times.oldest(true, since), writes: self.times.oldest(false, since) }
    }

    /// How long calls have lately taken: those that write, or in any other lane those that read.
    pub fn latency(&self, lane: Lane) -> Duration {
        Duration::from_millis(self.times.latency(lane).average.load(Relaxed))
    }
}
