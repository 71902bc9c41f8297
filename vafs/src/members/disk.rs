//! One member in use: its open directories and subfiles.
//!
//! Its methods make blocking calls, so they run on the member's own threads.

use super::home::{HOME, OBJECTS, SHELF_IDS, STRAYS, number_in, subfile_name};
use super::queue::{self, Queue};
use super::transfer::SlowReads;
use crate::error::found;
use crate::format::record::Stamp;
use crate::format::superblock::Cursor;
use crate::words::Id;
use lru::LruCache;
use member_fs::{Access, Caching, Handle, Location, Store};
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::FxBuildHasher;
use rustix::io::Errno;
use std::ffi::{OsStr, OsString};
use std::io::{ErrorKind, Result};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

/// Counts that outlive a member's comings and goings.
#[derive(Default)]
pub struct Meter {
    pub calls: AtomicU64,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub checksum_errors: AtomicU64,
    pub io_errors: AtomicU64,
}

/// What catch-up has written here and the next checkpoint will make durable. It is lost with the
/// `Disk`, as those writes may be.
#[derive(Default)]
pub struct Mended {
    pub ids: RangeSet<u64>,
    pub partial: Option<Cursor>,
    /// Catch-up has been past every id below this, whether or not it has saved its place since.
    pub passed: u64,
    /// Rises when the member misses a change, which voids the work that is under way.
    pub setbacks: u64,
}

impl Mended {
    pub fn is_any(&self) -> bool {
        !self.ids.is_empty() || self.partial.is_some()
    }

    pub fn take(&mut self) -> (RangeSet<u64>, Option<Cursor>) {
        (std::mem::take(&mut self.ids), self.partial.take())
    }
}

pub struct Disk {
    store: Arc<dyn Store>,
    pub stamp: Stamp,
    pub meter: Arc<Meter>,
    pub home: Handle,
    /// Its lock keeps other processes out, and this one too until a hung call has returned.
    pub log: Handle,
    pub queue: Queue,
    pub mended: Mutex<Mended>,
    /// What was moved to `.vafs/strays` and has not been reported yet.
    pub strays: Mutex<Vec<OsString>>,
    /// The last epoch that it is known to hold.
    pub epoch: AtomicU64,
    pub failed_reads: AtomicU32,
    pub(super) slow_reads: SlowReads,
    closed: AtomicBool,
    /// Also set while that is not known.
    pub(super) has_spent_reserve: AtomicBool,
    shelves: Mutex<LruCache<u64, Handle, FxBuildHasher>>,
    files: Mutex<LruCache<Id, Handle, FxBuildHasher>>,
}

