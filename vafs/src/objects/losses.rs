//! Tells damage that work has to go on without from trouble that it has to wait out.

use super::Objects;
use crate::error::{Error, Result};
use rustix::io::Errno;
use std::time::Duration;

const RETRIES: usize = 4;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

impl Objects {
    /// Turns damage to an object into `None`, unless members are to blame. The object may be readable
    /// later, so the caller must not end or overwrite it for that.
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

    /// Tries again while something cannot be read and members give I/O errors, which may pass.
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
