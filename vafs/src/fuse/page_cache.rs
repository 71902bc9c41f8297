//! Keeps the kernel's cache of file contents consistent, by tracking how each file is open.
//!
//! The cache is write-through: the kernel sends each `write` to the daemon at once. So only a shared mapping can leave
//! dirty pages in the cache, and only for a file that is open for both reading and writing.
//!
//! A *direct* write bypasses the cache. The kernel drops the affected pages before such a write, but not always after
//! it, and a reader may have loaded them again in between. If a mapping then dirties such a page, its write-back
//! carries the bytes from before the direct write. Those bytes must be left out of the write-back.
//!
//! In a cached read, the kernel gets the page first and the file's length afterwards. If a direct append came in
//! between, the read would return zeros for the appended bytes. So a file never has cached handles and direct writers
//! at the same time.

use crate::error::{Result, refuse};
use crate::fs::{KernelCache, Stale};
use crate::types::Id;
use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::io::Errno;
use std::collections::hash_map::Entry;
use std::ffi::OsStr;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

bitflags::bitflags! {
    /// How a file was opened. These bits are the FUSE file handle itself, so no other state is kept for a handle.
    #[derive(Clone, Copy)]
    pub(super) struct OpenMode: u64 {
        /// Open for both reading and writing, so a shared mapping can dirty its pages.
        const MAPPABLE = 1;
        const SYNCHRONOUS = 2;
        const WRITES = 4;
        /// Reads and writes bypass the kernel's cache.
        const DIRECT = 8;
    }
}

/// The kernel's cache of one mount.
#[derive(Default)]
pub struct PageCache {
    notifier: OnceLock<Notifier>,
    open: Mutex<FxHashMap<Id, OpenFile>>,
    /// The closed files whose cached pages may be wrong, so that their next `open` has to drop the pages. To hold both
    /// locks, take the lock of the field `open` first.
    suspect: Mutex<FxHashSet<Id>>,
    /// The error of a failed write-back, kept until `check_written` reports it.
    refusal: Mutex<Option<String>>,
}

/// The byte ranges of a file's direct writes for which the cache may still hold older bytes. The lock is held
/// throughout a write-back.
type Bypassed = Arc<Mutex<Vec<Range<u64>>>>;

/// A guard that keeps a direct write's range in `Bypassed`. It lives from before the write until the cache holds no
/// older bytes of that range.
pub(super) struct DirectWrite {
    bypassed: Bypassed,
    bytes: Range<u64>,
}

impl Drop for DirectWrite {
    fn drop(&mut self) {
        let mut bypassed = self.bypassed.lock();
        if let Some(index) = bypassed.iter().position(|bytes| *bytes == self.bytes) {
            bypassed.swap_remove(index);
        }
    }
}

#[derive(Default)]
struct OpenFile {
    handles: usize,
    /// How many handles are open for both reading and writing.
    mappable: usize,
    /// How many handles go through the cache.
    cached: usize,
    /// How many handles can write and bypass the cache.
    direct_writers: usize,
    /// Whether pages have been read into the cache while the file was open.
    is_cached: bool,
    bypassed: Bypassed,
    /// The gaps that direct writes have left in an append-only file by arriving out of order. Later writes may fill
    /// them.
    skipped: Arc<Mutex<RangeSet<u64>>>,
}

impl OpenFile {
    /// Adds `more` to each counter that applies to a handle of this mode: 1 for an open, or -1 for a close.
    fn count(&mut self, mode: OpenMode, more: isize) {
        for (count, applies) in [
            (&mut self.handles, true),
            (&mut self.mappable, mode.contains(OpenMode::MAPPABLE)),
            (&mut self.cached, !mode.contains(OpenMode::DIRECT)),
            (&mut self.direct_writers, mode.contains(OpenMode::DIRECT | OpenMode::WRITES)),
        ] {
            *count = count.saturating_add_signed(if applies { more } else { 0 });
        }
    }
}

impl PageCache {
    pub(super) fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    /// Registers a new handle. Returns its final mode, and whether the kernel may keep the file's cached pages.
    /// Whatever `mode` asks for, the handle is direct if the file has a direct writer, and cached if the file has a
    /// cached handle.
    pub(super) fn opened(&self, id: Id, mut mode: OpenMode) -> (OpenMode, bool) {
        let mut open = self.open.lock();
        let file = open.entry(id).or_default();
        if file.cached + file.direct_writers > 0 {
            mode.set(OpenMode::DIRECT, file.direct_writers > 0);
        }
        file.count(mode, 1);
        (mode, !self.suspect.lock().remove(&id))
    }

    /// Unregisters a handle. Returns whether the caller has to drop the file's cached pages now.
    ///
    /// The kernel copies a write into its cache before it sends the write. If the writer is killed in between, those
    /// bytes can stay in the cache, and the daemon is not told. So the pages are suspect whenever a handle closes that
    /// could write through the cache. If no other handle is open, dropping them is left to the next `open`, because a
    /// daemon that is killed while it drops pages itself can hang.
    pub(super) fn released(&self, id: Id, mode: OpenMode) -> bool {
        let is_suspect = mode.contains(OpenMode::WRITES) && !mode.contains(OpenMode::DIRECT);
        let mut open = self.open.lock();
        let Entry::Occupied(mut file) = open.entry(id) else { return false };
        file.get_mut().count(mode, -1);
        if file.get().handles > 0 {
            return is_suspect;
        }
        file.remove();
        self.suspect.lock().extend(is_suspect.then_some(id));
        false
    }

