//! Begins and ends a simulation on the calling thread.

use crate::scheduler;
use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

/// How much simulated time threads get to finish after they have been told to stop.
const GRACE: Duration = Duration::from_secs(10);

thread_local! {
    static RUNNING: RefCell<Weak<Running>> = const { RefCell::new(Weak::new()) };
}

/// While one of these lives, the threads and the time of this crate are simulated for the thread
/// that made it. A hang, or a panic in any thread, ends the simulation and panics that thread.
pub struct Simulation(#[expect(dead_code, reason = "held for its drop")] Rc<Running>);

struct Running;

impl Simulation {
    /// Starts a simulation, or joins the one that is running on this thread. Until `preempt` is called, each thread
    /// runs until it blocks.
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

    /// From now on, preempts a thread before one in `odds` lock operations on average, or never if `odds` is 0. A
    /// preempted thread is sometimes also stalled for up to `longest_stall`.
    pub fn preempt(&self, odds: u32, longest_stall: Duration) {
        scheduler::with(|it| {
            it.preemption_odds = odds;
            it.longest_stall = longest_stall;
        });
    }

    /// Gives stopping threads time to finish, and then returns the names of the threads that are still alive.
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
