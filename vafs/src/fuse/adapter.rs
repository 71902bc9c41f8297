//! What the kernel has been told and granted, and the steps that several of its requests share.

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

/// Every change passes through the kernel, so what it remembers stays true.
pub const TTL: Duration = Duration::from_secs(600);
const ENTRIES_A_VISIT: usize = 128;

pub struct Adapter {
    pub(super) fs: Arc<Fs>,
    pub(super) page_cache: Arc<PageCache>,
    /// The kernel can map a file that was opened past its cache.
    pub(super) maps_direct: AtomicBool,
    pub(super) skips_opendir: AtomicBool,
    /// The kernel checks who may change an inode's flags.
    pub(super) checks_chattr: AtomicBool,
    flags: AtomicU32,
    /// For files whose attributes were corrected: how many of the corrections the kernel has heard.
    told: Mutex<FxHashMap<Id, u64>>,
    pub(super) copy_ups: CopyUps,
    pub(super) workers: Workers,
    /// The direct writes whose replies wait for an invalidation.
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

    /// A remount cannot show `dirsync` in the list of mounts, from which the next one takes its
    /// options. So that stays on once it is.
    pub fn set_flags(&self, flags: MountFlags) {
        self.flags.store((flags | self.flags() & MountFlags::DIRSYNC).bits(), Relaxed);
        self.fs.set_atime_rules(flags.atime_rules());
    }

    /// Goes on with the same array, opened anew.
    pub fn take_over(&mut self, fs: Arc<Fs>) {
        fs.inherit_holds(&self.fs);
        fs.reserve_ids();
        fs.snapshots().attach(self.page_cache.clone());
        self.fs = fs;
        self.told.get_mut().clear();
        self.set_flags(self.flags());
    }

    /// Serves a request here, or on a thread of its class.
    pub fn serve(self: &Arc<Self>, class: Class, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        match self.workers.take_turn(class) {
            Some(_turn) => work(self),
            None => self.hand_on(class, work),
        }
    }

    /// The same for a change of an object, or in a directory.
    pub fn serve_change(
        self: &Arc<Self>,
        class: Class,
        id: Id,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) {
        self.serve(class, move |it| it.unless_held_up(id, work));
    }

    /// Makes a change here, unless it has to wait for a patch, and would keep out those of other volumes.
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

    /// Part of each file handle.
    fn generation(&self, id: Id) -> Generation {
        Generation(self.fs.generation(id).into())
    }

    /// The attributes to give the kernel, which are read again if they may have been corrected.
    pub fn tell(&self, attr: Attr) -> Attr {
        // An old program may have a flaw that was mended since, and an old device may be another by now.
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

    /// Whether an xattr is kept from the kernel, as the mode bits are in `tell`.
    pub fn withholds(&self, id: Id, name: &[u8]) -> bool {
        is_in_snapshot(id) && name == CAPABILITY
    }

    /// Fails unless a file can be opened with these flags.
    pub fn check_open(&self, attr: &Attr, flags: i32) -> Result<()> {
        let corrections = self.fs.corrections(attr.id);
        let is_outdated = corrections != 0 && self.told.lock().get(&attr.id) != Some(&corrections);
        // The kernel may hold an old size, and would append there. This makes it look again.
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

    /// Whether the kernel's cache may hold what a mapping has stored in a protected file.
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

    /// A file that is only written, or written from the start, goes past the kernel's cache.
    pub fn opened(&self, attr: &Attr, flags: i32) -> (FileHandle, FopenFlags) {
        let flags = OFlags::from_bits_retain(flags as u32);
        let access = flags & OFlags::RWMODE;

        // A kernel that cannot map such a file does not drop the pages that it overwrites either.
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
            // Only a read that gets here can move the access time.
            false if self.flags().contains(MountFlags::STRICT_ATIME) => FopenFlags::empty(),
            false if !may_keep_pages || self.may_be_defaced(attr) => FopenFlags::empty(),
            false => FopenFlags::FOPEN_KEEP_CACHE,
        };
        (FileHandle(mode.bits()), caching)
    }

    /// `.` and `..`, if the listing has not got past them.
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
                // Without attributes the entry expires at once, and its lookup tells what is wrong.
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