    /// Call this after a `forget`. A file that the kernel no longer holds has no cached pages, so it stops being
    /// suspect.
    pub(super) fn note_forget(&self, id: Id, is_held: impl FnOnce() -> bool) {
        let mut suspect = self.suspect.lock();
        if suspect.contains(&id) && !is_held() {
            suspect.remove(&id);
        }
    }

    pub(super) fn is_open(&self, id: Id) -> bool {
        self.open.lock().contains_key(&id)
    }

    pub(super) fn may_be_dirty(&self, id: Id) -> bool {
        self.open.lock().get(&id).is_some_and(|file| file.mappable > 0)
    }

    /// Call this before a read that fills the cache, so that later direct writes know to invalidate it.
    pub(super) fn note_filling(&self, id: Id) {
        self.open.lock().entry(id).and_modify(|file| file.is_cached = true);
    }

    /// Whether the cache may hold bytes from before a direct write that was just made.
    pub(super) fn may_be_stale(&self, id: Id) -> bool {
        self.open.lock().get(&id).is_some_and(|file| file.is_cached)
    }

    fn bypassed(&self, id: Id) -> Bypassed {
        self.open.lock().get(&id).map(|file| file.bypassed.clone()).unwrap_or_default()
    }

    pub(super) fn skipped(&self, id: Id) -> Arc<Mutex<RangeSet<u64>>> {
        self.open.lock().get(&id).map(|file| file.skipped.clone()).unwrap_or_default()
    }

    pub(super) fn begin_direct_write(&self, id: Id, bytes: Range<u64>) -> DirectWrite {
        let bypassed = self.bypassed(id);
        bypassed.lock().push(bytes.clone());
        DirectWrite { bypassed, bytes }
    }

    /// Calls `write` for each part of the write-back range `bytes` that no newer direct write has overwritten.
    pub(super) fn write_back(
        &self,
        id: Id,
        bytes: Range<u64>,
        write: impl FnMut(Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let bypassed = self.bypassed(id);
        let bypassed = bypassed.lock();
        let newer: RangeSet<u64> = bypassed.iter().filter(|it| !it.is_empty()).cloned().collect();
        let written = newer.gaps(&bytes).try_for_each(write);
        // A write-back that the immutable or append-only flag forbids is not reported as lost data.
        if let Some(error) = written.as_ref().err().filter(|error| !error.is(Errno::PERM)) {
            *self.refusal.lock() = Some(error.to_string());
        }
        written
    }

    /// Fails if the array has refused changes made through a mapping since the last call. The kernel does not retry a
    /// write-back, so those changes are lost.
    pub fn check_written(&self) -> Result<()> {
        match self.refusal.lock().take() {
            Some(why) => refuse!("changes that a program made through a mapping were lost: {why}"),
            None => Ok(()),
        }
    }

    /// Makes the kernel write back the dirty pages in a range, and then drop all pages in it. The range must not be
    /// empty. The write-back needs a free thread to serve it, so a thread that serves ordinary requests must not call
    /// this.
    pub(super) fn invalidate(&self, id: Id, bytes: Range<u64>) {
        self.notify(id, bytes.start as i64, (bytes.end - bytes.start) as i64);
    }

    pub(super) fn forget_attributes(&self, id: Id) {
        self.notify(id, -1, 0);
    }

    /// Makes the kernel drop a cached directory entry. The kernel takes the directory's lock for this, so no request on
    /// that directory may wait for this call.
    pub(super) fn forget_name(&self, dir: Id, name: &OsStr) {
        if let Some(notifier) = self.notifier.get() {
            _ = notifier.inval_entry(INodeNo(dir.0), name);
        }
    }

    /// Makes the kernel drop all cached names, and the pages and attributes of the inodes in `known`. An older kernel
    /// cannot drop all names on request. It forgets them only at a remount, and then only the names not in use.
    pub(super) fn forget_everything(&self, known: Vec<Id>) {
        if let Some(notifier) = self.notifier.get() {
            _ = notifier.inc_epoch();
        }
        known.into_iter().chain([Id::ROOT]).for_each(|id| self.flush_file(id));
    }

    /// Makes the kernel write back a file's dirty pages, and then drop all its pages.
    pub(super) fn flush_file(&self, id: Id) {
        // A length of 0 means up to the end of the file.
        self.notify(id, 0, 0);
    }

    fn notify(&self, id: Id, offset: i64, len: i64) {
        if let Some(notifier) = self.notifier.get() {
            _ = notifier.inval_inode(INodeNo(id.0), offset, len);
        }
    }

    /// Makes the kernel write back the dirty pages of all files, and waits until it has done so.
    pub fn flush(&self) {
        let ids: Vec<Id> =
            self.open.lock().iter().filter(|it| it.1.mappable > 0).map(|it| *it.0).collect();
        ids.into_iter().for_each(|id| self.flush_file(id));
    }
}

impl KernelCache for PageCache {
    fn hand_over(&self) {
        self.flush();
    }

    fn is_open(&self, id: Id) -> bool {
        PageCache::is_open(self, id)
    }

    fn expire(&self, id: Id) {
        self.forget_attributes(id);
    }

    fn forget(self: Arc<Self>, stale: Stale, patient: bool) {
        let forget = move || {
            stale.names.iter().for_each(|(dir, name)| self.forget_name(*dir, name));
            stale.objects.into_iter().for_each(|id| self.flush_file(id));
        };
        if patient {
            forget();
        } else if let Err(error) = threads::spawn("invalidator", forget) {
            tracing::warn!("the kernel may show old names for a while: {error}");
        }
    }
}
