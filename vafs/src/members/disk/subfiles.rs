//! Opens, lists and removes the subfiles and shelves of one member. This code runs on the member's own threads.

use super::Disk;
use crate::error::{found, has_errno, unless_refused};
use crate::format::record::Hint;
use crate::members::home::{OBJECTS, SHELF_IDS, number_in, subfile_name};
use crate::types::ObjectId;
use lru::LruCache;
use member_fs::{Access, Handle, Kind};
use rangemap::RangeSet;
use rustc_hash::FxBuildHasher;
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io::{ErrorKind, Result};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use threads::Mutex;

/// Freeing more than this in one call could outlast the deadline.
const MAX_FREED_BYTES: u64 = 1 << 30;
const MAX_LISTED: usize = 8192;
const MAX_NAMED: usize = 16;
const MAX_WRITTEN_RANGES: usize = 4096;

/// The cached handles of a member's open shelves and subfiles.
pub struct Handles {
    shelves: Mutex<LruCache<u64, Handle, FxBuildHasher>>,
    files: Mutex<LruCache<ObjectId, Handle, FxBuildHasher>>,
    /// Counts the removals of shelves. If it rises while a shelf is being opened, that shelf may be
    /// gone and is not cached.
    shelves_removed: AtomicU64,
    removing_shelf: Mutex<()>,
    /// The subfiles whose pages in the host's cache were dropped before writing, with no failed sync since. So their
    /// cached pages cannot be left over from a failed write-back.
    written: Mutex<RangeSet<u64>>,
    /// The last few subfiles whose names were synced.
    named: Mutex<LruCache<ObjectId, (), FxBuildHasher>>,
}

impl Handles {
    pub fn new(open_files: usize) -> Self {
        let room = |count: usize| NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN);
        Self {
            shelves: Mutex::new(LruCache::with_hasher(room(open_files / 2), FxBuildHasher)),
            files: Mutex::new(LruCache::with_hasher(room(open_files), FxBuildHasher)),
            shelves_removed: AtomicU64::new(0),
            removing_shelf: Mutex::default(),
            written: Mutex::default(),
            named: Mutex::new(LruCache::with_hasher(room(MAX_NAMED), FxBuildHasher)),
        }
    }

    /// Forgets which subfiles have trustworthy cached pages and durable names. Call this after a sync has failed.
    pub fn distrust_cache(&self) {
        self.written.lock().clear();
        self.named.lock().clear();
    }

    fn is_first_write(&self, ObjectId(id): ObjectId) -> bool {
        let mut written = self.written.lock();
        if written.contains(&id) {
            return false;
        }
        if written.len() >= MAX_WRITTEN_RANGES {
            written.clear();
        }
        written.insert(id..id + 1);
        true
    }
}

impl Disk {
    /// The directory that holds the subfile of `id`: its shelf, or `.vafs/substitutes` if the object is displaced.
    /// `Access::Create` creates a missing shelf.
    pub fn shelf(&self, id: ObjectId, access: Access) -> Result<Handle> {
        if self.substitutes.has(id) { self.substitutes_dir() } else { self.own_shelf(id, access) }
    }

    /// Like `shelf`, but returns the ordinary shelf even if the object is displaced.
    pub(in crate::members) fn own_shelf(&self, id: ObjectId, access: Access) -> Result<Handle> {
        if self.is_homeless() {
            return Err(Errno::IO.into());
        }
        let number = id.0 / SHELF_IDS;
        if let Some(shelf) = self.handles.shelves.lock().get(&number) {
            return Ok(shelf.clone());
        }
        let open = |dir: &Handle, name: &OsStr| match access {
            Access::Create => self.ensure_dir(dir, name),
            _ => self.io()?.open_dir(dir, name),
        };
        let removed = self.handles.shelves_removed.load(Relaxed);
        let shelf = open(&open(&self.home, OBJECTS.as_ref())?, number.to_string().as_ref())?;
        let mut shelves = self.handles.shelves.lock();
        if self.handles.shelves_removed.load(Relaxed) == removed {
            shelves.put(number, shelf.clone());
        }
        Ok(shelf)
    }

    /// Removes a shelf if it is empty. If a commit is just creating a subfile there, `writable_subfile` makes the shelf again.
    pub fn remove_shelf(&self, number: u64) -> Result<()> {
        self.unless_unreadable(|| self.try_to_remove_shelf(number)).map(drop)
    }

