//! Decides when a member that does not answer is failed.
//!
//! Time alone does not show that a drive is dead: one that is not told otherwise can spend minutes on
//! a bad sector. Reads go round it meanwhile, so only writes make it worth failing.

use super::Health;
use crate::members::disk::Disk;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// In deadlines: what a read gets, and any call on a member that the array cannot do without.
pub const PATIENT_FACTOR: u32 = 10;
/// What a write gets that may be waiting behind a read.
const BEHIND_READ_FACTOR: u32 = 5;
/// A read goes round a member that has taken this long over one call.
const PATIENCE: Duration = Duration::from_secs(1);

impl Health<'_> {
    pub(in crate::members) fn patience(&self) -> Duration {
        PATIENCE.min(self.members.options().deadline / 4)
    }

    /// How long the member may leave a write unanswered.
    pub(super) fn write_deadline(&self, disk: &Disk) -> Duration {
        let is_needed = self.members.sound().has(disk.stamp.slot)
            && self.members.down() >= self.members.tolerance();
        let factor =
            if is_needed || self.members.ownership().tenure().is_some_and(|it| it.is_suspended()) {
                PATIENT_FACTOR
            } else if disk.is_stuck_on_read() || disk.meter.has_come_round.load(Relaxed) {
                BEHIND_READ_FACTOR
            } else {
                1
            };
        self.members.options().deadline * factor
    }

    /// Whether the member has been silent for longer than any call may take.
    pub(super) fn is_past_every_deadline(&self, disk: &Disk) -> bool {
        let silence = disk.queue.silence();
        silence.reads.max(silence.writes) > self.members.options().deadline * PATIENT_FACTOR
    }

    /// Returns whether it has been failed, now or earlier.
    pub(in crate::members) fn fail_if_hung(&self, disk: &Arc<Disk>) -> bool {
        disk.heed_reads();
        let silence = disk.queue.silence();
        let read_deadline = self.members.options().deadline * PATIENT_FACTOR;
        if silence.reads > read_deadline {
            self.fail(disk, &format!("no answer for {read_deadline:?}"));
        } else if silence.writes > self.members.options().deadline {
            let deadline = self.write_deadline(disk);
            // The read that held it up may have ended only now.
            if disk.queue.silence().writes > deadline {
                disk.has_hung.store(true, Relaxed);
                self.fail(disk, &format!("no answer for {deadline:?}"));
            }
        }

        disk.is_closed()
    }
}
