//! Decides which members are slow, hung or dead, and detaches them.
//!
//! Detaching only stops a member's I/O. The superblock records it later, but always before a change that the member
//! missed is acknowledged.

mod deadline;
mod lag;

pub(crate) use deadline::PATIENT_FACTOR;
pub(crate) use lag::Lag;

use super::Members;
use super::disk::{Disk, Lane};
use super::history::EventKind;
use super::io::WATCH_INTERVAL;
use super::lease::LOST;
use crate::types::{Slot, Slots};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use threads::Instant;

/// Closing the array waits this long at most for a call that is under way.
const CLOSE_PATIENCE: Duration = Duration::from_secs(10);
const CLOSE_POLL: Duration = Duration::from_millis(5);

/// Judges the members of an array by the call timings that each disk's queue keeps.
#[derive(Clone, Copy)]
pub struct Health<'a> {
    members: &'a Members,
}

impl<'a> Health<'a> {
    pub(super) fn of(members: &'a Members) -> Self {
        Self { members }
    }

    pub fn is_slow(&self, slot: Slot) -> bool {
        let is_slow =
            |disk: Arc<Disk>| disk.lag.passes_over() || disk.queue.stuck_for() > self.patience();
        self.members.disks().get(slot).is_some_and(is_slow)
    }

    /// The periodic check of all disks. Fails those that have passed a deadline, even if no thread is waiting for them,
    /// or on which the lease cannot be renewed. Also notices slow members and reports bad blocks.
    pub fn watchdog(&self) {
        for disk in self.members.disks().among(self.members.attached()) {
            if !self.fail_if_hung(&disk) {
                self.judge_lag(&disk);
                self.report_bad_blocks(&disk);
                self.fail_if_unrenewed(&disk);
            }
        }
        for disk in self
            .members
            .disks()
            .with_predecessor()
            .iter()
            .filter_map(|slot| self.members.disks().predecessor(slot))
        {
            self.fail_if_hung(&disk);
        }
    }

    fn report_bad_blocks(&self, disk: &Disk) {
        let (slot, count) = (disk.stamp.slot, disk.bad_blocks.swap(0, Relaxed));
        if count > 0 {
            disk.meter.checksum_errors.fetch_add(count, Relaxed);
            self.members.history().note(
                EventKind::Repair,
                Some(slot),
                format!("{slot} has bad blocks of its own, and may lack files; run `vafs scrub`"),
            );
        }
    }

    /// Fails a member on which lease renewals keep failing. While the array is idle, nothing else would notice that the
    /// member has died.
    fn fail_if_unrenewed(&self, disk: &Arc<Disk>) {
        if self.members.ownership().tenure().is_some_and(|tenure| {
            !tenure.has_ended()
                && tenure.fails_on(disk.stamp.slot, self.members.options().deadline)
                && !disk.has_lately_been_stuck()
        }) {
            self.fail(disk, "the lease cannot be renewed there");
        }
    }

    /// If the lease is lost, makes the array read-only and detaches all disks. Returns true only on the
    /// call that does so.
    pub fn stop_without_lease(&self) -> bool {
        let is_news = self.members.ownership().has_lost_lease()
            && self.members.ownership.take_lease().is_some();
        if is_news {
            self.members.refuse_changes(LOST);
            self.members.history().note(EventKind::Lease, None, LOST.into());
            self.members.attached().iter().for_each(|slot| _ = self.detach(slot));
            self.members
                .disks()
                .with_predecessor()
                .iter()
                .for_each(|slot| self.close_predecessor(slot));
        }
        is_news
    }

    /// The members that have an open predecessor which is not stuck on a slow call.
    pub fn with_prompt_predecessor(&self) -> Slots {
        let is_prompt = |disk: Arc<Disk>| disk.queue.stuck_for() <= self.patience();
        self.members
            .disks()
            .with_predecessor()
            .iter()
            .filter(|&slot| self.members.disks().predecessor(slot).is_some_and(is_prompt))
            .collect()
    }

    pub(super) fn fail(&self, disk: &Arc<Disk>, why: &str) {
        let slot = disk.stamp.slot;
        let path = &disk.location().path;
        if self.members.disks().get(slot).is_some_and(|now| Arc::ptr_eq(&now, disk))
            && self.detach(slot)
        {
            self.members.disks.note_failure(slot, Instant::now());
            self.members.history().note(
                EventKind::Failure,
                Some(slot),
                format!("{slot} ({path:?}) failed: {why}"),
            );
        } else if self.members.disks().predecessor(slot).is_some_and(|now| Arc::ptr_eq(&now, disk))
        {
            self.close_predecessor(slot);
            let message =
                format!("the old disk of {slot} ({path:?}) failed: {why}; parity stands in");
            self.members.history().note(EventKind::Failure, Some(slot), message);
        }
    }

    /// Closes all disks for good, and gives up the array's handle on the lease.
    pub fn release(&self) {
        self.members.refuse_changes("it is closed");
        let (began, most) = (Instant::now(), CLOSE_PATIENCE.min(self.members.options().deadline));
        let busy: Vec<_> = self
            .members
            .disks()
            .among(self.members.attached())
            .filter_map(|disk| {
                let taken = Some(disk.queue.stuck_for()).filter(|it| !it.is_zero())?;
                Some((Arc::downgrade(&disk), most.saturating_sub(taken)))
            })
            .collect();
        self.members.attached().iter().for_each(|slot| _ = self.close_disk(slot));
        self.members
            .disks()
            .with_predecessor()
            .iter()
            .for_each(|slot| self.close_predecessor(slot));
        // Wait for calls under way: even a read that nobody waits for keeps a slow member locked until it returns.
        while busy.iter().any(|(disk, left)| disk.strong_count() > 0 && began.elapsed() < *left) {
            threads::sleep(CLOSE_POLL);
        }
        let _released_after_unlocking = self.members.ownership.take_lease();
    }

    /// Stops all I/O on a member, and returns whether it was attached. The superblock records this before the next
    /// change is acknowledged.
    pub fn detach(&self, slot: Slot) -> bool {
        self.members.ownership().tenure().inspect(|tenure| tenure.stop_renewing(slot));
        self.close_disk(slot)
    }

    fn close_disk(&self, slot: Slot) -> bool {
        self.members.disks.remove(slot).map(|disk| self.close(disk)).is_some()
    }

    fn close(&self, disk: Arc<Disk>) {
        disk.close();
        // Closing a file on a hung disk may hang too, so let one of the disk's own threads drop the last reference.
        let own = disk.clone();
        if disk.queue.stuck_for() > self.patience() {
            disk.queue.push_in_turn(Lane::Urgent, move || {
                threads::sleep(WATCH_INTERVAL);
                drop(own);
            });
        }
    }

    pub(super) fn close_predecessor(&self, slot: Slot) {
        self.members.disks.remove_predecessor(slot).into_iter().for_each(|disk| self.close(disk));
    }
}

/// Tells the lease how to find out that a slow sector, and not a dead host, is holding up its renewal.
pub(super) fn let_slow_sectors_suspend_lease(members: &Arc<Members>) {
    let own = Arc::downgrade(members);
    // The watchdog may itself be waiting for the suspension to end, so the deadline is checked here too.
    let is_busy = |members: Arc<Members>| {
        members.disks.among(members.attached()).any(|disk| {
            disk.is_busy_with_slow_sector() && !members.health().is_past_every_deadline(&disk)
        })
    };
    if let Some(tenure) = members.ownership.tenure() {
        tenure.suspend_while(move || own.upgrade().is_some_and(is_busy));
    }
}
