//! Makes changes wait until the open batch can take them, so that memory and the log do not overflow.

use super::Committer;
use super::batches::Arrival;
use crate::block::BLOCK;
use crate::error::Result;
use crate::space::Need;
use rustix::io::Errno;

const MAX_PIECE_BYTES: u64 = 1 << 20;

impl Committer {
    /// How many bytes of a long write go into one transaction. The result is at least `least_bytes`.
    pub fn write_piece_bytes(&self, least_bytes: u64) -> u64 {
        let budget = self.stripes.journal().entry_budget_bytes() / 4;
        budget.clamp(least_bytes, MAX_PIECE_BYTES) / BLOCK * BLOCK
    }

    /// Waits until the open batch can take another change. Fails if the array is read-only or too full for a change
    /// with this `need`. Call this before taking any lock.
    pub fn await_batch(&self, need: Need) -> Result<()> {
        self.admit_change(need, Arrival::Ordinary)
    }

    /// Like `await_batch`, but applies the batch limits for file data and skips the check of the free-space margin.
    /// This is for work that copies data, such as a restripe or a rollback.
    pub fn await_batch_for_data(&self) -> Result<()> {
        self.await_capacity(Need::Data, Arrival::Ordinary)
    }

    fn admit_change(&self, need: Need, arrival: Arrival) -> Result<()> {
        self.members.writable()?;
        self.stripes.space().refresh();
        match need < Need::Revert {
            true => self.stripes.space().check_margin()?,
            // Changes that free space use little of the space promised to them. A checkpoint releases the rest.
            false if self.stripes.space().is_overdrawn() && !self.batches.is_failing() => {
                _ = self.sync()
            }
            false => {}
        }
        self.await_capacity(need, arrival)
    }

    /// Waits until the open batch can take a change, and runs `operation`. On `ENOSPC`, makes a checkpoint to free what
    /// space it can, and runs `operation` once more.
    pub fn change<T>(&self, need: Need, operation: impl FnMut() -> Result<T>) -> Result<T> {
        self.change_as(need, Arrival::Ordinary, operation)
    }

    /// Like `change`, for a write. `arrival` says what kind of write it is, which decides when it has to wait.
    pub fn change_as<T>(
        &self,
        need: Need,
        arrival: Arrival,
        mut operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        match self.admit_change(need, arrival).and_then(|()| operation()) {
            Err(error) if error.is(Errno::NOSPC) => {
                // If the array has stopped taking changes meanwhile, report that error in place of `ENOSPC`.
                self.sync().or_else(|_| self.members.writable().and(Err(error)))?;
                if need < Need::Revert {
                    self.stripes.space().check_margin()?;
                }
                operation()
            }
            result => result,
        }
    }

    fn await_capacity(&self, need: Need, arrival: Arrival) -> Result<()> {
        self.members.writable()?;
        // The commit thread does not run while the array is being opened or closed, so this thread may have to commit.
        while !self.batches.await_capacity(need, arrival, || self.guarded.try_lock().is_some()) {
            self.members.writable()?;
            _ = self.commit_if_due();
        }
        self.batches.check_failure(need)
    }
}
