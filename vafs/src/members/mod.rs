//! The members of an open array: which are in use, work on all of them at once, and failing them.
//!
//! Every call on a disk goes through [`Members::start`] and is awaited with a deadline.

mod admit;
mod assemble;
pub(crate) mod disk;
mod events;
pub(crate) mod furnish;
pub(crate) mod probe;
mod queue;
mod roster;
pub(crate) mod space;

pub(crate) use assemble::Purpose;
pub(crate) use disk::Disk;
pub(crate) use events::Happening;
pub(crate) use queue::Lane;

use crate::error::{Error, Result, is_shortage};
use crate::format::superblock::{Grain, Standing, Superblock};
use crate::options::Options;
use crate::words::{Id, MAX_MEMBERS, Slot, Slots, Time};
use crossbeam::channel::{Receiver, RecvTimeoutError, bounded};
use disk::Meter;
use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// A read goes round a member that has taken this long over one call.
const PATIENCE: Duration = Duration::from_secs(1);
const WATCH_INTERVAL: Duration = Duration::from_millis(50);
/// A member that fails this many reads in a row is failed.
const MAX_FAILED_READS: u32 = 16;

pub(crate) struct Members {
    pub options: Options,
    pub array: u128,
    pub grain: Grain,
    read_only: OnceLock<String>,
    pub meters: [Arc<Meter>; MAX_MEMBERS],
    /// How many subfiles of one member may be open at once.
    pub open_files: usize,
    disks: [RwLock<Option<Arc<Disk>>>; MAX_MEMBERS],
    attached: AtomicU32,
    /// Those that were detached for erring or hanging, and not merely found absent.
    erred: AtomicU32,
    table: RwLock<Arc<Superblock>>,
    /// The table in memory is ahead of the members.
    unsettled: AtomicBool,
    history: Mutex<events::History>,
    space: Mutex<space::Ledger>,
    watch: Mutex<admit::Watch>,
    random: Mutex<fastrand::Rng>,
    ticks: AtomicU64,
}

/// Work that was handed to a member.
pub(crate) struct Ticket<T> {
    pub slot: Slot,
    lane: Lane,
    pending: Option<(Arc<Disk>, Receiver<io::Result<T>>)>,
}

impl Members {
    /// The superblock. It changes only under the commit lock.
    pub fn table(&self) -> Arc<Superblock> {
        self.table.read().clone()
    }

    /// Why nothing may be written for as long as the array is open, if so.
    pub fn read_only(&self) -> Option<&String> {
        self.read_only.get()
    }

    pub fn disk(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.disks[slot.index()].read().clone()
    }

    /// Those that can be read.
    pub fn attached(&self) -> Slots {
        Slots(self.attached.load(Relaxed))
    }

    /// Those that get every change.
    pub fn writers(&self) -> Slots {
        self.attached() & self.table.read().slots(|seat| seat.takes_changes())
    }

    /// Those that count towards redundancy.
    pub fn sound(&self) -> Slots {
        self.attached() & self.table.read().slots(|seat| seat.standing == Standing::Ok)
    }

    /// Those whose subfile of an object is known to have had every change.
    pub fn current_for(&self, id: Id) -> Slots {
        self.attached() & self.table.read().slots(|seat| !seat.missed.contains(&id.0))
    }

    pub fn erred(&self) -> Slots {
        Slots(self.erred.load(Relaxed))
    }

    pub fn is_slow(&self, slot: Slot) -> bool {
        self.disk(slot).is_some_and(|disk| disk.queue.stuck_for() > self.patience())
    }

    fn patience(&self) -> Duration {
        PATIENCE.min(self.options.deadline / 4)
    }

    pub fn is_threaded(&self) -> bool {
        self.options.seed.is_none()
    }

    /// The time of day, or in a seeded run a counter.
    pub fn now(&self) -> Time {
        match self.options.seed {
            None => Time::now(),
            Some(_) => Time { seconds: self.ticks.fetch_add(1, Relaxed) as i64, nanos: 0 },
        }
    }

    pub fn random(&self) -> u64 {
        self.random.lock().u64(..)
    }

