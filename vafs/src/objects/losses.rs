//! Classifies read errors: work either skips a damaged object, or waits for the trouble to pass.

use super::Objects;
use crate::error::{Error, Result};
use rustix::io::Errno;
use std::time::Duration;

const RETRIES: usize = 4;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

impl Objects {
    /// Returns `None` if `result` says that an object is damaged or missing, so that the caller can skip the object.
    /// Fails instead if too few members are left to tell, or the array is closing. A skipped object may become readable
    /// later, so the caller must not delete or overwrite it because of this result.
    pub fn unless_damaged<T>(&self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.is_damage() || error.is(Errno::NOENT) => {
                self.members.io().fail_the_dead(self.members.attached())?;
                self.members.check_enough()?;
                self.closing.check().map(|()| None)
            }
            result => result.map(Some),
        }
    }

    /// Runs `work`, and retries a few times with a pause while it fails with `Error::Unreadable`, since I/O errors may
    /// be temporary.
    pub fn persistently<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        for _ in 0..RETRIES {
            match work() {
                Err(Error::Unreadable(_)) => self.members.check_enough()?,
                result => return result,
            }
            threads::sleep(RETRY_PAUSE);
        }
        work()
    }
}
