//! Begins and ends a simulation on the calling thread.

use crate::scheduler;
use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

/// How long threads that were told to end get for that.
const GRACE: Duration = Duration::from_secs(10);

thread_local! {
    static RUNNING: RefCell<Weak<Running>> = const { RefCell::new(Weak::new()) };
}

/// While one of these lives, the threads and the time of this crate are simulated for the thread
/// that made it. A hang, or a panic in any thread, ends the simulation and panics that thread.
pub struct Simulation(#[expect(dead_code, reason = "held for its drop")] Rc<Running>);

struct Running;

impl Simulation {
    /// Begins one, or joins the one that runs. At first a thread runs until it waits.
    pub fn new(seed: u64) -> Self {
        Self(RUNNING.with_borrow_mut(|running| {
            running.upgrade().unwrap_or_else(|| {
                scheduler::begin(seed);
                let new = Rc::new(Running);
                *running = Rc::downgrade(&new);
                new
            })
        }))
    }

    /// From now on a thread is preempted before one lock in `odds`, or with 0 never. It then
    /// sometimes does not run for up to `longest_stall`.
    pub fn preempt(&self, odds: u32, longest_stall: Duration) {
        scheduler::with(|it| {
            it.preemption_odds = odds;
            it.longest_stall = longest_stall;
        });
    }

    /// The names of the threads that are left once those that are ending have had time to.
    pub fn lasting_threads(&self) -> Vec<String> {
        crate::sleep(GRACE);
        scheduler::with(|it| it.others())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if scheduler::is_active() && !std::thread::panicking() {
            crate::sleep(GRACE);
        }
        scheduler::end();
    }
}