    fn try_to_remove_shelf(&self, number: u64) -> Result<()> {
        let Some(objects) = found(self.io()?.open_dir(&self.home, OBJECTS.as_ref()))? else {
            return Ok(());
        };
        let _removing = self.handles.removing_shelf.lock();
        match self.io()?.remove_dir(&objects, number.to_string().as_ref()) {
            Err(error) if has_errno(&error, &[Errno::NOTEMPTY, Errno::EXIST]) => return Ok(()),
            result => unless_refused(found(result))?,
        };
        self.handles.shelves_removed.fetch_add(1, Relaxed);
        let _closed_after_unlocking = self.handles.shelves.lock().pop(&number);
        Ok(())
    }

    /// The numbers of the shelves that exist.
    pub fn shelves(&self) -> Result<Vec<u64>> {
        if self.is_homeless() {
            return Err(Errno::IO.into());
        }
        let mut numbers = self.numbers_in(self.io()?.open_dir(&self.home, OBJECTS.as_ref()))?;
        numbers.extend(self.substitutes.ids().iter().map(|id| id.0 / SHELF_IDS));
        Ok(numbers)
    }

    /// The ids that have a subfile on a shelf.
    pub fn ids_on(&self, shelf: u64) -> Result<Vec<u64>> {
        let mut ids = self
            .numbers_in(self.own_shelf(ObjectId(shelf.saturating_mul(SHELF_IDS)), Access::Read))?;
        if !self.substitutes.is_empty() {
            ids.retain(|&id| !self.substitutes.has(ObjectId(id)));
            let names = BTreeSet::from_iter(self.numbers_in(self.substitutes_dir())?);
            let is_there =
                |id: &ObjectId| self.substitutes.is_unfilled(*id) || names.contains(&id.0);
            ids.extend(self.substitutes.ids().into_iter().filter(is_there).map(|id| id.0));
        }
        ids.retain(|id| id / SHELF_IDS == shelf);
        Ok(ids)
    }

    /// Lists every name in a directory. Uses several short calls, so that none of them passes the deadline.
    pub fn list(&self, dir: &Handle) -> Result<Vec<OsString>> {
        let mut names = Vec::new();
        let mut position = Some(0);
        while let Some(from) = position {
            let (some, rest) = self.io()?.list_some(dir, from, MAX_LISTED)?;
            names.extend(some);
            position = rest;
        }
        Ok(names)
    }

    pub fn numbers_in(&self, dir: Result<Handle>) -> Result<Vec<u64>> {
        let Some(dir) = found(dir)? else { return Ok(Vec::new()) };
        let names = found(self.list(&dir))?.unwrap_or_default();
        Ok(names.iter().filter_map(|name| number_in(name)).collect())
    }

    /// The cached handle of a subfile, if there is one. Makes no call on the disk.
    pub fn open_subfile(&self, id: ObjectId) -> Option<Handle> {
        self.handles.files.lock().get(&id).cloned()
    }

