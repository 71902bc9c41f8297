//! Says how much a batch may hold, and has changes wait for room in it.

use super::Array;
use super::batch::Pending;
use crate::block::BLOCK;
use crate::error::{Error, Result};
use crate::members::space::Need;
use crate::stripe::Borrower;
use rustix::io::Errno;
use std::time::Duration;

/// No commit can begin during a checkpoint, whose length goes by the number of its objects.
pub(super) const MAX_OBJECTS: usize = 4096;
/// A change that has waited this long for a commit to begin makes one itself.
const COMMITTER_PATIENCE: Duration = Duration::from_millis(100);
/// While programs sync, a batch holds this much for each member, which a disk writes in about as
/// long as the rest of a commit takes. So a sync does not wait long for another file's stream.
const SYNCED_BYTES_A_MEMBER: u64 = 9 << 20;
const MAX_PIECE_BYTES: u64 = 1 << 20;
/// They count as syncing for so long after one did.
const SYNCING: Duration = Duration::from_secs(1);

/// What kind of change asks for room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    Ordinary,
    /// A write to a short file. It may overfill a batch a little, so as not to wait behind long ones.
    ShortFile,
    /// A write that begins a later segment of a file. This is where a batch is best cut, because a
    /// whole segment goes to each member in one piece.
    NextSegment,
}

/// What the open batch may hold just now.
struct Limits {
    memory_bytes: u64,
    log_bytes: u64,
    /// From here on it is cut before a next segment.
    cut_bytes: u64,
}

fn most_uncommitted_bytes(cache_bytes: u64) -> u64 {
    cache_bytes / 8 * 5
}

impl Pending {
    pub(super) fn is_syncing(&self) -> bool {
        self.synced_at.is_some_and(|at| at.elapsed() < SYNCING)
    }

    fn is_past(&self, limits: &Limits, eighths: u64) -> bool {
        self.open.cost.memory_bytes > limits.memory_bytes / 8 * eighths
            || self.open.cost.log_bytes > limits.log_bytes / 8 * eighths
            || self.open.objects.len() > MAX_OBJECTS / 8 * eighths.min(8) as usize
    }
}

impl Array {
    fn limits(&self, pending: &Pending) -> Limits {
        let cache_bytes = self.members.options.cache_bytes;
        let left_bytes =
            most_uncommitted_bytes(cache_bytes).saturating_sub(pending.closed.cost.memory_bytes);
        let memory_bytes = (cache_bytes / 4).min(left_bytes);
        let log_bytes = self.stripes.journal.entry_budget_bytes();
        if !pending.is_syncing() {
            return Limits { memory_bytes, log_bytes, cut_bytes: cache_bytes / 16 };
        }
        let memory_bytes =
            memory_bytes.min(SYNCED_BYTES_A_MEMBER * self.members.attached().len() as u64);
        Limits { memory_bytes, log_bytes, cut_bytes: memory_bytes / 3 * 2 }
    }

    /// Whether a batch that is full of data can take a change of names. While that
    /// waits, the kernel lets nobody look in its directory.
    fn has_headroom(&self, pending: &Pending, limits: &Limits) -> bool {
        let eighth_bytes = self.members.options.cache_bytes / 8;
        let Pending { open, closed, .. } = pending;
        open.objects.len() <= MAX_OBJECTS
            && open.cost.log_bytes <= limits.log_bytes * 3 / 2
            && open.cost.memory_bytes <= 3 * eighth_bytes
            && open.cost.memory_bytes + closed.cost.memory_bytes <= 6 * eighth_bytes
    }

    /// Whether the commit under way has room for the open batch, taken to hold at least so much.
    pub(super) fn can_gather(&self, pending: &Pending, least_bytes: u64) -> bool {
        let Pending { open, closed, .. } = pending;
        let memory_bytes = closed.cost.memory_bytes + open.cost.memory_bytes.max(least_bytes);
        let most_log_bytes = self.stripes.journal.entry_budget_bytes();
        // The writer must be able to fill another batch while the commit ends.
        memory_bytes + self.members.options.cache_bytes / 8
            <= self.stripes.room_for(Borrower::Changes)
            && closed.cost.log_bytes + open.cost.log_bytes <= most_log_bytes
    }

