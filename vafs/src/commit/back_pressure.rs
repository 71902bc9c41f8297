//! Has changes wait until the open batch can take them, so that memory and the log do not overflow.

use super::Committer;
use super::batches::Arrival;
use crate::block::BLOCK;
use crate::error::Result;
use crate::space::Need;
use rustix::io::Errno;

const MAX_PIECE_BYTES: u64 = 1 << 20;

impl Committer {
    /// How much of a long write one transaction takes, which is at least `least_bytes`.
    pub fn write_piece_bytes(&self, least_bytes: u64) -> u64 {
        let budget = self.stripes.journal().entry_budget_bytes() / 4;
        budget.clamp(least_bytes, MAX_PIECE_BYTES) / BLOCK * BLOCK
    }

    /// Waits until there is room for more changes. Called before any lock is taken.
    pub fn await_batch(&self, need: Need) -> Result<()> {
        self.admit_change(need, Arrival::Ordinary)
    }

    /// The same for a change that fills a batch as data does, whatever room it may take on the members.
    pub fn await_batch_for_data(&self) -> Result<()> {
        self.await_capacity(Need::Data, Arrival::Ordinary)
    }

    fn admit_change(&self, need: Need, arrival: Arrival) -> Result<()> {
        self.members.writable()?;
        self.stripes.space().refresh();
        match need < Need::Revert {
            true => self.stripes.space().check_margin()?,
            // Most of what such changes are promised they never take, which a checkpoint shows.
            false if self.stripes.space().is_overdrawn() && !self.batches.is_failing() => {
                _ = self.sync()
            }
            false => {}
        }
        self.await_capacity(need, arrival)
    }

    /// Runs a change, and if there is no space, once more after a checkpoint has freed what it can.
    pub fn change<T>(&self, need: Need, operation: impl FnMut() -> Result<T>) -> Result<T> {
        self.change_as(need, Arrival::Ordinary, operation)
    }

    /// The same for a write.
    pub fn change_as<T>(
        &self,
        need: Need,
        arrival: Arrival,
        mut operation: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        match self.admit_change(need, arrival).and_then(|()| operation()) {
            Err(error) if error.is(Errno::NOSPC) => {
                // If the array has halted meanwhile, that is the cause.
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
        // The commit thread does not run while the array is being opened or closed.
        while !self.batches.await_capacity(need, arrival, || self.log.try_lock().is_some()) {
            self.members.writable()?;
            _ = self.commit_if_due();
        }
        self.batches.check_failure(need)
    }
}
