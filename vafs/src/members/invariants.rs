//! Checks the invariants that crash safety depends on, in release builds too.

use super::Members;
use super::history::EventKind;
use crate::error::{Error, Result};

impl Members {
    /// If `holds` is false, makes the array read-only, raises an event and returns an error. `fault` describes the
    /// broken invariant.
    ///
    /// The members stay at their last commit, as after a power cut. A debug build panics instead, so that the seeded
    /// test suites cannot mistake the error for one of the faults that they inject.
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

#[cfg(test)]
mod tests {
    use crate::error::Error;
    use crate::members::discovery::Finder;
    use crate::members::lease::Ownership;
    use crate::members::{Members, SuperblockWriter, example_superblock};
    use crate::options::Options;
    use rustix::io::Errno;
    use std::sync::Arc;

    #[test]
    fn a_broken_invariant_stops_writes_and_raises_an_event() {
        // With as much parity as members, the array is writable although no disk is attached.
        let mut superblock = example_superblock(2, 2);
        superblock.epoch = 5;
        let members = Arc::new(Members::new(
            superblock,
            &Options::default(),
            None,
            Ownership::new(false, None, None),
        ));
        let writer =
            SuperblockWriter::new(members.clone(), Arc::new(Finder::new(members.clone(), &[])));
        writer.update(|it| it.id_limit = 9).unwrap();
        let before = members.superblock();
        assert!(!members.history().has_internal_error());

        assert!(matches!(writer.update(|it| it.epoch = 1), Err(Error::Halted(_))));
        assert_eq!(members.superblock(), before);
        assert!(members.writable().unwrap_err().is(Errno::ROFS));
        assert!(writer.update(|it| it.id_limit = 10).is_err());
        assert!(members.history().has_internal_error());
        let events = members.history().events();
        assert_eq!((events.len(), &*events[0].kind), (1, "internal-error"));
        assert!(events[0].message.contains("the epoch goes back"), "{events:?}");
    }
}
