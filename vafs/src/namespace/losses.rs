//! Tells damage that work has to go on without from trouble that it has to wait out.

use super::Array;
use crate::error::{Error, Result};
use rustix::io::Errno;
use std::time::Duration;

const RETRIES: usize = 4;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

impl Array {
    /// Turns the loss of an object into `None`, unless members are to blame.
    pub fn unless_damaged<T>(&self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if matches!(error, Error::Lost(_)) || error.is(Errno::NOENT) => {
                self.members.fail_the_dead(self.members.attached())?;
                self.members.check_enough()?;
                self.check_not_closing().map(|()| None)
            }
            result => result.map(Some),
        }
    }

    /// Tries again while something cannot be read and members give I/O errors, which may pass.
    pub fn persistently<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        for _ in 0..RETRIES {
            let io_errors = self.members.io_errors();
            match work() {
                Err(Error::Lost(_)) if self.members.io_errors() != io_errors => {
                    self.members.check_enough()?
                }
                result => return result,
            }
            threads::sleep(RETRY_PAUSE);
        }
        work()
    }
}
