//! Chooses which simulated thread runs, and keeps the simulated time.
//!
//! The thread that began the simulation is [`MAIN`]. The others are coroutines, which it resumes
//! whenever it waits or is preempted itself.
//!
//! The `shuttle` crate is similar, but its waits never time out, and most of vafs's tests are about what happens after
//! a timeout.
#![allow(unsafe_code)]

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use fastrand::Rng;
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

const MAIN: usize = 0;
const STACK_BYTES: usize = 512 << 10;
/// The simulated time that a thread switch takes. It lets time pass even while threads spin.
const SWITCH_TIME: Duration = Duration::from_micros(1);
/// A single wait of the main thread counts as a hang if it exceeds `MAX_WAIT` or `MAX_SWITCHES`.
const MAX_WAIT: Duration = Duration::from_secs(2 * 3600);
const MAX_SWITCHES: u64 = 50_000_000;
/// On average, one in this many preemptions also stalls the thread for a while.
const STALL_ODDS: u32 = 16;

thread_local! {
    static IS_ACTIVE: Cell<bool> = const { Cell::new(false) };
    static SCHEDULER: RefCell<Option<Scheduler>> = const { RefCell::new(None) };
    /// The tag of the running thread, whether simulated or real.
    pub static TAG: Cell<usize> = const { Cell::new(0) };
}

/// The stacks of finished threads, kept for reuse. Mapping a new stack costs more than running most simulated threads.
static SPARE_STACKS: parking_lot::Mutex<Vec<DefaultStack>> = parking_lot::Mutex::new(Vec::new());

/// Identifies what a thread waits on: the address of something that it shares with the thread that will wake it.
pub type Key = usize;

pub struct Scheduler {
    pub rng: Rng,
    pub now: Duration,
    /// On average, a thread is preempted before one in this many lock operations. 0 means never.
    pub preemption_odds: u32,
    pub longest_stall: Duration,
    /// The threads, indexed by number. `None` marks an unused number.
    threads: Vec<Option<Thread>>,
    current: usize,
    runnable: Vec<usize>,
    /// The threads that wait on a key, in the order in which they began to wait.
    waiting: Vec<(Key, usize)>,
    /// The threads in `wait_until`, each with a pointer to its condition, which lies on that thread's stack.
    polling: Vec<(*const dyn Fn() -> bool, usize)>,
    timers: BTreeSet<(Duration, usize)>,
    /// If set, the next thread to run is the one that has waited longest among those whose lock is now free.
    pub is_handing_over: bool,
}

#[derive(Default)]
struct Thread {
    name: String,
    /// `None` while the thread runs, and always for the main thread.
    coroutine: Option<Coroutine<(), (), ()>>,
    yielder: Option<*const Yielder<(), ()>>,
    deadline: Option<Duration>,
    tag: usize,
}

#[inline]
pub fn is_active() -> bool {
    IS_ACTIVE.get()
}

pub fn with<T>(action: impl FnOnce(&mut Scheduler) -> T) -> T {
    SCHEDULER.with_borrow_mut(|scheduler| action(scheduler.as_mut().expect("a simulation runs")))
}

pub fn begin(seed: u64) {
    SCHEDULER.set(Some(Scheduler {
        rng: Rng::with_seed(seed),
        now: Duration::ZERO,
        preemption_odds: 0,
        longest_stall: Duration::ZERO,
        threads: vec![Some(Thread { name: "main".into(), ..Thread::default() })],
        current: MAIN,
        runnable: Vec::new(),
        waiting: Vec::new(),
        polling: Vec::new(),
        timers: BTreeSet::new(),
        is_handing_over: false,
    }));
    IS_ACTIVE.set(true);
}

/// Ends the simulation. Unfinished threads are leaked, because unwinding them could block.
pub fn end() {
    IS_ACTIVE.set(false);
    let threads = SCHEDULER.take().map(|scheduler| scheduler.threads).unwrap_or_default();
    for thread in threads.into_iter().flatten() {
        std::mem::forget(thread.coroutine);
    }
}

impl Scheduler {
    fn thread(&mut self, number: usize) -> &mut Thread {
        self.threads[number].as_mut().expect("a thread that waits or runs has not ended")
    }

    /// The names of the threads other than the main one.
    pub fn others(&self) -> Vec<String> {
        self.threads.iter().skip(1).flatten().map(|thread| thread.name.clone()).collect()
    }

    fn wake(&mut self, number: usize) {
        if let Some(deadline) = self.thread(number).deadline.take() {
            self.timers.remove(&(deadline, number));
        }
        self.runnable.push(number);
    }

    /// Chooses the thread that runs next. Returns `None` if no thread can ever run again.
    fn choose(&mut self) -> Option<usize> {
        self.now += SWITCH_TIME;
        // SAFETY: a condition is listed only while its thread is inside `wait_until`.
        let mut ready = self.polling.extract_if(.., |(condition, _)| unsafe { (**condition)() });
        if std::mem::take(&mut self.is_handing_over)
            && let Some((_, first)) = ready.next()
        {
            return Some(first);
        }
        self.runnable.extend(ready.map(|(_, number)| number));
        if self.runnable.is_empty() {
            self.now = self.now.max(self.timers.first()?.0);
        }
        while let Some(&(_, number)) = self.timers.first().filter(|timer| timer.0 <= self.now) {
            self.waiting.retain(|waiter| waiter.1 != number);
            self.wake(number);
        }
        let index = self.rng.usize(..self.runnable.len());
        Some(self.runnable.swap_remove(index))
    }
}

