//! `Disk`: one attached member, with its open handles, its threads and the state that lasts until it is detached.
//!
//! Most methods of `Disk` make blocking calls, so they must run on the member's own threads.

mod catch_up;
mod device;
mod elevator;
mod erase;
mod flaws;
mod meter;
mod queue;
mod remains;
mod reserve;
mod slow_places;
mod subfiles;
mod substitutes;
mod transfer;

pub(crate) use elevator::Position;
pub(crate) use flaws::{Effort, Generation, RowRead, SLOW_ERROR, has_had_all};
pub(crate) use meter::Meter;
pub(crate) use queue::{Lane, Queue};
pub(crate) use reserve::{Obstacle, Stored, make_reserve, reserve_bytes};
pub(crate) use substitutes::Substitutes;
pub(crate) use transfer::{caching_for, lead_blocks};

use super::health::Lag;
use super::home::{HOME, STRAYS, number_in};
use crate::error::found;
use crate::format::record::Stamp;
use crate::types::Slot;
use catch_up::CatchUp;
use member_fs::{Device, Handle, Kind, Location, Space, Store};
use rangemap::RangeSet;
use remains::Remains;
use rustix::io::Errno;
use std::ffi::{OsStr, OsString};
use std::io::{ErrorKind, Result};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use subfiles::Handles;
use threads::{Instant, Mutex};
use transfer::SlowReads;

/// The ids of the objects that were repaired on a member since its last successful sync.
#[derive(Default)]
pub struct UnsyncedRepairs {
    pub(super) recent: RangeSet<u64>,
    /// The objects repaired before the start of a sync that is still under way or has failed.
    pub(super) syncing: RangeSet<u64>,
}

impl UnsyncedRepairs {
    fn begin_sync(&mut self) {
        self.syncing.extend(std::mem::take(&mut self.recent));
    }
}

pub struct Disk {
    store: Arc<dyn Store>,
    pub(super) stamp: Stamp,
    pub(super) meter: Arc<Meter>,
    home: Handle,
    /// The member's log file. Its lock keeps other processes from opening the member. After a detach it keeps this
    /// process out too, until any hung call has returned and dropped the handle.
    log: Handle,
    pub(super) queue: Queue,
    catch_up: CatchUp,
    strays: Mutex<Vec<OsString>>,
    /// The epoch of the last superblock that the member is known to hold, or `u64::MAX` if that is unknown.
    pub(super) epoch: AtomicU64,
    pub(super) substitutes: Substitutes,
    /// What makes the member's device slower or less safe than it could be, if anything.
    warning: Option<String>,
    /// The fingerprint in the device's label. `None` for a directory.
    pub(super) fingerprint: Option<u64>,
    displacing: Mutex<()>,
    /// Held during `sync_all`. A lost write is reported to only one sync, and this makes the next one see the new write epoch.
    syncing: Mutex<()>,
    /// Held while a full member is searched for space.
    recovering: Mutex<()>,
    /// How often such a search may have freed some.
    recovered: AtomicU64,
    /// Held while a stray is moved out of the way of one of vafs's own names.
    clearing_way: Mutex<()>,
    /// The state of the search for subfiles that no directory leads to. Set only in a salvage.
    pub(super) remains: Option<Remains>,
    /// Whether the member was failed because a write passed its deadline.
    pub(super) has_hung: AtomicBool,
    slow_reads_heeded: AtomicU64,
    /// The earliest time for the next round of discards. `None` while a round is queued or running.
    pub(super) discard_at: Mutex<Option<Instant>>,
    slow_reads: SlowReads,
    closed: AtomicBool,
    /// Whether the reserve file has been deleted to free space. Also true while it is not known whether
    /// the file exists.
    has_spent_reserve: AtomicBool,
    handles: Handles,
    pub(super) lag: Lag,
    /// Only subfile links written after this commit hold inode numbers of the filesystem that the member is on now.
    links_since: u64,
    pub(super) unsynced_repairs: Mutex<UnsyncedRepairs>,
    /// The longest file that the member's filesystem allows. 0 until it has been measured.
    max_file_bytes: AtomicU64,
    /// How many bad blocks a device's store has met in its own structures and not yet reported as an event.
    pub(super) bad_blocks: AtomicU64,
    write_epoch: AtomicU64,
}

/// A number that no disk of this process has had as its write epoch.
fn new_write_epoch() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Relaxed) + 1
}

