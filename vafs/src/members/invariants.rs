//! Checks, also in release builds, of what the argument for crash safety takes for granted.

use super::Members;
use super::history::EventKind;
use crate::error::{Error, Result};

impl Members {
    /// Stops all writes and raises an event unless `holds`. `fault` says what has gone wrong otherwise.
    ///
    /// The members stay at their last commit, as after a power cut. A debug build panics, so that the seeded suites
    /// cannot take the error for one of the faults that they inject.
    #[track_caller]
    pub fn check_invariant(&self, holds: bool, fault: &str) -> Result<()> {
        if holds {
            return Ok(());
        }
        if cfg!(all(debug_assertions, not(test))) {
            panic!("{fault}");
        }
        let message = format!(
            "an internal check failed ({fault}), so the array takes no more changes; unmount it, mount it \
             again, and report this"
        );
        self.refuse_changes(&message);
        self.history.note(EventKind::InternalError, None, message.clone());
        Err(Error::Halted(message))
    }
}
