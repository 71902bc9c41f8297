//! How much a batch may hold, and what a change has to do when it holds too much.

use super::state::{Batch, State, Urgency};
use crate::space::Need;
use crate::types::ObjectId;

/// The most objects in one batch. This bounds how long a checkpoint takes, and so the wait for one that runs alone.
pub const MAX_OBJECTS: usize = 4096;
/// While programs are calling `fsync`, a batch holds at most this many bytes per member. A disk writes that much in
/// about the time that the rest of a commit takes, so an `fsync` does not wait long for another file's stream.
const SYNCED_BYTES_A_MEMBER: u64 = 9 << 20;
/// The kind of change that wants to join the open batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    /// Anything but a write.
    Ordinary,
    /// A write to a short file. It may overfill a batch a little, so that it does not wait behind long writes.
    ShortFile,
    /// A write further into this file.
    LongFile(ObjectId),
    /// A write that begins a later segment of this file. This is where a batch is best cut, because a
    /// whole segment goes to each member in one piece.
    NextSegment(ObjectId),
}

impl Arrival {
    pub(super) fn long_file(self) -> Option<ObjectId> {
        match self {
            Self::LongFile(id) | Self::NextSegment(id) => Some(id),
            Self::Ordinary | Self::ShortFile => None,
        }
    }
}

/// The resources from which a batch's limits are computed.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    pub cache_bytes: u64,
    /// How much one commit may log.
    pub log_bytes: u64,
    pub members: usize,
}

/// What the open batch may hold just now.
struct Limits {
    memory_bytes: u64,
    log_bytes: u64,
    /// Once the batch holds more memory than this, a long write's next segment goes into a new batch.
    cut_bytes: u64,
}

/// The decision about a change that wants to join the open batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Verdict {
    pub urgency: Urgency,
    /// The change has to wait for the next batch.
    pub must_wait: bool,
}

impl Limits {
    /// Whether `batch` exceeds `eighths`/8 of any limit. For example, 4 asks whether it is more than half full.
    fn are_passed(&self, batch: &Batch, eighths: u64) -> bool {
        batch.cost.memory_bytes > self.memory_bytes / 8 * eighths
            || batch.cost.log_bytes > self.log_bytes / 8 * eighths
            || batch.objects.len() > MAX_OBJECTS / 8 * eighths.min(8) as usize
    }
}

impl Budget {
    pub fn most_uncommitted_bytes(self) -> u64 {
        self.cache_bytes / 8 * 5
    }

    fn limits(self, state: &State) -> Limits {
        let Self { cache_bytes, log_bytes, members } = self;
        let left_bytes =
            self.most_uncommitted_bytes().saturating_sub(state.closed.cost.memory_bytes);
        let memory_bytes = (cache_bytes / 4).min(left_bytes);
        if !state.is_syncing() {
            return Limits { memory_bytes, log_bytes, cut_bytes: cache_bytes / 16 };
        }
        let memory_bytes = memory_bytes.min(SYNCED_BYTES_A_MEMBER * members as u64);
        Limits { memory_bytes, log_bytes, cut_bytes: (memory_bytes / 3).min(cache_bytes / 16) }
    }

    pub fn is_full(self, state: &State) -> bool {
        self.limits(state).are_passed(&state.open, 8)
    }

    /// Whether a batch that is too full for file data can still take another kind of change, such as a new name. Such a
    /// change should not wait, because the kernel keeps its directory locked meanwhile.
    fn has_headroom(self, state: &State) -> bool {
        let eighth_bytes = self.cache_bytes / 8;
        state.open.objects.len() <= MAX_OBJECTS
            && state.open.cost.log_bytes <= self.log_bytes * 3 / 2
            && state.open.cost.memory_bytes <= 3 * eighth_bytes
            && state.uncommitted_bytes() <= 6 * eighth_bytes
    }