    /// How much of a long write one transaction takes, which is at least `least_bytes`.
    pub fn write_piece_bytes(&self, least_bytes: u64) -> u64 {
        let budget = self.stripes.journal.entry_budget_bytes() / 4;
        budget.clamp(least_bytes, MAX_PIECE_BYTES) / BLOCK * BLOCK
    }

    /// Whether a change would have to wait for a commit.
    pub fn is_batch_full(&self) -> bool {
        let pending = self.batches.state.lock();
        pending.is_past(&self.limits(&pending), 8)
    }

    /// Waits until there is room for more changes. Called before any lock is taken.
    pub fn make_room(&self, need: Need) -> Result<()> {
        self.await_room(need, Arrival::Ordinary)
    }

    /// The same for a change that fills a batch as data does, whatever room it may take on the members.
    pub fn make_room_for_data(&self) -> Result<()> {
        self.await_batch_room(Need::Data, Arrival::Ordinary)
    }

    fn await_room(&self, need: Need, arrival: Arrival) -> Result<()> {
        self.members.writable()?;
        self.members.refresh_space();
        match need < Need::Revert {
            true => self.members.check_margin()?,
            // Most of what such changes are promised they never take, which a checkpoint shows.
            false if self.members.is_overdrawn() && !self.is_in_trouble() => _ = self.sync(),
            false => {}
        }
        self.await_batch_room(need, arrival)
    }

    fn await_batch_room(&self, need: Need, arrival: Arrival) -> Result<()> {
        self.members.writable()?;
        let mut pending = self.batches.state.lock();
        while pending.trouble.is_none() {
            let limits = self.limits(&pending);
            let memory_bytes = pending.open.cost.memory_bytes;
            let is_cut = arrival == Arrival::NextSegment && memory_bytes > limits.cut_bytes;
            // Committing at half the limit lets the writer fill one batch while the last is written.
            if !is_cut && !pending.is_past(&limits, 4) {
                break;
            }
            pending.is_streaming |= is_cut || memory_bytes > limits.memory_bytes / 2;
            if !std::mem::replace(&mut pending.is_wanted, true) {
                self.batches.work.notify_all();
            }
            let eighths = if arrival == Arrival::ShortFile { 9 } else { 8 };
            if !is_cut && !pending.is_past(&limits, eighths)
                || need != Need::Data && self.has_headroom(&pending, &limits)
            {
                break;
            }
            let commit = pending.open.commit;
            self.batches.progress.wait_for(&mut pending, COMMITTER_PATIENCE);
            // No thread commits while the array is being opened or closed.
            if pending.open.commit == commit && self.log.try_lock().is_some() {
                drop(pending);
                self.members.writable()?;
                _ = self.commit_if_due();
                pending = self.batches.state.lock();
            }
        }
        drop(pending);
        self.trouble(need)
    }

    /// While commits or checkpoints fail, only changes that free space are accepted.
    fn trouble(&self, need: Need) -> Result<()> {
        let pending = self.batches.state.lock();
        let is_full = pending.open.cost.memory_bytes + pending.closed.cost.memory_bytes
            > most_uncommitted_bytes(self.members.options.cache_bytes) / 10 * 9;
        let trouble = pending.trouble;
        drop(pending);
        match trouble {
            Some(errno)
                if need < Need::Revert && (is_full || Error::Posix(errno).is(Errno::NOSPC)) =>
            {
                Err(Error::Posix(errno))
            }
            Some(_) if need != Need::Relief => self.members.writable(),
            _ => Ok(()),
        }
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
        match self.await_room(need, arrival).and_then(|()| operation()) {
            Err(error) if error.is(Errno::NOSPC) => {
                // If the array has halted meanwhile, that is the cause.
                self.sync().or_else(|_| self.members.writable().and(Err(error)))?;
                if need < Need::Revert {
                    self.members.check_margin()?;
                }
                operation()
            }
            result => result,
        }
    }
}