impl Disk {
    pub fn new(
        (store, home, log): (Arc<dyn Store>, Handle, Handle),
        stamp: Stamp,
        meter: Arc<Meter>,
        queue: Queue,
        open_files: usize,
        links_since: u64,
    ) -> Self {
        Self {
            fingerprint: store.device().map(|_| store.filesystem_id()),
            warning: store.device().and_then(Device::warning),
            store,
            stamp,
            meter,
            home,
            log,
            queue,
            catch_up: CatchUp::default(),
            strays: Mutex::default(),
            epoch: AtomicU64::new(0),
            substitutes: Substitutes::default(),
            displacing: Mutex::default(),
            syncing: Mutex::default(),
            recovering: Mutex::default(),
            recovered: AtomicU64::new(0),
            clearing_way: Mutex::default(),
            remains: None,
            has_hung: AtomicBool::new(false),
            slow_reads_heeded: AtomicU64::new(0),
            discard_at: Mutex::new(Some(Instant::now())),
            slow_reads: SlowReads::default(),
            closed: AtomicBool::new(false),
            has_spent_reserve: AtomicBool::new(true),
            handles: Handles::new(open_files),
            lag: Lag::default(),
            links_since,
            unsynced_repairs: Mutex::default(),
            max_file_bytes: AtomicU64::new(0),
            bad_blocks: AtomicU64::new(0),
            write_epoch: new_write_epoch().into(),
        }
    }

    pub(super) fn parts(&self) -> (Arc<dyn Store>, Handle, Handle) {
        (self.store.clone(), self.home.clone(), self.log.clone())
    }

    pub fn slot(&self) -> Slot {
        self.stamp.slot
    }

    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    pub fn meter(&self) -> &Meter {
        &self.meter
    }

    /// The member's `.vafs` directory.
    pub fn home(&self) -> &Handle {
        &self.home
    }

    pub fn log(&self) -> &Handle {
        &self.log
    }

    pub fn catch_up(&self) -> &CatchUp {
        &self.catch_up
    }

    pub fn substitutes(&self) -> &Substitutes {
        &self.substitutes
    }

    pub fn warning(&self) -> Option<&str> {
        self.warning.as_deref()
    }

    /// Whether the owner has been told that this member is far slower than the others.
    pub fn is_reported_slow(&self) -> bool {
        self.lag.is_reported()
    }

    pub fn has_bulk_waiting(&self) -> bool {
        self.queue.has_bulk_waiting()
    }

    pub fn has_spent_reserve(&self) -> bool {
        self.has_spent_reserve.load(Relaxed)
    }

    /// Asks the member's filesystem for its free space. The first call also measures the limit on a file's length.
    pub fn measure_space(&self) -> Result<Space> {
        if self.max_file_bytes.load(Relaxed) == 0 {
            self.measure_file_limit()?;
        }
        self.io()?.space()
    }

    pub fn location(&self) -> &Location {
        self.store.location()
    }

    /// The maximum length of a subfile on this member, or `u64::MAX` if that has not been measured yet.
    pub fn max_file_bytes(&self) -> u64 {
        Some(self.max_file_bytes.load(Relaxed)).filter(|&bytes| bytes > 0).unwrap_or(u64::MAX)
    }

    pub fn measure_file_limit(&self) -> Result<()> {
        self.max_file_bytes.store(self.io()?.max_file_bytes(&self.log), Relaxed);
        Ok(())
    }

    /// Tells the queue if the device's store has finished a slow read since the last check. The store makes such reads
    /// inside other calls, where the queue cannot see them. Returns whether the store is in a read now.
    pub(super) fn heed_reads(&self) -> bool {
        let reading = self.store.device().map(Device::reading).unwrap_or_default();
        if self.slow_reads_heeded.swap(reading.slow_reads, Relaxed) != reading.slow_reads {
            self.queue.note_slow_call();
        }
        reading.is_under_way
    }

    /// Whether the member is stuck on a read, or has only just finished a slow call.
    pub(super) fn has_lately_been_stuck(&self) -> bool {
        self.is_stuck_on_read() || self.queue.has_lately_been_slow()
    }

    /// Whether a read that has reached the device is stuck, or a slow call has only just ended. A call that
    /// is waiting for the lease must not count, or it would prolong the very suspension that it waits for.
    pub(super) fn is_busy_with_slow_sector(&self) -> bool {
        self.is_stuck_in_device_read() || self.queue.has_lately_been_slow()
    }

    pub(super) fn is_stuck_on_read(&self) -> bool {
        self.is_stuck_in_device_read() || self.queue.is_stuck_on_read()
    }

    fn is_stuck_in_device_read(&self) -> bool {
        self.heed_reads() && self.queue.is_stuck()
    }