impl Disk {
    pub fn new(
        (store, home, log): (Arc<dyn Store>, Handle, Handle),
        stamp: Stamp,
        meter: Arc<Meter>,
        queue: Queue,
        open_files: usize,
    ) -> Self {
        let room = |count: usize| NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN);
        Self {
            store,
            stamp,
            meter,
            home,
            log,
            queue,
            mended: Mutex::default(),
            strays: Mutex::default(),
            epoch: AtomicU64::new(0),
            failed_reads: AtomicU32::new(0),
            slow_reads: SlowReads::default(),
            closed: AtomicBool::new(false),
            has_spent_reserve: AtomicBool::new(true),
            shelves: Mutex::new(LruCache::with_hasher(room(open_files / 2), FxBuildHasher)),
            files: Mutex::new(LruCache::with_hasher(room(open_files), FxBuildHasher)),
        }
    }

    pub fn location(&self) -> &Location {
        self.store.location()
    }

    /// The store, for one call. Asking shows the watchdog that this thread is getting on.
    pub fn io(&self) -> Result<&dyn Store> {
        if self.is_closed() {
            return Err(Errno::NODEV.into());
        }
        self.meter.calls.fetch_add(1, Relaxed);
        queue::beat();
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
        self.io()?.check()?;
        if self.io()?.stat(&self.log)?.links == 0 { Err(Errno::NOENT.into()) } else { Ok(()) }
    }

    /// Asks the disk itself, since the host's cache goes on answering for a dead one.
    pub fn is_dead(&self) -> bool {
        [0, 8].into_iter().all(|row| self.read(&self.log, row, 1, Caching::Bypass).is_err())
    }

    pub fn sync_all(&self) -> Result<()> {
        let store = self.io()?;
        queue::expect_long_call();
        store.sync_all()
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

    /// The directory of an id's subfile. `Access::Create` makes it if it is missing.
    pub fn shelf(&self, id: Id, access: Access) -> Result<Handle> {
        let number = id.0 / SHELF_IDS;
        if let Some(shelf) = self.shelves.lock().get(&number) {
            return Ok(shelf.clone());
        }
        let open = |dir: &Handle, name: &OsStr| match access {
            Access::Create => self.ensure_dir(dir, name),
            _ => self.io()?.open_dir(dir, name),
        };
        let shelf = open(&open(&self.home, OBJECTS.as_ref())?, number.to_string().as_ref())?;
        self.shelves.lock().put(number, shelf.clone());
        Ok(shelf)
    }

    /// The numbers of the shelves that exist.
    pub fn shelves(&self) -> Result<Vec<u64>> {
        self.numbers_in(self.io()?.open_dir(&self.home, OBJECTS.as_ref()))
    }

    /// The ids that have a subfile on a shelf.
    pub fn ids_on(&self, shelf: u64) -> Result<Vec<u64>> {
        let mut ids =
            self.numbers_in(self.shelf(Id(shelf.saturating_mul(SHELF_IDS)), Access::Read))?;
        ids.retain(|id| id / SHELF_IDS == shelf);
        Ok(ids)
    }

    pub fn numbers_in(&self, dir: Result<Handle>) -> Result<Vec<u64>> {
        let Some(dir) = found(dir)? else { return Ok(Vec::new()) };
        let names = found(self.io()?.list(&dir))?.unwrap_or_default();
        Ok(names.iter().filter_map(|name| number_in(name)).collect())
    }

    /// A subfile, if it is open already.
    pub fn open_subfile(&self, id: Id) -> Option<Handle> {
        self.files.lock().get(&id).cloned()
    }

    /// A subfile for reading: by the inode number from its subfile link if that leads to it,
    /// which spares the search of a directory, and otherwise by name.
    pub fn subfile(&self, id: Id, inode: Option<u64>) -> Result<Handle> {
        if let Some(file) = self.open_subfile(id) {
            return Ok(file);
        }
        let linked = inode.and_then(|inode| {
            let file = self.io().ok()?.open_inode(inode).ok()?;
            let record = self.io().ok()?.record(&file).ok()??;
            (self.stamp.owner(&record) == Some(id)).then_some(file)
        });
        let file = match linked {
            Some(file) => file,
            None => self.io()?.open_file(
                &self.shelf(id, Access::Read)?,
                &subfile_name(id),
                Access::Read,
            )?,
        };
        Ok(self.files.lock().get_or_insert(id, || file).clone())
    }

    /// A subfile for writing, made if it is missing. It is opened by name each time, because a
    /// link, or a handle from earlier, may lead to a file that is no longer the member's.
    pub fn writable_subfile(&self, id: Id) -> Result<Handle> {
        let name = subfile_name(id);
        let open = || self.io()?.open_file(&self.shelf(id, Access::Create)?, &name, Access::Create);
        let file = match open() {
            Err(error) if error.kind() == ErrorKind::IsADirectory => {
                self.set_aside(&self.shelf(id, Access::Create)?, &name)?;
                open()?
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.forget(id);
                self.check().and_then(|()| open())?
            }
            result => result?,
        };
        let _closed_after_unlocking = self.files.lock().push(id, file.clone());
        Ok(file)
    }

    /// Drops what is open for an id, so that the next use finds it by name.
    pub fn forget(&self, id: Id) {
        let _closed_after_unlocking = self.files.lock().pop(&id);
        self.shelves.lock().pop(&(id.0 / SHELF_IDS));
    }

    pub fn remove_subfile(&self, id: Id) -> Result<()> {
        let _closed_after_unlocking = self.files.lock().pop(&id);
        let Some(shelf) = found(self.shelf(id, Access::Read))? else { return Ok(()) };
        found(self.io()?.remove_file(&shelf, &subfile_name(id))).map(drop)
    }
}
