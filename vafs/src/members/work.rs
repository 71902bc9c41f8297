//! Hands work to the members' threads, awaits it with a deadline, and fails those that err or hang.

use super::elevator::Position;
use super::{Disk, EventKind, Lane, Members};
use crate::error::{Error, Result, has_errno, is_refusal, is_shortage};
use crate::types::{Id, Slot, Slots};
use rustix::io::Errno;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use threads::Instant;
use threads::{Receiver, RecvTimeoutError, oneshot};

const WATCH_INTERVAL: Duration = Duration::from_millis(50);
/// Closing waits for a call that is under way until that has taken so long.
const RELEASE_PATIENCE: Duration = Duration::from_secs(10);
const RELEASE_POLL: Duration = Duration::from_millis(5);

/// Work that was handed to a member.
pub struct Ticket<T> {
    pub slot: Slot,
    lane: Lane,
    pending: Option<(Arc<Disk>, Receiver<io::Result<T>>)>,
    /// A bulk read whose ticket is gone is left undone, or a slow member would pile them up.
    _interest: Option<Arc<()>>,
}

impl Members {
    pub fn is_slow(&self, slot: Slot) -> bool {
        let is_slow =
            |disk: Arc<Disk>| disk.lag.passes_over() || disk.queue.stuck_for() > self.patience();
        self.disk(slot).is_some_and(is_slow)
    }

    /// What has been read from all members so far.
    pub fn read_bytes(&self) -> u64 {
        self.meters.iter().map(|meter| meter.read_bytes.load(Relaxed)).sum()
    }

    pub fn start<T: Send + 'static>(
        &self,
        slot: Slot,
        lane: Lane,
        work: impl FnOnce(&Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.start_at(slot, lane, (Id(0), 0), work)
    }

    /// The same for work whose position decides its turn, if the lane is [`Lane::Bulk`].
    pub fn start_at<T: Send + 'static>(
        &self,
        slot: Slot,
        lane: Lane,
        position: Position,
        work: impl FnOnce(&Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.start_on((slot, self.disk(slot)), lane, position, work)
    }

    /// The same on a member's disk, or on its predecessor.
    pub(super) fn start_on<T: Send + 'static>(
        &self,
        (slot, disk): (Slot, Option<Arc<Disk>>),
        lane: Lane,
        position: Position,
        work: impl FnOnce(&Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let interest = (lane == Lane::Bulk).then(Arc::default);
        let pending = disk.map(|disk| {
            let interest = interest.as_ref().map(Arc::downgrade);
            let (sender, receiver) = oneshot();
            let own = disk.clone();
            disk.queue.push(lane, position, move || {
                if interest.is_some_and(|it| it.strong_count() == 0) {
                    return;
                }
                let result = work(&own).map_err(|error| match lane {
                    // A dead disk must not pass for a few bad blocks, or they would be given up.
                    Lane::Urgent | Lane::Bulk if !is_shortage(&error) && own.is_dead() => {
                        Errno::NODEV.into()
                    }
                    _ => error,
                });
                if own.has_hung.load(Relaxed) {
                    own.meter.has_come_round.store(true, Relaxed);
                }
                // Whoever waits may want to release the disk as soon as the answer is in.
                drop(own);
                sender.send(result);
            });
            (disk, receiver)
        });
        Ticket { slot, lane, pending, _interest: interest }
    }

    /// Waits until the work is done or the member is failed. An error in the write lane fails the
    /// member, because what it holds is then unknown; a shortage never does. Work in that lane
    /// deals with the refusal of one object itself.
    pub fn finish<T>(&self, ticket: Ticket<T>) -> Result<T> {
        let slot = ticket.slot;
        self.wait(ticket, true).unwrap_or_else(|_| Err(self.gone(slot)))
    }

    /// Like `finish`, but unless `patient` it hands the ticket back once the member is slow.
    pub fn wait<T>(
        &self,
        ticket: Ticket<T>,
        patient: bool,
    ) -> std::result::Result<Result<T>, Ticket<T>> {
        let Some((disk, receiver)) = &ticket.pending else {
            return Ok(Err(self.gone(ticket.slot)));
        };
        let result = loop {
            match receiver.recv_timeout(WATCH_INTERVAL) {
                Ok(result) => break result,
                Err(RecvTimeoutError::Disconnected) => break Err(Errno::IO.into()),
                Err(RecvTimeoutError::Timeout) if self.fail_if_hung(disk) => {
                    return Ok(Err(self.gone(ticket.slot)));
                }
                Err(_) if !patient && disk.queue.stuck_for() > self.patience() => {
                    return Err(ticket);
                }
                Err(_) => {}
            }
        };
        match &result {
            Ok(_) => {}
            Err(error) if is_shortage(error) || disk.is_closed() => {}
            Err(error) if is_refusal(error) && !ticket.lane.writes() => {}
            Err(error) => {
                disk.meter.io_errors.fetch_add(1, Relaxed);

                let vanished = error.kind() == io::ErrorKind::NotFound
                    || has_errno(error, &[Errno::NODEV, Errno::NOTCONN]);
                if ticket.lane.writes() || vanished {
                    self.fail(disk, &error.to_string());
                }
            }
        }
        Ok(result.map_err(|error| Error::on(ticket.slot, &disk.location().path, error)))
    }

    /// The answer, unless the member errs or is slow.
    pub fn answer_if_prompt<T>(&self, ticket: Ticket<T>) -> Option<T> {
        self.wait(ticket, false).ok()?.ok()
    }

