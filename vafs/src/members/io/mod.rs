//! Hands work to the members' threads, and waits for it with a deadline.

mod discards;

use super::disk::{Generation, Lane, Position};
use super::{Disk, Members};
use crate::error::{Error, Result, found, has_errno, is_refusal, is_shortage};
use crate::format::record::Hint;
use crate::types::{ObjectId, Slot, Slots};
use member_fs::Handle;
use rustix::io::Errno;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use threads::{Receiver, RecvTimeoutError, oneshot};

/// How often a thread that waits for a member checks whether it has hung.
pub(super) const WATCH_INTERVAL: Duration = Duration::from_millis(50);

/// A handle on work that was queued for a member. Pass it to `Io::finish` or `Io::wait` to get the result.
pub struct Ticket<T> {
    slot: Slot,
    lane: Lane,
    pending: Option<(Arc<Disk>, Receiver<io::Result<T>>)>,
    /// Lets the queue skip a bulk read whose ticket has been dropped. Otherwise such reads would pile
    /// up on a slow member.
    _interest: Option<Arc<()>>,
}

impl<T> Ticket<T> {
    pub fn slot(&self) -> Slot {
        self.slot
    }
}

/// Runs work on the members of an array. The threads and queues belong to each disk.
#[derive(Clone, Copy)]
pub struct Io<'a> {
    members: &'a Members,
}

impl<'a> Io<'a> {
    pub(super) fn on(members: &'a Members) -> Self {
        Self { members }
    }

    pub fn start<T: Send + 'static>(
        &self,
        slot: Slot,
        lane: Lane,
        work: impl FnOnce(&Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.start_at(slot, lane, (ObjectId(0), 0), work)
    }

    /// Like `start`, with a position that decides the work's turn if the lane is [`Lane::Bulk`].
    pub fn start_at<T: Send + 'static>(
        &self,
        slot: Slot,
        lane: Lane,
        position: Position,
        work: impl FnOnce(&Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.start_on((slot, self.members.disks().get(slot)), lane, position, work)
    }