pub fn spawn(name: &str, body: Box<dyn FnOnce()>) {
    let stack = SPARE_STACKS.lock().pop();
    let stack = stack.unwrap_or_else(|| DefaultStack::new(STACK_BYTES).expect("room for a stack"));
    let coroutine = Coroutine::with_stack(stack, move |yielder: &Yielder<(), ()>, ()| {
        with(|it| it.thread(it.current).yielder = Some(yielder));
        body();
    });
    with(|it| {
        let free = it.threads.iter().position(Option::is_none).unwrap_or_else(|| {
            it.threads.push(None);
            it.threads.len() - 1
        });
        let coroutine = Some(coroutine);
        it.threads[free] = Some(Thread { name: name.into(), coroutine, ..Thread::default() });
        it.runnable.push(free);
    });
}

/// Runs each of `bodies` in a thread of its own, and returns when all have ended.
pub fn run_scoped<'a>(name: &str, bodies: impl Iterator<Item = Box<dyn FnOnce() + 'a>>) {
    /// Ends the simulation if the calling thread unwinds. The scoped threads would otherwise go on using data that they
    /// borrowed from its stack.
    struct EndOnUnwind;
    impl Drop for EndOnUnwind {
        fn drop(&mut self) {
            end();
        }
    }
    let (left, guard) = (std::rc::Rc::new(Cell::new(0)), EndOnUnwind);
    for body in bodies {
        // SAFETY: this returns only after `body` has, or after the simulation has ended, when no
        // thread is ever resumed or unwound again.
        let body: Box<dyn FnOnce()> = unsafe { std::mem::transmute(body) };
        let left = left.clone();
        left.set(left.get() + 1);
        spawn(
            name,
            Box::new(move || {
                body();
                left.set(left.get() - 1);
            }),
        );
    }
    wait_until(&|| left.get() == 0);
    std::mem::forget(guard);
}

/// Lets other threads run until this one is chosen again. The caller must first have put it in `runnable`, `waiting`,
/// `polling` or `timers`.
fn switch() {
    let tag = TAG.get();
    let yielder = with(|it| {
        let thread = it.thread(it.current);
        thread.tag = tag;
        thread.yielder
    });
    match yielder {
        // SAFETY: a yielder lives as long as its coroutine, which is the one that runs.
        Some(yielder) => unsafe { (*yielder).suspend(()) },
        None => run_others(),
    }
}

/// Runs the other threads until the main thread is chosen again. A hang, or a panic in any thread, ends the simulation
/// and unwinds the main thread.
fn run_others() {
    let began = with(|it| it.now);
    for _ in 0..MAX_SWITCHES {
        let next = with(|it| {
            let number = it.choose().filter(|_| it.now - began < MAX_WAIT)?;
            it.current = number;
            TAG.set(it.thread(number).tag);
            Some((number, it.thread(number).coroutine.take()))
        });
        match next {
            None => break,
            Some((_, None)) => return,
            Some((number, Some(coroutine))) => resume(number, coroutine),
        }
    }
    let others = with(|it| it.others());
    end();
    panic!("the main thread waits for ever; the others are {others:?}");
}

fn resume(number: usize, mut coroutine: Coroutine<(), (), ()>) {
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| coroutine.resume(()))) {
        Ok(CoroutineResult::Yield(())) => with(|it| it.thread(number).coroutine = Some(coroutine)),
        Ok(CoroutineResult::Return(())) => {
            with(|it| it.threads[number] = None);
            SPARE_STACKS.lock().push(coroutine.into_stack());
        }
        Err(panic) => {
            if is_active() {
                end();
            }
            std::panic::resume_unwind(panic);
        }
    }
}

/// Waits for a wake-up of `key`, or for `deadline`, whichever of them is given and comes first.
pub fn wait(key: Option<Key>, deadline: Option<Duration>) {
    with(|it| {
        let number = it.current;
        it.waiting.extend(key.map(|key| (key, number)));
        it.timers.extend(deadline.map(|deadline| (deadline, number)));
        it.thread(number).deadline = deadline;
    });
    switch();
}

/// Waits until `condition` holds. The condition itself must not block.
pub fn wait_until(condition: &dyn Fn() -> bool) {
    while !condition() {
        // SAFETY: only the lifetime changes, and `choose` removes the pointer from `polling` before `switch` returns.
        let pointer: *const dyn Fn() -> bool = unsafe { std::mem::transmute(condition) };
        with(|it| it.polling.push((pointer, it.current)));
        switch();
    }
}

/// Wakes at most `count` of the threads that wait on `key`.
pub fn wake(key: Key, count: usize) {
    with(|it| {
        for _ in 0..count {
            let Some(index) = it.waiting.iter().position(|waiter| waiter.0 == key) else { return };
            let (_, number) = it.waiting.remove(index);
            it.wake(number);
        }
    });
}

pub fn yield_now() {
    with(|it| it.runnable.push(it.current));
    switch();
}

/// Randomly preempts the current thread, as the operating system might at this point.
pub fn maybe_preempt() {
    let stall_until = with(|it| {
        if it.preemption_odds == 0 || it.rng.u32(..it.preemption_odds) != 0 {
            return None;
        }
        let is_stall = it.rng.u32(..STALL_ODDS) == 0;
        let share = if is_stall { it.rng.f64().powi(4) } else { 0.0 };
        Some(it.now + it.longest_stall.mul_f64(share))
    });
    if stall_until.is_some() {
        wait(None, stall_until);
    }
}
