//! Decides when a member that does not answer is failed.
//!
//! Time alone does not show that a drive is dead: unless its error recovery time is limited, a drive can spend minutes
//! on one bad sector. Reads use the other members meanwhile, so they get a long deadline. A stuck write holds up
//! commits, so it gets a shorter one.

use super::Health;
use crate::members::disk::Disk;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The multiple of the `deadline` option that is allowed for a read, and for any call on a member that
/// the array cannot do without.
pub const PATIENT_FACTOR: u32 = 10;
/// The multiple of the `deadline` option that is allowed for a write that may be waiting behind a slow read, or for a
/// write on a member that has answered late before.
const BEHIND_READ_FACTOR: u32 = 5;
/// Reads use the other members once a member has spent this long on one call.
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

    /// Fails the member if one of its calls has passed its deadline. Returns whether the disk is closed, by this call
    /// or an earlier one.
    pub(in crate::members) fn fail_if_hung(&self, disk: &Arc<Disk>) -> bool {
        disk.heed_reads();
        let silence = disk.queue.silence();
        let read_deadline = self.members.options().deadline * PATIENT_FACTOR;
        if silence.reads > read_deadline {
            self.fail(disk, &format!("no answer for {read_deadline:?}"));
        } else if silence.writes > self.members.options().deadline {
            let deadline = self.write_deadline(disk);
            // Measure again: a read that held up the write may have just ended, which restarts the count.
            if disk.queue.silence().writes > deadline {
                disk.has_hung.store(true, Relaxed);
                self.fail(disk, &format!("no answer for {deadline:?}"));
            }
        }

        disk.is_closed()
    }
}
