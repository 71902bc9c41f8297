//! The state of one FUSE connection, such as the kernel's features and what the kernel has been told, and the steps
//! that several request handlers share.

use super::convert::{errno, file_attr};
use super::copy_up::CopyUps;
use super::dirsync::Made;
use super::page_cache::OpenMode;
use super::workers::{Class, Workers};
use super::{MountFlags, PageCache};
use crate::error::{Result, require};
use crate::fs::{Effect, Fs, is_in_snapshot};
use crate::types::{Attr, CAPABILITY, Id, Kind, Time};
use fuser::{
    FileHandle, FopenFlags, Generation, INodeNo, ReplyCreate, ReplyDirectoryPlus, ReplyEntry,
};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::OFlags;
use rustix::io::Errno;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// How long the kernel may cache names and attributes. This can be long, because changes pass through the kernel, so
/// what it has cached stays correct.
pub const TTL: Duration = Duration::from_secs(600);
const ENTRIES_A_VISIT: usize = 128;

pub struct Adapter {
    pub(super) fs: Arc<Fs>,
    pub(super) page_cache: Arc<PageCache>,
    /// Whether the kernel supports `mmap` on a file that was opened to bypass its cache.
    pub(super) maps_direct: AtomicBool,
    pub(super) skips_opendir: AtomicBool,
    /// Whether the kernel checks who may change an inode's flags.
    pub(super) checks_chattr: AtomicBool,
    flags: AtomicU32,
    /// For each file whose attributes were corrected: the value of `Fs::corrections` when the kernel was last given the
    /// file's attributes.
    told: Mutex<FxHashMap<Id, u64>>,
    pub(super) copy_ups: CopyUps,
    pub(super) workers: Workers,
    /// The number of direct writes that are waiting for the kernel's cache to be invalidated.
    pub(super) held_writes: AtomicUsize,
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, flags: MountFlags) -> std::io::Result<Self> {
        fs.reserve_ids();
        let adapter = Self {
            fs,
            page_cache: Default::default(),
            maps_direct: Default::default(),
            skips_opendir: Default::default(),
            checks_chattr: Default::default(),
            flags: Default::default(),
            told: Default::default(),
            copy_ups: Default::default(),
            workers: Workers::new()?,
            held_writes: Default::default(),
        };
        adapter.fs.snapshots().attach(adapter.page_cache.clone());
        adapter.set_flags(flags);
        Ok(adapter)
    }

    pub fn flags(&self) -> MountFlags {
        MountFlags::from_bits_retain(self.flags.load(Relaxed))
    }

    /// Applies new mount flags. `dirsync` stays on once it has been set. A remount cannot make it appear in the mount
    /// table, and the next remount takes its options from that table, so the flag would otherwise be lost.
    pub fn set_flags(&self, flags: MountFlags) {
        self.flags.store((flags | self.flags() & MountFlags::DIRSYNC).bits(), Relaxed);
        self.fs.set_atime_rules(flags.atime_rules());
    }

    /// Switches to `fs`, which is the same array, closed and opened again.
    pub fn take_over(&mut self, fs: Arc<Fs>) {
        fs.inherit_holds(&self.fs);
        fs.reserve_ids();
        fs.snapshots().attach(self.page_cache.clone());
        self.fs = fs;
        self.told.get_mut().clear();
        self.set_flags(self.flags());
    }

    /// Runs `work` on this thread if enough listeners are free, and otherwise on the pool for `class`.
    pub fn serve(self: &Arc<Self>, class: Class, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        match self.workers.take_turn(class) {
            Some(_turn) => work(self),
            None => self.hand_on(class, work),
        }
    }

    /// Like `serve`, for a change to the object `id` or to the entries of the directory `id`. See `unless_held_up`.
    pub fn serve_change(
        self: &Arc<Self>,
        class: Class,
        id: Id,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) {
        self.serve(class, move |it| it.unless_held_up(id, work));
    }

    /// Runs a change of `id` on this thread, unless it would have to wait for a rollback or a receive. Such a change
    /// goes to the `HeldUp` pool, so that it does not occupy a thread that changes in other volumes need.
    pub fn unless_held_up(
        self: &Arc<Self>,
        id: Id,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) {
        if self.fs.is_held_up(id) { self.hand_on(Class::HeldUp, work) } else { work(self) }
    }

    pub fn hand_on(self: &Arc<Self>, class: Class, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let own = self.clone();
        self.workers.hand_on(class, move || work(&own));
    }

    /// The inode's generation number, which the kernel puts into NFS file handles.
    fn generation(&self, id: Id) -> Generation {
        Generation(self.fs.generation(id).into())
    }

    /// Returns the attributes to give to the kernel. A file's attributes are read again if they may have been corrected
    /// since `attr` was read.
    pub fn tell(&self, attr: Attr) -> Attr {
        // In a snapshot, hide setuid, setgid and device numbers. An old program may have a security hole that was fixed
        // since, and an old device number may now belong to another device.
        if is_in_snapshot(attr.id) && attr.kind != Kind::Directory {
            return Attr { mode: attr.mode & 0o1777, device: 0, ..attr };
        }
        let corrections = if attr.kind == Kind::File { self.fs.corrections(attr.id) } else { 0 };
        if corrections == 0 {
            return attr;
        }
        self.told.lock().insert(attr.id, corrections);
        self.fs.attr(attr.id).unwrap_or(attr)
    }

    /// Whether an xattr is hidden from the kernel. File capabilities in a snapshot are, for the same reason that `tell`
    /// hides setuid bits there.
    pub fn withholds(&self, id: Id, name: &[u8]) -> bool {
        is_in_snapshot(id) && name == CAPABILITY
    }

    /// Fails unless a file can be opened with these flags.
    pub fn check_open(&self, attr: &Attr, flags: i32) -> Result<()> {
        let corrections = self.fs.corrections(attr.id);
        let is_outdated = corrections != 0 && self.told.lock().get(&attr.id) != Some(&corrections);
        // The kernel may have cached an outdated size, and would append at that offset. Invalidating the attributes and
        // failing with `ESTALE` makes it look the file up again.
        if is_outdated {
            self.page_cache.forget_attributes(attr.id);
        }
        require(!is_outdated, Errno::STALE)?;
        let flags = OFlags::from_bits_retain(flags as u32);
        match flags & OFlags::RWMODE == OFlags::RDONLY {
            true => Ok(()),
            false if is_in_snapshot(attr.id) => Err(Errno::ROFS.into()),
            false => Effect::adds_if(flags.contains(OFlags::APPEND)).check(attr),
        }
    }

    /// Whether the file is immutable or append-only, and the kernel's cache may hold changes that a mapping made to it.
    /// Such changes are refused, so the cached pages cannot be trusted.
    fn may_be_defaced(&self, attr: &Attr) -> bool {
        Effect::Alters.check(attr).is_err() && self.page_cache.may_be_dirty(attr.id)
    }

    pub fn reply_entry(&self, reply: ReplyEntry, result: Result<Attr>) {
        match result {
            Ok(attr) => reply.entry(&TTL, &file_attr(&self.tell(attr)), self.generation(attr.id)),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn reply_created(&self, reply: ReplyCreate, flags: i32, result: Result<Made>) {
        match result {
            Ok(Made(attr)) => {
                let (handle, flags) = self.opened(&attr, flags);
                reply.created(&TTL, &file_attr(&attr), self.generation(attr.id), handle, flags);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Registers a new handle, and chooses how the kernel caches the file. The cache is normally bypassed for a file
    /// that is opened write-only, or that is empty and opened for reading and writing.
    pub fn opened(&self, attr: &Attr, flags: i32) -> (FileHandle, FopenFlags) {
        let flags = OFlags::from_bits_retain(flags as u32);
        let access = flags & OFlags::RWMODE;

        // Bypass the cache only if the kernel can map such a file. A kernel that cannot also fails to drop the cached
        // pages that a direct write overwrites.
        let is_direct = self.maps_direct.load(Relaxed)
            && (access == OFlags::WRONLY || access == OFlags::RDWR && attr.size_bytes == 0);
        let mut mode = OpenMode::empty();
        mode.set(OpenMode::MAPPABLE, access == OFlags::RDWR);
        mode.set(OpenMode::SYNCHRONOUS, flags.intersects(OFlags::SYNC));
        mode.set(OpenMode::WRITES, access != OFlags::RDONLY);
        mode.set(OpenMode::DIRECT, is_direct);
        let (mode, may_keep_pages) = self.page_cache.opened(attr.id, mode);
        let caching = match mode.contains(OpenMode::DIRECT) {
            true => FopenFlags::FOPEN_DIRECT_IO,
            // Only a read that reaches the daemon can update the access time, so drop the cached pages.
            false if self.flags().contains(MountFlags::STRICT_ATIME) => FopenFlags::empty(),
            false if !may_keep_pages || self.may_be_defaced(attr) => FopenFlags::empty(),
            false => FopenFlags::FOPEN_KEEP_CACHE,
        };
        (FileHandle(mode.bits()), caching)
    }

    /// The entries `.` and `..` with their offsets 1 and 2, leaving out those that a listing at `offset` has passed.
    fn dots(&self, dir: Id, offset: u64) -> Result<Vec<(Id, u64, &'static str)>> {
        let parent = if offset < 2 { self.fs.parent(dir)? } else { dir };
        Ok([(dir, 1, "."), (parent, 2, "..")].into_iter().filter(|dot| dot.1 > offset).collect())
    }

    pub fn list_plus(
        &self,
        dir: Id,
        mut offset: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        let bare = |id, kind| file_attr(&Attr::new(id, kind, 0, Time::default()));
        for (id, offset, name) in self.dots(dir, offset)? {
            _ = reply.add(
                INodeNo(id.0),
                offset,
                name,
                &Duration::ZERO,
                &bare(id, Kind::Directory),
                Generation(0),
            );
        }
        let mut is_full = false;
        while !is_full {
            let entries = self.fs.read_dir_plus(dir, offset, ENTRIES_A_VISIT)?;
            let is_last = entries.len() < ENTRIES_A_VISIT;
            for (entry, attr) in entries {
                // An entry whose attributes cannot be read expires at once, so that the kernel looks it up and gets the
                // error then.
                let (ttl, shown) = attr
                    .map_or((Duration::ZERO, bare(entry.id, entry.kind)), |attr| {
                        (TTL, file_attr(&self.tell(attr)))
                    });
                let generation = self.generation(entry.id);
                is_full = is_full
                    || reply.add(shown.ino, entry.offset, &entry.name, &ttl, &shown, generation);
                if is_full {
                    self.fs.forget(entry.id, 1);
                }
                offset = entry.offset;
            }
            is_full |= is_last;
        }
        Ok(())
    }
}