    pub fn start<T: Send + 'static>(
        &self,
        slot: Slot,
        lane: Lane,
        work: impl FnOnce(&Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let pending = self.disk(slot).map(|disk| {
            let ((sender, receiver), own) = (bounded(1), disk.clone());
            disk.queue.push(lane, move || {
                let result = work(&own).map_err(|error| match lane {
                    // A dead disk must not pass for a few bad blocks, or they would be given up.
                    Lane::Urgent | Lane::ReadAhead if !is_shortage(&error) && own.is_dead() => {
                        Errno::NODEV.into()
                    }
                    _ => error,
                });
                // Whoever waits may want to release the disk as soon as the answer is in.
                drop(own);
                _ = sender.send(result);
            });
            (disk, receiver)
        });
        Ticket { slot, lane, pending }
    }

    /// Waits until the work is done or the member is failed. An error in the write lane fails the
    /// member, because what it holds is then unknown; a shortage never does.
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
            Ok(_) => disk.failed_reads.store(0, Relaxed),
            Err(error) if is_shortage(error) || disk.is_closed() => {}
            Err(error) => {
                disk.meter.io_errors.fetch_add(1, Relaxed);
                let in_a_row = disk.failed_reads.fetch_add(1, Relaxed) + 1;
                let vanished = error.kind() == io::ErrorKind::NotFound
                    || crate::error::has_errno(error, &[Errno::NODEV, Errno::NOTCONN]);
                if ticket.lane == Lane::Write || vanished || in_a_row >= MAX_FAILED_READS {
                    self.fail(disk, &error.to_string());
                }
            }
        }
        Ok(result.map_err(|error| Error::on(ticket.slot, &disk.location().path, error)))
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

    /// Writes to several members. Those that fail are detached, so only a shortage is an error.
    pub fn write_each(
        &self,
        slots: Slots,
        work: impl Fn(&Disk) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let mut results = self.each(slots, Lane::Write, work).into_iter();
        results
            .try_for_each(|(slot, result)| if self.attached().has(slot) { result } else { Ok(()) })
    }

    fn gone(&self, slot: Slot) -> Error {
        let path = self.table().seats.get(&slot).map(|seat| seat.path.clone()).unwrap_or_default();
        Error::on(slot, &path, Errno::NODEV.into())
    }

    /// Fails every member that has passed the deadline with nobody waiting for it.
    pub fn watchdog(&self) {
        self.attached()
            .iter()
            .filter_map(|slot| self.disk(slot))
            .for_each(|disk| _ = self.fail_if_hung(&disk));
    }

    fn fail_if_hung(&self, disk: &Arc<Disk>) -> bool {
        if disk.queue.stuck_for() > self.options.deadline {
            self.fail(disk, &format!("no answer for {:?}", self.options.deadline));
        }
        disk.is_closed()
    }

    fn fail(&self, disk: &Arc<Disk>, why: &str) {
        let (slot, path) = (disk.stamp.slot, &disk.location().path);
        if self.disk(slot).is_some_and(|now| Arc::ptr_eq(&now, disk)) && self.detach(slot) {
            self.erred.fetch_or(Slots::from(slot).0, Relaxed);
            self.watch.lock().back_off(slot, Instant::now());
            self.note(Happening::Failure, Some(slot), format!("{slot} ({path:?}) failed: {why}"));
        }
    }

    /// Lets go of all members for good.
    pub fn release(&self) {
        self.read_only.get_or_init(|| "it is closed".into());
        self.attached().iter().for_each(|slot| _ = self.detach(slot));
    }

    /// Stops all I/O on a member. The table learns of it before the next change is acknowledged.
    pub fn detach(&self, slot: Slot) -> bool {
        let mut place = self.disks[slot.index()].write();
        self.attached.fetch_and(!Slots::from(slot).0, Relaxed);
        let Some(disk) = place.take() else { return false };
        disk.close();
        // Closing a file on a hung disk may hang too, so its own thread does that.
        let own = disk.clone();
        if self.is_threaded() && disk.queue.stuck_for() > self.patience() {
            disk.queue.push(Lane::Urgent, move || {
                std::thread::sleep(WATCH_INTERVAL);
                drop(own);
            });
        }
        true
    }
}
