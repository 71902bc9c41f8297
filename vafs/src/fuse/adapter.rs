//! What the kernel has been told and granted, and the steps that several of its requests share.

use super::PageCache;
use super::convert::{errno, file_attr};
use super::workers::{Class, Workers};
use crate::error::Result;
use crate::fs::Fs;
use crate::types::{Attr, Id, Kind, Time};
use fuser::{
    FileHandle, FopenFlags, Generation, INodeNo, ReplyCreate, ReplyDirectoryPlus, ReplyEntry,
};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::OFlags;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// Every change passes through the kernel, so what it remembers stays true.
pub const TTL: Duration = Duration::from_secs(600);
const ENTRIES_A_VISIT: usize = 128;
/// A handle is these bits and no other state: open for reading and writing, and with `O_SYNC`.
pub const MAPPABLE: u64 = 1;
pub const SYNCHRONOUS: u64 = 2;

pub struct Adapter {
    pub fs: Arc<Fs>,
    pub page_cache: Arc<PageCache>,
    /// The kernel can map a file that was opened past its cache.
    pub maps_direct: AtomicBool,
    pub skips_opendir: AtomicBool,
    /// Mounted with `sync`.
    pub is_synchronous: bool,
    /// The generations other than 0 that the kernel has been told.
    told: Mutex<FxHashMap<Id, u64>>,
    pub workers: Workers,
    /// The direct writes whose replies wait for an invalidation.
    pub held_writes: AtomicUsize,
}

impl Adapter {
    pub fn new(
        fs: Arc<Fs>,
        page_cache: Arc<PageCache>,
        is_synchronous: bool,
    ) -> std::io::Result<Self> {
        let workers = Workers::new()?;
        Ok(Self {
            fs,
            page_cache,
            is_synchronous,
            maps_direct: Default::default(),
            skips_opendir: Default::default(),
            told: Default::default(),
            workers,
            held_writes: Default::default(),
        })
    }

    /// Serves a request here, or on a thread of its class.
    pub fn serve(self: &Arc<Self>, class: Class, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        match self.workers.take_turn(class) {
            Some(_turn) => work(self),
            None => self.hand_on(class, work),
        }
    }

    pub fn hand_on(self: &Arc<Self>, class: Class, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let own = self.clone();
        self.workers.hand_on(class, move || work(&own));
    }

    /// A new generation makes the kernel drop all that it knows of a file.
    fn generation(&self, attr: &Attr) -> Generation {
        let generation = if attr.kind == Kind::File { self.fs.generation(attr.id) } else { 0 };
        if generation != 0 {
            self.told.lock().insert(attr.id, generation);
        }
        Generation(generation)
    }

    /// Whether the kernel knows a file by an older generation.
    pub fn is_outdated(&self, id: Id) -> bool {
        let generation = self.fs.generation(id);
        generation != 0 && self.told.lock().get(&id) != Some(&generation)
    }

    pub fn reply_entry(&self, reply: ReplyEntry, result: Result<Attr>) {
        match result {
            Ok(attr) => reply.entry(&TTL, &file_attr(&attr), self.generation(&attr)),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn reply_created(&self, reply: ReplyCreate, flags: i32, result: Result<Attr>) {
        match result {
            Ok(attr) => {
                let (handle, flags) = self.opened(&attr, flags);
                reply.created(&TTL, &file_attr(&attr), Generation(0), handle, flags);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    /// A file that is only written, or written from the start, goes past the kernel's cache.
    pub fn opened(&self, attr: &Attr, flags: i32) -> (FileHandle, FopenFlags) {
        let flags = OFlags::from_bits_retain(flags as u32);
        let access = flags & OFlags::RWMODE;
        self.page_cache.opened(attr.id, access == OFlags::RDWR);
        // A kernel that cannot map such a file does not drop the pages that it overwrites either.
        let is_direct = self.maps_direct.load(Relaxed)
            && (access == OFlags::WRONLY || access == OFlags::RDWR && attr.size_bytes == 0);
        let caching =
            if is_direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::FOPEN_KEEP_CACHE };
        let mappable = if access == OFlags::RDWR { MAPPABLE } else { 0 };
        let synchronous = if flags.intersects(OFlags::SYNC) { SYNCHRONOUS } else { 0 };
        (FileHandle(mappable | synchronous), caching)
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
                        (TTL, file_attr(&attr))
                    });
                let generation = attr.map_or(Generation(0), |attr| self.generation(&attr));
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