    /// Runs the same work on several members at once, and waits for them all.
    pub fn each<T: Send + 'static>(
        &self,
        slots: Slots,
        lane: Lane,
        work: impl Fn(&Disk) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<(Slot, Result<T>)> {
        let work = Arc::new(work);
        let start = |slot| {
            let work = work.clone();
            self.start(slot, lane, move |disk| work(disk))
        };
        let tickets: Vec<_> = slots.iter().map(start).collect();
        tickets.into_iter().map(|ticket| (ticket.slot, self.finish(ticket))).collect()
    }

    /// Leaves out the members that failed. Any other error is a shortage, and stops the work.
    pub fn of_those_in_use<T>(&self, results: Vec<(Slot, Result<T>)>) -> Result<Vec<(Slot, T)>> {
        let in_use = results.into_iter().filter(|(slot, _)| self.attached().has(*slot));
        in_use.map(|(slot, result)| Ok((slot, result?))).collect()
    }

    /// Writes to several members. Those that fail are detached, so only a shortage is an error.
    pub fn write_each(
        &self,
        slots: Slots,
        work: impl Fn(&Disk) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        self.of_those_in_use(self.each(slots, Lane::Write, work)).map(drop)
    }

    /// Fails those of these members that have died or vanished unnoticed.
    pub fn fail_the_dead(&self, slots: Slots) -> Result<()> {
        self.write_each(slots, |disk| disk.check())
    }

    fn gone(&self, slot: Slot) -> Error {
        let path = self
            .superblock()
            .members
            .get(&slot)
            .map(|member| member.path.clone())
            .unwrap_or_default();
        Error::on(slot, &path, Errno::NODEV.into())
    }

    /// Fails every member that has passed the deadline with nobody waiting for it, and looks for
    /// slow ones.
    pub fn watchdog(&self) {
        for disk in self.disks(self.attached()) {
            if !self.fail_if_hung(&disk) {
                self.judge_lag(&disk);
                self.report_bad_blocks(&disk);
                self.fail_if_unrenewed(&disk);
            }
        }
        for disk in self.with_predecessor().iter().filter_map(|slot| self.predecessor(slot)) {
            self.fail_if_hung(&disk);
        }
    }

    pub(super) fn fail(&self, disk: &Arc<Disk>, why: &str) {
        let slot = disk.stamp.slot;
        let path = &disk.location().path;
        if self.disk(slot).is_some_and(|now| Arc::ptr_eq(&now, disk)) && self.detach(slot) {
            self.erred.fetch_or(Slots::from(slot).0, Relaxed);
            self.watch.lock().back_off(slot, Instant::now());
            self.note(EventKind::Failure, Some(slot), format!("{slot} ({path:?}) failed: {why}"));
        } else if self.predecessor(slot).is_some_and(|now| Arc::ptr_eq(&now, disk)) {
            self.close_predecessor(slot);
            let message =
                format!("the old disk of {slot} ({path:?}) failed: {why}; parity stands in");
            self.note(EventKind::Failure, Some(slot), message);
        }
    }

    /// Lets go of all members for good.
    pub fn release(&self) {
        self.read_only.get_or_init(|| "it is closed".into());
        let (began, most) = (Instant::now(), RELEASE_PATIENCE.min(self.options.deadline));
        let busy: Vec<_> = self
            .disks(self.attached())
            .filter_map(|disk| {
                let taken = Some(disk.queue.stuck_for()).filter(|it| !it.is_zero())?;
                Some((Arc::downgrade(&disk), most.saturating_sub(taken)))
            })
            .collect();
        self.attached().iter().for_each(|slot| _ = self.close_disk(slot));
        self.with_predecessor().iter().for_each(|slot| self.close_predecessor(slot));
        // A read that nobody waits for keeps a slow member locked.
        while busy.iter().any(|(disk, left)| disk.strong_count() > 0 && began.elapsed() < *left) {
            threads::sleep(RELEASE_POLL);
        }
        let _released_after_unlocking = self.lease.lock().take();
    }

    /// Stops all I/O on a member. The superblock learns of it before the next change is acknowledged.
    pub fn detach(&self, slot: Slot) -> bool {
        self.tenure().inspect(|tenure| tenure.stop_renewing(slot));
        self.close_disk(slot)
    }

    fn close_disk(&self, slot: Slot) -> bool {
        self.take_disk(slot).map(|disk| self.close(disk)).is_some()
    }

    fn take_disk(&self, slot: Slot) -> Option<Arc<Disk>> {
        if let Some(disk) = self.disk(slot) {
            let repairs = disk.unsynced_repairs.lock();
            self.watch
                .lock()
                .doubted
                .entry(slot)
                .or_default()
                .extend(&repairs.recent | &repairs.syncing);
        }
        let mut place = self.disks[slot.index()].write();
        self.attached.fetch_and(!Slots::from(slot).0, Relaxed);
        place.take()
    }

    pub(super) fn close(&self, disk: Arc<Disk>) {
        disk.close();
        // Closing a file on a hung disk may hang too, so its own thread does that.
        let own = disk.clone();
        if disk.queue.stuck_for() > self.patience() {
            disk.queue.push_in_turn(Lane::Urgent, move || {
                threads::sleep(WATCH_INTERVAL);
                drop(own);
            });
        }
    }
}