    /// Like `start_at`, but on the given disk, which may be the member's own or its predecessor.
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
                    // Report a dead disk as gone. If its errors looked like a few bad blocks, those blocks would be
                    // given up as lost.
                    Lane::Urgent | Lane::Bulk if !is_shortage(&error) && own.is_dead() => {
                        Errno::NODEV.into()
                    }
                    _ => error,
                });
                if own.has_hung.load(Relaxed) {
                    own.meter.has_come_round.store(true, Relaxed);
                }
                // Drop this reference first: the waiter may want to release the disk as soon as it has the answer.
                drop(own);
                sender.send(result);
            });
            (disk, receiver)
        });
        Ticket { slot, lane, pending, _interest: interest }
    }

    /// Waits until the work is done or the member is failed.
    ///
    /// An error in a lane for writes fails the member, because its contents are then unknown. So work in those lanes
    /// must itself handle the refusal of a single object. An error in any lane that shows the member to have vanished
    /// fails it too. A shortage, such as a lack of memory, never does.
    pub fn finish<T>(&self, ticket: Ticket<T>) -> Result<T> {
        let slot = ticket.slot;
        self.wait(ticket, true).unwrap_or_else(|_| Err(self.gone(slot)))
    }

    /// Like `finish`, but if `patient` is false and the member is slow, stops waiting and returns the
    /// ticket as the error.
    pub fn wait<T>(
        &self,
        ticket: Ticket<T>,
        patient: bool,
    ) -> std::result::Result<Result<T>, Ticket<T>> {
        let Some((disk, receiver)) = &ticket.pending else {
            return Ok(Err(self.gone(ticket.slot)));
        };
        let mut slow_span = None;
        let result = loop {
            match receiver.recv_timeout(WATCH_INTERVAL) {
                Ok(result) => break result,
                Err(RecvTimeoutError::Disconnected) => break Err(Errno::IO.into()),
                Err(RecvTimeoutError::Timeout) if self.members.health().fail_if_hung(disk) => {
                    return Ok(Err(self.gone(ticket.slot)));
                }
                Err(_) if !patient && disk.queue.stuck_for() > self.members.health().patience() => {
                    return Err(ticket);
                }
                Err(_) if slow_span.is_none() && disk.queue.is_stuck() => {
                    slow_span = Some(tracing::debug_span!("slow call", member = ticket.slot.number(), lane = ?ticket.lane).entered());
                }
                Err(_) => {}
            }
        };
        drop(slow_span);
        match &result {
            Ok(_) => {}
            Err(error) if is_shortage(error) || disk.is_closed() => {}
            Err(error) if is_refusal(error) && !ticket.lane.writes() => {}
            Err(error) => {
                disk.meter.io_errors.fetch_add(1, Relaxed);

                let vanished = error.kind() == io::ErrorKind::NotFound
                    || has_errno(error, &[Errno::NODEV, Errno::NOTCONN]);
                if ticket.lane.writes() || vanished {
                    self.members.health().fail(disk, &error.to_string());
                }
            }
        }
        Ok(result.map_err(|error| Error::on(ticket.slot, &disk.location().path, error)))
    }

    /// The result of the work, or `None` if the work fails or the member is slow.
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

    /// Drops the results of members that are no longer attached, and returns the first error among the rest. For
    /// writes, such an error is a shortage, because any other error would have detached the member.
    pub fn of_those_in_use<T>(&self, results: Vec<(Slot, Result<T>)>) -> Result<Vec<(Slot, T)>> {
        let in_use = results.into_iter().filter(|(slot, _)| self.members.attached().has(*slot));
        in_use.map(|(slot, result)| Ok((slot, result?))).collect()
    }

    /// Runs a write on several members. A member whose write fails is detached, so only a shortage is
    /// returned as an error.
    pub fn write_each(
        &self,
        slots: Slots,
        work: impl Fn(&Disk) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        self.of_those_in_use(self.each(slots, Lane::Write, work)).map(drop)
    }

    /// If the store on one device is about to empty its own journal, has all devices do so now. That takes each a moment, and
    /// work that waits for every member would otherwise be held up by one after the other.
    pub fn align_stores(&self) -> Result<()> {
        let devices =
            || self.members.disks().among(self.members.admitted()).filter(|it| it.is_device());
        if !devices().any(|disk| disk.is_store_near_checkpoint()) {
            return Ok(());
        }
        self.write_each(devices().map(|disk| disk.slot()).collect(), Disk::checkpoint_store_early)
    }

    /// Checks the members in `slots`, and fails any that has died or vanished without being noticed.
    pub fn fail_the_dead(&self, slots: Slots) -> Result<()> {
        self.write_each(slots, |disk| disk.check())
    }

    fn gone(&self, slot: Slot) -> Error {
        let path = self
            .members
            .superblock()
            .members
            .get(&slot)
            .map(|member| member.path.clone())
            .unwrap_or_default();
        Error::on(slot, &path, Errno::NODEV.into())
    }

    /// Starts work that reads a subfile, beginning at `row`. The ticket yields `None` if the subfile does not exist.
    pub fn start_reading<T: Send + 'static>(
        &self,
        (slot, generation): (Slot, Generation),
        lane: Lane,
        (id, hint, row): (ObjectId, Option<Hint>, u64),
        work: impl FnOnce(&Disk, &Handle) -> io::Result<T> + Send + 'static,
    ) -> Ticket<Option<T>> {
        self.start_on(
            (slot, self.members.disks().disk_with(slot, generation)),
            lane,
            (id, row),
            move |disk| {
                let file = match generation.is_original() {
                    true => disk.original_subfile(id),
                    false => disk.subfile(id, hint.filter(|_| generation == Generation::Present)),
                };
                let Some(file) = found(file)? else {
                    disk.forget(id);
                    return disk.check().map(|()| None);
                };
                work(disk, &file).map(Some)
            },
        )
    }

    /// Runs read-only work on each predecessor in turn, and returns the results.
    pub fn on_predecessors<T: Send + 'static>(
        &self,
        work: impl Fn(&Disk) -> io::Result<T> + Clone + Send + 'static,
    ) -> Vec<Result<T>> {
        let run = |slot| {
            self.finish(self.start_on(
                (slot, self.members.disks().predecessor(slot)),
                Lane::Bulk,
                (ObjectId(0), 0),
                work.clone(),
            ))
        };
        self.members.disks().with_predecessor().iter().map(run).collect()
    }

    /// Runs work that overwrites the superblock or the log on each member. On a copy-on-write filesystem even an
    /// overwrite needs free space. A member without that space cannot record anything, so it is failed if the array can
    /// do without it. Otherwise this returns `ENOSPC`.
    pub fn overwrite_each(
        &self,
        slots: Slots,
        work: impl Fn(&Disk) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let results =
            self.each(slots, Lane::Write, move |disk| disk.or_spend_reserve(|| work(disk)));
        let answers = self.of_those_in_use(results)?;
        let full: Slots = answers.iter().filter(|it| it.1.is_none()).map(|it| it.0).collect();
        self.members.check_can_spare(full)?;
        for disk in self.members.disks().among(full) {
            self.members
                .health()
                .fail(&disk, "it has no room even to overwrite its superblock or its log");
        }
        Ok(())
    }
}