    pub fn drive(&self) -> u64 {
        self.store.drive()
    }

    /// Returns the store, or `ENODEV` if the disk is closed. Call this anew for each call on the store: it restarts the
    /// thread's timer, which shows the watchdog that the thread is making progress.
    pub fn io(&self) -> Result<&dyn Store> {
        if self.is_closed() {
            return Err(Errno::NODEV.into());
        }
        self.meter.calls.fetch_add(1, Relaxed);
        self.queue.beat();
        Ok(&*self.store)
    }

    /// Makes every later call on the store fail, even in work that has already started.
    pub fn close(&self) {
        self.closed.store(true, Relaxed);
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    /// Fails if the member has been lazily unmounted, moved or emptied. Other calls may not notice that, because open
    /// files go on working.
    pub fn check(&self) -> Result<()> {
        if self.remains.is_some() {
            return Ok(());
        }
        self.io()?.check()?;
        if self.io()?.stat(&self.log)?.links == 0 { Err(Errno::NOENT.into()) } else { Ok(()) }
    }

    pub fn sync_all(&self) -> Result<()> {
        self.queue.beat();
        self.queue.expect_long_call();
        let _syncing = self.syncing.lock();
        let store = self.io()?;
        self.unsynced_repairs.lock().begin_sync();
        self.queue.expect_long_call();
        store.sync_all().inspect_err(|_| self.distrust_writes())?;
        self.unsynced_repairs.lock().syncing.clear();
        self.bad_blocks.fetch_add(store.device().map_or(0, |it| it.take_bad_blocks()), Relaxed);
        Ok(())
    }

    pub fn sync_data(&self, file: &Handle) -> Result<()> {
        self.io()?.sync_data(file).inspect_err(|_| self.distrust_writes())
    }

    /// Changes whenever writes that are not synced may have been lost: when a sync fails, and when the member is attached
    /// again.
    pub fn write_epoch(&self) -> u64 {
        self.write_epoch.load(Relaxed)
    }

    /// Treats every write since the last successful sync as possibly lost. Call this when a sync fails: the filesystem
    /// reports the failure only once, and the member stays in use if the cause was lack of space.
    fn distrust_writes(&self) {
        self.write_epoch.store(new_write_epoch(), Relaxed);
        self.handles.distrust_cache();
        self.catch_up.undo_all();
    }

    /// The paths of the files that were moved to `.vafs/strays` since the last call.
    pub fn take_strays(&self) -> Vec<OsString> {
        std::mem::take(&mut *self.strays.lock())
    }

    /// Opens one of vafs's own directories, and creates it if it is missing. A file with that name is set aside first.
    pub fn ensure_dir(&self, parent: &Handle, name: &OsStr) -> Result<Handle> {
        match self.io()?.open_dir(parent, name) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if error.kind() == ErrorKind::NotADirectory && name != STRAYS => {
                self.clear_way(parent, name, Kind::Directory)?;
            }
            result => return result,
        }
        match self.io()?.make_dir(parent, name) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => self.io()?.open_dir(parent, name),
        }
    }

    /// Sets aside a stray that has the name of one of vafs's own entries of the kind `own`. Another thread may have done so
    /// already, and made the real entry.
    fn clear_way(&self, dir: &Handle, name: &OsStr, own: Kind) -> Result<()> {
        let _one_at_a_time = self.clearing_way.lock();
        match found(self.io()?.stat_at(dir, name))? {
            Some(stat) if stat.kind != own => self.set_aside(dir, name),
            _ => Ok(()),
        }
    }

    /// Moves an entry that is in the way to `.vafs/strays`. It is not deleted, because it may not belong to vafs.
    pub fn set_aside(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        let strays = self.ensure_dir(&self.home, STRAYS.as_ref())?;
        // Each stray gets a numbered directory of its own, so that it can keep its name, however long that is.
        let taken = self.io()?.list(&strays)?.iter().filter_map(|name| number_in(name)).max();
        let number = OsString::from(taken.map_or(1, |n| n.saturating_add(1)).to_string());
        let bin = self.ensure_dir(&strays, &number)?;
        // The new directory must be durable before the rename removes the old name.
        self.io()?.sync(&self.home)?;
        self.io()?.sync(&strays)?;
        self.io()?.rename(dir, name, &bin, name)?;
        let path: std::path::PathBuf =
            [HOME.as_ref(), STRAYS.as_ref(), &*number, name].iter().collect();
        self.strays.lock().push(path.into());
        Ok(())
    }
}
