//! Notices a member that answers, but far more slowly than the others. Reads avoid that member, and the owner is told.
//! The member is not failed, because its redundancy is worth more than the wait for its writes.

use super::Health;
use crate::members::disk::{Disk, Lane};
use crate::members::history::EventKind;
use crate::types::Slots;
use member_fs::Caching;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Reads avoid a member whose read latency reaches `AVOIDED`. The owner is told if its read or write latency reaches
/// `REPORTED`. In both cases the latency must also exceed `TIMES_THE_OTHERS` times the median of the other members, so
/// that a load on the whole array is not blamed on one of them.
const AVOIDED: Duration = Duration::from_millis(250);
const REPORTED: Duration = Duration::from_millis(500);
const TIMES_THE_OTHERS: u32 = 4;
const SLUGGISH: Duration = Duration::from_millis(60);

#[derive(Default)]
pub struct Lag {
    is_avoided: AtomicBool,
    is_reported: AtomicBool,
    /// Whether a read has avoided the member since the last test read on it.
    was_passed_over: AtomicBool,
}

impl Lag {
    /// Whether a read should avoid the member. If so, also notes that a read did, which prompts a test read.
    pub(super) fn passes_over(&self) -> bool {
        let is_avoided = self.is_avoided.load(Relaxed);
        if is_avoided {
            self.was_passed_over.store(true, Relaxed);
        }
        is_avoided
    }

    pub fn is_reported(&self) -> bool {
        self.is_reported.load(Relaxed)
    }
}

impl Health<'_> {
    /// Whether any member's reads are so slow that queueing many of them would cause a long wait.
    pub fn has_sluggish(&self) -> bool {
        let is_sluggish = |disk: Arc<Disk>| {
            disk.queue.latency(Lane::Urgent).max(disk.queue.stuck_for()) > SLUGGISH
        };
        self.members.disks().among(self.members.attached()).any(is_sluggish)
    }

    /// The members that reads avoid because of their latency.
    pub fn lagging(&self) -> Slots {
        let lagging = self
            .members
            .disks()
            .among(self.members.attached())
            .filter(|disk| disk.lag.is_avoided.load(Relaxed));
        lagging.map(|disk| disk.stamp.slot).collect()
    }

    /// A member's latency if it exceeds `TIMES_THE_OTHERS` times the median of the other members, and otherwise zero.
    fn excess_latency(&self, disk: &Disk, lane: Lane) -> Duration {
        let others = self.members.disks().among(self.members.attached() - disk.stamp.slot);
        let mut others: Vec<_> = others.map(|other| other.queue.latency(lane)).collect();
        others.sort_unstable();
        let median = others.get(others.len().saturating_sub(1) / 2);
        let own = disk.queue.latency(lane);
        if median.is_some_and(|&it| own > it * TIMES_THE_OTHERS) { own } else { Duration::ZERO }
    }

    pub(super) fn judge_lag(&self, disk: &Disk) {
        let slot = disk.stamp.slot;
        let lag = &disk.lag;
        let reading = self.excess_latency(disk, Lane::Urgent);
        lag.is_avoided.store(reading >= AVOIDED, Relaxed);
        let worst = reading.max(self.excess_latency(disk, Lane::Write));
        // Only a sound member is reported, because a member that is being rebuilt has far more to do than the others.
        let is_sound = self.members.sound().has(slot);
        if worst < AVOIDED {
            lag.is_reported.store(false, Relaxed);
        } else if worst >= REPORTED && is_sound && !lag.is_reported.swap(true, Relaxed) {
            let path = &disk.location().path;
            let message = format!("{slot} ({path:?}) is slow: a call takes {worst:?} or more");
            self.members.history().note(EventKind::Slow, Some(slot), message);
        }
        // An avoided member gets no reads, so its latency would never improve. Send it a test read whenever it is idle
        // and a real read has avoided it.
        let is_idle = disk.queue.stuck_for().is_zero();
        if reading >= AVOIDED && is_idle && lag.was_passed_over.swap(false, Relaxed) {
            self.members
                .io()
                .start(slot, Lane::Urgent, |disk| disk.read(disk.log(), 0, 1, Caching::Bypass));
        }
    }
}
