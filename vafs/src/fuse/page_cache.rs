//! The kernel's cache of file contents, and the handles through which it can go wrong.
//!
//! `write` goes through it to the daemon at once, so only a shared mapping can leave dirty pages
//! there, and only of a file that is open for both reading and writing.
//!
//! A direct write goes past it. The kernel drops those pages before such a write, but not always
//! after it, and a reader may have filled them again in between. If a mapping has dirtied such a
//! page, its write-back carries the bytes from before the write, and those must be left out.
//!
//! A cached read takes its page first and the file's length afterwards. Beside a direct append it would
//! give zeros for the new bytes, so a file never has cached handles and direct writers at once.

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
    /// A handle is these bits and no other state.
    #[derive(Clone, Copy)]
    pub(super) struct OpenMode: u64 {
        /// It is for both reading and writing.
        const MAPPABLE = 1;
        const SYNCHRONOUS = 2;
        const WRITES = 4;
        /// It goes past the cache.
        const DIRECT = 8;
    }
}

/// The kernel's cache of one mount.
#[derive(Default)]
pub struct PageCache {
    notifier: OnceLock<Notifier>,
    open: Mutex<FxHashMap<Id, OpenFile>>,
    /// The closed files whose next `open` has to drop their pages. Its lock comes after that of `open`.
    suspect: Mutex<FxHashSet<Id>>,
    /// Why a write-back failed, until that has been told.
    refusal: Mutex<Option<String>>,
}

/// The bytes of a file's direct writes that the cache may not know of. It is locked throughout
/// a write-back.
type Bypassed = Arc<Mutex<Vec<Range<u64>>>>;

/// Lives from before a direct write until the cache has nothing older.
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
    /// Those for both reading and writing.
    mappable: usize,
    /// Those that go through the cache, and those that write past it.
    cached: usize,
    direct_writers: usize,
    /// Pages have been read into the cache while it was open.
    is_cached: bool,
    bypassed: Bypassed,
    /// What direct writes to an append-only file have skipped.
    skipped: Arc<Mutex<RangeSet<u64>>>,
}

impl OpenFile {
    /// Counts a handle that comes, or with -1 one that goes.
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

    /// Returns the mode of a new handle, and whether the kernel may keep the file's pages. Beside a direct
    /// writer the handle is direct, and beside a cached handle it is cached.
    pub(super) fn opened(&self, id: Id, mut mode: OpenMode) -> (OpenMode, bool) {
        let mut open = self.open.lock();
        let file = open.entry(id).or_default();
        if file.cached + file.direct_writers > 0 {
            mode.set(OpenMode::DIRECT, file.direct_writers > 0);
        }
        file.count(mode, 1);
        (mode, !self.suspect.lock().remove(&id))
    }

    /// Returns whether the file's pages have to be dropped now.
    ///
    /// The kernel copies a write into its cache before it sends it. If the writer is killed in between,
    /// those bytes can stay there, and the daemon is not told. So the pages are suspect once a handle
    /// closes that could write through the cache. If no other handle is open, the next `open` drops them,
    /// because a daemon that is killed while it drops pages itself can hang.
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

    /// Follows a `forget`. A file that the kernel no longer holds has no pages.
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

    /// Called before a read that fills the cache.
    pub(super) fn note_filling(&self, id: Id) {
        self.open.lock().entry(id).and_modify(|file| file.is_cached = true);
    }

    /// Whether the cache may have got bytes from before a direct write that was just made.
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

    /// Calls `write` for each part of a write-back that no direct write has overtaken.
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
        // What a file's flags forbid is no loss.
        if let Some(error) = written.as_ref().err().filter(|error| !error.is(Errno::PERM)) {
            *self.refusal.lock() = Some(error.to_string());
        }
        written
    }

    /// Fails if the array has refused changes from a mapping since this was last asked. The
    /// kernel does not offer them again.
    pub fn check_written(&self) -> Result<()> {
        match self.refusal.lock().take() {
            Some(why) => refuse!("changes that a program made through a mapping were lost: {why}"),
            None => Ok(()),
        }
    }

    /// Drops the pages of a range that is not empty, and has the dirty ones written first. That
    /// takes a thread that serves requests, so none of those may call this.
    pub(super) fn invalidate(&self, id: Id, bytes: Range<u64>) {
        self.notify(id, bytes.start as i64, (bytes.end - bytes.start) as i64);
    }

    pub(super) fn forget_attributes(&self, id: Id) {
        self.notify(id, -1, 0);
    }

    /// Waits for the directory's lock, so no request on that directory may wait for this.
    pub(super) fn forget_name(&self, dir: Id, name: &OsStr) {
        if let Some(notifier) = self.notifier.get() {
            _ = notifier.inval_entry(INodeNo(dir.0), name);
        }
    }

    /// An older kernel forgets names only by a remount, and then only those that are not in use.
    pub(super) fn forget_everything(&self, known: Vec<Id>) {
        if let Some(notifier) = self.notifier.get() {
            _ = notifier.inc_epoch();
        }
        known.into_iter().chain([Id::ROOT]).for_each(|id| self.flush_file(id));
    }

    /// Drops all pages of a file, the dirty ones after they were written.
    pub(super) fn flush_file(&self, id: Id) {
        // A length of 0 reaches to the end.
        self.notify(id, 0, 0);
    }

    fn notify(&self, id: Id, offset: i64, len: i64) {
        if let Some(notifier) = self.notifier.get() {
            _ = notifier.inval_inode(INodeNo(id.0), offset, len);
        }
    }

    /// Has the kernel hand over all dirty pages, and waits until it has.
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
