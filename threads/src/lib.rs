//! Threads, locks, channels and the clock, for code that is also tested in a deterministic simulation.
//!
//! Ordinarily these are the system's. While a `Simulation` exists, all threads that are started under it take turns on
//! one real thread, in an order drawn from its seed, and time is simulated. So the code under test is the code that
//! users run, a race repeats exactly, and a hang becomes a panic.
//!
//! Anything that can block must therefore come from this crate. A lock from elsewhere is fine only if it is never held
//! across a blocking call of this crate.

mod channel;
mod clock;
mod locks;
mod pool;
mod scheduler;
mod simulation;
mod thread;

pub use channel::{Receiver, RecvTimeoutError, Sender, channel, oneshot};
pub use clock::{Instant, system_time};
pub use locks::{ArcMutexGuard, Condvar, Mutex, MutexGuard, RwLock, hand_over, lock_arc};
pub use parking_lot::RwLockReadGuard;
pub use pool::Pool;
pub use simulation::Simulation;
pub use thread::{JoinHandle, cores, map, set_tag, sleep, spawn, tag, within, yield_now};
