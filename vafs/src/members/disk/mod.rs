//! One member in use, and what is known of it while it stays so.
//!
//! Its methods make blocking calls, so they run on the member's own threads.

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
use crate::format::record::Stamp;
use crate::types::Slot;
use catch_up::CatchUp;
use member_fs::{Device, Handle, Location, Space, Store};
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

/// The objects that were repaired on a member since its last sync.
#[derive(Default)]
pub struct UnsyncedRepairs {
    pub(super) recent: RangeSet<u64>,
    /// Those from before the sync that is under way, or that failed.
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
    /// Its lock keeps other processes out, and this one too until a hung call has returned.
    log: Handle,
    pub(super) queue: Queue,
    catch_up: CatchUp,
    strays: Mutex<Vec<OsString>>,
    /// The last epoch that it is known to hold.
    pub(super) epoch: AtomicU64,
    pub(super) substitutes: Substitutes,
    /// What is amiss with its device.
    warning: Option<String>,
    /// Of its device's label.
    pub(super) fingerprint: Option<u64>,
    displacing: Mutex<()>,
    /// Only in a salvage.
    pub(super) remains: Option<Remains>,
    pub(super) has_hung: AtomicBool,
    slow_reads_heeded: AtomicU64,
    /// When it may discard again, unless it is doing so.
    pub(super) discard_at: Mutex<Option<Instant>>,
    slow_reads: SlowReads,
    closed: AtomicBool,
    /// Also set while that is not known.
    has_spent_reserve: AtomicBool,
    handles: Handles,
    pub(super) lag: Lag,
    /// Only links that were written after this commit hold inode numbers of this filesystem.
    links_since: u64,
    pub(super) unsynced_repairs: Mutex<UnsyncedRepairs>,
    /// 0 until its space has been measured.
    max_file_bytes: AtomicU64,
    /// Of a device: those of its own that it has met, and that have not been reported.
    pub(super) bad_blocks: AtomicU64,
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

    /// Asks the member's filesystem for its free space, and the first time for its limit on a file's length.
    pub fn measure_space(&self) -> Result<Space> {
        if self.max_file_bytes.load(Relaxed) == 0 {
            self.measure_file_limit()?;
        }
        self.io()?.space()
    }

    pub fn location(&self) -> &Location {
        self.store.location()
    }

    /// How long a subfile can be here.
    pub fn max_file_bytes(&self) -> u64 {
        Some(self.max_file_bytes.load(Relaxed)).filter(|&bytes| bytes > 0).unwrap_or(u64::MAX)
    }

    pub fn measure_file_limit(&self) -> Result<()> {
        self.max_file_bytes.store(self.io()?.max_file_bytes(&self.log), Relaxed);
        Ok(())
    }

    /// Tells the queue of the slow reads that a device's store has made within other calls. Returns
    /// whether one is under way.
    pub(super) fn heed_reads(&self) -> bool {
        let reading = self.store.device().map(Device::reading).unwrap_or_default();
        if self.slow_reads_heeded.swap(reading.slow_reads, Relaxed) != reading.slow_reads {
            self.queue.note_slow_call();
        }
        reading.is_under_way
    }

    /// Whether a read holds it up, or a slow call has only just ended.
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

    /// The store, for one call. Asking shows the watchdog that this thread is getting on.
    pub fn io(&self) -> Result<&dyn Store> {
        if self.is_closed() {
            return Err(Errno::NODEV.into());
        }
        self.meter.calls.fetch_add(1, Relaxed);
        self.queue.beat();
        Ok(&*self.store)
    }

    /// Makes every later call fail, also in work that is under way.
    pub fn close(&self) {
        self.closed.store(true, Relaxed);
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    /// Open files go on working when a member is unmounted lazily, moved or emptied.
    pub fn check(&self) -> Result<()> {
        if self.remains.is_some() {
            return Ok(());
        }
        self.io()?.check()?;
        if self.io()?.stat(&self.log)?.links == 0 { Err(Errno::NOENT.into()) } else { Ok(()) }
    }

    pub fn sync_all(&self) -> Result<()> {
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

    /// A sync that fails for lack of space leaves the member in use. It tells of that only once,
    /// though any write since the last may be lost.
    fn distrust_writes(&self) {
        self.handles.distrust_cache();
        self.catch_up.undo_all();
    }

    /// What was moved to `.vafs/strays` since this was last asked.
    pub fn take_strays(&self) -> Vec<OsString> {
        std::mem::take(&mut *self.strays.lock())
    }

    /// Opens a directory of ours, and makes it first if need be.
    pub fn ensure_dir(&self, parent: &Handle, name: &OsStr) -> Result<Handle> {
        match self.io()?.open_dir(parent, name) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if error.kind() == ErrorKind::NotADirectory && name != STRAYS => {
                self.set_aside(parent, name)?;
            }
            result => return result,
        }
        match self.io()?.make_dir(parent, name) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => self.io()?.open_dir(parent, name),
        }
    }

    /// Moves something that is in the way, and not provably ours, to `.vafs/strays`.
    pub fn set_aside(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        let strays = self.ensure_dir(&self.home, STRAYS.as_ref())?;
        // A numbered directory for each keeps the name as it was, however long.
        let taken = self.io()?.list(&strays)?.iter().filter_map(|name| number_in(name)).max();
        let number = OsString::from(taken.map_or(1, |n| n.saturating_add(1)).to_string());
        let bin = self.ensure_dir(&strays, &number)?;
        // The new place must be durable before the old name can go.
        self.io()?.sync(&self.home)?;
        self.io()?.sync(&strays)?;
        self.io()?.rename(dir, name, &bin, name)?;
        let path: std::path::PathBuf =
            [HOME.as_ref(), STRAYS.as_ref(), &*number, name].iter().collect();
        self.strays.lock().push(path.into());
        Ok(())
    }
}
