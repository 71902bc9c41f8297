//! The signal that tells long work to stop, because the array is being closed.

use crate::error::{Error, Result};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub struct Closing(AtomicBool);

impl Closing {
    pub fn begin(&self) {
        self.0.store(true, Relaxed);
    }

    /// Fails once closing has begun. Long work calls this between its steps.
    pub fn check(&self) -> Result<()> {
        match self.0.load(Relaxed) {
            true => Err(Error::Halted("the array is being closed".into())),
            false => Ok(()),
        }
    }
}