    /// Opens a subfile for reading. Tries the inode number in `hint` first, which saves a directory lookup, and opens
    /// by name if that does not lead to the right subfile. An inode number from before the member was copied is never
    /// tried, because merely asking for it can make ext4 mark itself as corrupt.
    pub fn subfile(&self, id: ObjectId, hint: Option<Hint>) -> Result<Handle> {
        if let Some(file) = self.open_subfile(id) {
            return Ok(file);
        }
        let hint = hint.filter(|hint| hint.commit > self.links_since && !self.substitutes.has(id));
        let linked = hint.and_then(|hint| {
            let file = self.io().ok()?.open_inode(hint.inode).ok()?;
            let record = self.io().ok()?.record(&file).ok()??;
            (self.stamp.owner(&record) == Some(id)).then_some(file)
        });
        let by_name = || {
            self.io()?.open_file(&self.shelf(id, Access::Read)?, &subfile_name(id), Access::Read)
        };
        let file = match linked.map_or_else(by_name, Ok) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                self.search_remains(id)?.ok_or(error)?
            }
            file => file?,
        };
        Ok(self.handles.files.lock().get_or_insert(id, || file).clone())
    }

    /// Opens a subfile for writing, and creates it if it is missing. It is opened by name each time, because a subfile
    /// link or a cached handle may lead to a file that is no longer part of the member.
    pub fn writable_subfile(&self, id: ObjectId) -> Result<Handle> {
        let name = subfile_name(id);
        let open = || self.io()?.open_file(&self.shelf(id, Access::Create)?, &name, Access::Create);
        let file = match open() {
            Err(error) if error.kind() == ErrorKind::IsADirectory => {
                self.clear_way(&self.shelf(id, Access::Create)?, &name, Kind::File)?;
                open()?
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                // The shelf has been removed, so wait until its handle has left the cache for good.
                drop(self.handles.removing_shelf.lock());
                self.forget(id);
                self.check().and_then(|()| open())?
            }
            result => result?,
        };
        if self.handles.is_first_write(id) {
            self.io()?.drop_cache(&file);
        }
        let _closed_after_unlocking = self.handles.files.lock().push(id, file.clone());
        Ok(file)
    }

    /// Makes the directory entries of a subfile and its shelf durable. Each sync flushes the disk, so recently synced
    /// subfiles are skipped and a long stream pays only once. A subfile that `was_empty` is never skipped, because it
    /// may have been created again since.
    pub fn sync_name(&self, id: ObjectId, was_empty: bool) -> Result<()> {
        let was_named = self.handles.named.lock().pop(&id).is_some();
        if self.substitutes.has(id) {
            self.io()?.sync(&self.substitutes_dir()?)?;
        } else if was_empty || !was_named {
            let objects = self.io()?.open_dir(&self.home, OBJECTS.as_ref())?;
            for dir in [&self.shelf(id, Access::Read)?, &objects, &self.home] {
                self.io()?.sync(dir)?;
            }
        }
        self.handles.named.lock().put(id, ());
        Ok(())
    }

    /// Runs `write` on a subfile directly, bypassing the log. If the member is detached before the write is synced,
    /// catch-up checks the object again. Returns `None` if the member's filesystem refuses the write.
    pub fn repair<T>(
        &self,
        id: ObjectId,
        write: impl Fn(&Handle) -> Result<T>,
    ) -> Result<Option<T>> {
        self.unsynced_repairs.lock().recent.insert(id.0..id.0 + 1);
        self.handles.named.lock().pop(&id);
        let written = self.or_displace(id, || {
            self.check_room_to_fill(id).and_then(|()| write(&self.writable_subfile(id)?))
        });
        // Record the repair again, because a sync that began during the write may not have covered it.
        self.handles.named.lock().pop(&id);
        self.unsynced_repairs.lock().recent.insert(id.0..id.0 + 1);
        unless_refused(written)
    }

    /// Truncates a subfile from `from_bytes` to `to_bytes`, in steps that are short enough not to pass the deadline.
    pub fn shrink(&self, file: &Handle, from_bytes: u64, to_bytes: u64) -> Result<()> {
        let steps = (to_bytes..from_bytes).step_by(MAX_FREED_BYTES as usize).collect::<Vec<_>>();
        steps.into_iter().rev().try_for_each(|len_bytes| self.io()?.set_len(file, len_bytes))
    }

    /// Punches a hole in a subfile, in steps that are short enough not to pass the deadline.
    pub fn punch(&self, file: &Handle, bytes: Range<u64>) -> Result<()> {
        for start in bytes.clone().step_by(MAX_FREED_BYTES as usize) {
            self.io()?.punch(file, start, MAX_FREED_BYTES.min(bytes.end - start))?;
        }
        Ok(())
    }

    /// Drops the cached handle of a subfile, so that the next use opens it again.
    pub fn close_subfile(&self, id: ObjectId) {
        let _closed_after_unlocking = self.handles.files.lock().pop(&id);
    }

    /// Drops the cached handles of both a subfile and its shelf.
    pub fn forget(&self, id: ObjectId) {
        self.close_subfile(id);
        self.handles.shelves.lock().pop(&(id.0 / SHELF_IDS));
    }

    pub fn forget_all(&self) {
        self.handles.files.lock().clear();
        self.handles.shelves.lock().clear();
    }

    /// Removes an object's subfile. If the member's filesystem refuses, the subfile stays, which does no harm.
    pub fn remove_subfile(&self, id: ObjectId) -> Result<()> {
        // If a bad sector hides the subfile, displace the object. The marker then keeps the original from bringing the
        // object back if it becomes readable again.
        unless_refused(self.or_displace(id, || self.try_to_remove_subfile(id)))?;
        self.note_filled(id)
    }

    fn try_to_remove_subfile(&self, id: ObjectId) -> Result<()> {
        let _closed_after_unlocking = self.handles.files.lock().pop(&id);
        let Some(shelf) = found(self.shelf(id, Access::Read))? else { return Ok(()) };
        let name = subfile_name(id);
        let remove = || {
            let stat = self.io()?.stat_at(&shelf, &name)?;
            if stat.kind == Kind::File && stat.len_bytes > MAX_FREED_BYTES {
                let file = self.io()?.open_file(&shelf, &name, Access::Write)?;
                self.shrink(&file, stat.len_bytes, MAX_FREED_BYTES)?;
            }
            self.io()?.remove_file(&shelf, &name)
        };
        unless_refused(found(remove())).map(drop)
    }
}