    pub fn judge(self, state: &State, need: Need, arrival: Arrival) -> Verdict {
        let (limits, memory_bytes) = (self.limits(state), state.open.cost.memory_bytes);
        let is_cut = matches!(arrival, Arrival::NextSegment(_)) && memory_bytes > limits.cut_bytes;
        // Committing at half the limit lets the writer fill one batch while the previous batch is being written.
        if !is_cut && !limits.are_passed(&state.open, 4) {
            return Verdict { urgency: Urgency::Filling, must_wait: false };
        }
        let is_streaming = is_cut || memory_bytes > limits.memory_bytes / 2;
        let eighths = if arrival == Arrival::ShortFile { 9 } else { 8 };
        let fits = !is_cut && !limits.are_passed(&state.open, eighths);
        Verdict {
            urgency: if is_streaming { Urgency::Streaming } else { Urgency::Wanted },
            must_wait: !(fits || need != Need::Data && self.has_headroom(state)),
        }
    }

    /// Whether the commit under way can also include the open batch, assuming that the batch will hold at least
    /// `least_bytes`. `memory_bytes` is how much memory the cache can lend to uncommitted changes.
    pub fn can_gather(self, state: &State, least_bytes: u64, memory_bytes: u64) -> bool {
        let State { open, closed, .. } = state;
        let gathered_bytes = closed.cost.memory_bytes + open.cost.memory_bytes.max(least_bytes);
        // The writer must be able to fill another batch while the commit ends.
        gathered_bytes + self.cache_bytes / 8 <= memory_bytes
            && closed.cost.log_bytes + open.cost.log_bytes <= self.log_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stripe::Cost;

    const MIB: u64 = 1 << 20;
    /// A batch may hold 64 MiB.
    const BUDGET: Budget = Budget { cache_bytes: 256 * MIB, log_bytes: 16 * MIB, members: 3 };

    fn holding(open_mib: u64, closed_mib: u64) -> State {
        let mut state = State::after(0);
        state.open.cost = Cost { memory_bytes: open_mib * MIB, log_bytes: 0 };
        state.closed.cost = Cost { memory_bytes: closed_mib * MIB, log_bytes: 0 };
        state
    }

    #[test]
    fn a_commit_is_wanted_at_half_the_limit_and_a_writer_waits_at_the_limit() {
        let verdicts =
            [32, 33, 65].map(|mib| BUDGET.judge(&holding(mib, 0), Need::Data, Arrival::Ordinary));
        assert_eq!(
            verdicts.map(|it| it.urgency),
            [Urgency::Filling, Urgency::Streaming, Urgency::Streaming]
        );
        assert_eq!(verdicts.map(|it| it.must_wait), [false, false, true]);
    }

    #[test]
    fn short_files_and_names_do_not_wait_behind_a_long_write() {
        assert!(!BUDGET.judge(&holding(70, 0), Need::Data, Arrival::ShortFile).must_wait);
        assert!(BUDGET.judge(&holding(73, 0), Need::Data, Arrival::ShortFile).must_wait);
        assert!(!BUDGET.judge(&holding(96, 0), Need::Names, Arrival::Ordinary).must_wait);
        assert!(BUDGET.judge(&holding(97, 0), Need::Names, Arrival::Ordinary).must_wait);
    }

    #[test]
    fn a_long_write_is_cut_between_segments() {
        assert!(
            !BUDGET.judge(&holding(16, 0), Need::Data, Arrival::NextSegment(ObjectId(2))).must_wait
        );
        assert!(
            BUDGET.judge(&holding(17, 0), Need::Data, Arrival::NextSegment(ObjectId(2))).must_wait
        );
    }

    #[test]
    fn a_commit_under_way_leaves_less_for_the_open_batch() {
        assert!(!BUDGET.is_full(&holding(40, 96)));
        assert!(BUDGET.is_full(&holding(40, 130)));
        assert!(BUDGET.can_gather(&holding(0, 96), 32 * MIB, 160 * MIB));
        assert!(!BUDGET.can_gather(&holding(0, 97), 32 * MIB, 160 * MIB));
    }
}
