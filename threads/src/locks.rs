//! Wraps the locks of `parking_lot`. In a simulation, a thread lets others run until the lock is free and only then
//! takes it, so the real thread never blocks.

use crate::Instant;
use crate::scheduler::{self, Key};
use parking_lot::{RawMutex, RwLockReadGuard, RwLockWriteGuard};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

pub use parking_lot::MutexGuard;

/// A mutex guard that keeps its mutex alive through an `Arc`.
pub type ArcMutexGuard<T> = parking_lot::ArcMutexGuard<RawMutex, T>;

/// A lock that one thread holds at a time.
#[derive(Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

#[inline]
fn await_turn(is_free: impl Fn() -> bool) {
    if scheduler::is_active() {
        scheduler::maybe_preempt();
        scheduler::wait_until(&is_free);
    }
}

impl<T> Mutex<T> {
    /// Creates an unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }

    /// Waits until the mutex is free, and locks it.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        await_turn(|| !self.0.is_locked());
        self.0.lock()
    }

    /// Locks the mutex if it is free, without waiting.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock()
    }

    /// Gives access to the value without locking, which is safe because the borrow is exclusive.
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

/// Lets go of a mutex so that the thread that has waited longest for it gets it next.
pub fn hand_over<T>(guard: MutexGuard<'_, T>) {
    MutexGuard::unlock_fair(guard);
    if scheduler::is_active() {
        scheduler::with(|it| it.is_handing_over = true);
        scheduler::yield_now();
    }
}

/// Locks a mutex in an `Arc`, and returns a guard that has no lifetime.
pub fn lock_arc<T>(shared: &Arc<parking_lot::Mutex<T>>) -> ArcMutexGuard<T> {
    await_turn(|| !shared.is_locked());
    shared.lock_arc()
}

/// A lock for many readers or one writer. A writer that waits holds back new readers.
#[derive(Default)]
pub struct RwLock<T> {
    waiting_writers: AtomicU32,
    lock: parking_lot::RwLock<T>,
}

impl<T> RwLock<T> {
    /// Creates an unlocked lock.
    pub const fn new(value: T) -> Self {
        Self { waiting_writers: AtomicU32::new(0), lock: parking_lot::RwLock::new(value) }
    }

    /// Waits for shared access.
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        await_turn(|| !self.lock.is_locked_exclusive() && self.waiting_writers.load(Relaxed) == 0);
        self.lock.read()
    }

    /// Waits for exclusive access.
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        if scheduler::is_active() {
            scheduler::maybe_preempt();
            self.waiting_writers.fetch_add(1, Relaxed);
            scheduler::wait_until(&|| !self.lock.is_locked());
            self.waiting_writers.fetch_sub(1, Relaxed);
        }
        self.lock.write()
    }
}

/// Lets threads wait for a change of what a mutex guards.
#[derive(Default)]
pub struct Condvar(parking_lot::Condvar);

impl Condvar {
    /// Creates a condition variable.
    pub const fn new() -> Self {
        Self(parking_lot::Condvar::new())
    }

    fn key(&self) -> Key {
        std::ptr::from_ref(self).addr()
    }

    /// Wakes one waiting thread.
    pub fn notify_one(&self) {
        match scheduler::is_active() {
            true => scheduler::wake(self.key(), 1),
            false => _ = self.0.notify_one(),
        }
    }

    /// Wakes all waiting threads.
    pub fn notify_all(&self) {
        match scheduler::is_active() {
            true => scheduler::wake(self.key(), usize::MAX),
            false => _ = self.0.notify_all(),
        }
    }

    fn wait<T>(&self, guard: &mut MutexGuard<'_, T>, deadline: Option<Instant>) {
        if scheduler::is_active() {
            let mutex = MutexGuard::mutex(guard);
            return MutexGuard::unlocked(guard, || {
                scheduler::wait(Some(self.key()), deadline.map(|deadline| deadline.0));
                scheduler::wait_until(&|| !mutex.is_locked());
            });
        }
        match deadline {
            Some(deadline) => _ = self.0.wait_for(guard, deadline.remaining()),
            None => self.0.wait(guard),
        }
    }

    /// Waits for a notification, but no longer than `timeout`.
    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Duration) {
        self.wait(guard, Some(Instant::now() + timeout));
    }

    /// Waits for as long as a condition holds.
    pub fn wait_while<T>(&self, guard: &mut MutexGuard<'_, T>, holds: impl Fn(&T) -> bool) {
        while holds(guard) {
            self.wait(guard, None);
        }
    }

    /// Like `wait_while`, but gives up at `deadline`.
    pub fn wait_while_until<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        holds: impl Fn(&T) -> bool,
        deadline: Instant,
    ) {
        while holds(guard) && Instant::now() < deadline {
            self.wait(guard, Some(deadline));
        }
    }
}
