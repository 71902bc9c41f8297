//! Wraps the channels of `crossbeam` so that they also work in a simulation. Sending never blocks.

use crate::Instant;
use crate::scheduler::{self, Key};
use crossbeam::channel::{self as real, TryRecvError};
use std::sync::Arc;
use std::time::Duration;

pub use real::RecvTimeoutError;

/// In a simulation, a shared allocation whose address is the key that the channel's receivers wait on.
#[derive(Clone)]
struct Identity(Option<Arc<u8>>);

impl Identity {
    fn key(&self) -> Option<Key> {
        self.0.as_ref().filter(|_| scheduler::is_active()).map(|it| Arc::as_ptr(it).addr())
    }
}

/// The sending end. Once it is dropped, receivers get the queued values and then see the channel as closed.
pub struct Sender<T>(real::Sender<T>, Identity);

/// The receiving end. Each value goes to only one of its clones.
pub struct Receiver<T>(real::Receiver<T>, Identity);

fn wrap<T>((sender, receiver): (real::Sender<T>, real::Receiver<T>)) -> (Sender<T>, Receiver<T>) {
    let identity = Identity(scheduler::is_active().then(Arc::default));
    (Sender(sender, identity.clone()), Receiver(receiver, identity))
}

/// A channel for any number of values.
pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    wrap(real::unbounded())
}

/// A channel for one value.
pub fn oneshot<T>() -> (Sender<T>, Receiver<T>) {
    wrap(real::bounded(1))
}

impl<T> Sender<T> {
    /// Sends a value without blocking. The value is dropped if no receiver is left, or a `oneshot` channel is full.
    pub fn send(&self, value: T) {
        _ = self.0.try_send(value);
        if let Some(key) = self.1.key() {
            scheduler::wake(key, 1);
        }
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        if let Some(key) = self.1.key() {
            scheduler::wake(key, usize::MAX);
        }
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1.clone())
    }
}

impl<T> Receiver<T> {
    /// The next value, or `None` once the sender is gone.
    pub fn recv(&self) -> Option<T> {
        match self.1.key() {
            Some(key) => self.simulate(key, None).ok(),
            // The channel's simulation has ended, so its threads will never send. Do not block.
            None if self.1.0.is_some() => self.0.try_recv().ok(),
            None => self.0.recv().ok(),
        }
    }

    /// The next value, if it comes in time.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        match self.1.key() {
            Some(key) => self.simulate(key, Some(Instant::now() + timeout)),
            None => self.0.recv_timeout(timeout),
        }
    }

    fn simulate(&self, key: Key, deadline: Option<Instant>) -> Result<T, RecvTimeoutError> {
        loop {
            match self.0.try_recv() {
                Ok(value) => return Ok(value),
                Err(TryRecvError::Disconnected) => return Err(RecvTimeoutError::Disconnected),
                Err(_) if deadline.is_some_and(|deadline| Instant::now() >= deadline) => {
                    return Err(RecvTimeoutError::Timeout);
                }
                Err(_) => scheduler::wait(Some(key), deadline.map(|deadline| deadline.0)),
            }
        }
    }
}
