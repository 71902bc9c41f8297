//! Serves a write in steps: store the data, commit if the write is synchronous, invalidate the kernel's cache if
//! needed, and reply. Each step may continue on a different thread.

use super::MountFlags;
use super::adapter::Adapter;
use super::caller::Caller;
use super::convert::errno;
use super::page_cache::{DirectWrite, OpenMode};
use super::workers::Class;
use crate::error::Result;
use crate::fs::Effect;
use crate::types::{Id, InodeFlags};
use fuser::ReplyWrite;
use rustix::io::Errno;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How many background requests the kernel may have in flight: read-ahead, write-back and asynchronous direct I/O. With
/// a low limit, writes that wait for a commit would use it all up and block read-ahead.
pub const MAX_BACKGROUND: u16 = 1024;
/// How many direct writes may delay their reply until an invalidation is done. An invalidation may itself wait for
/// read-ahead, so these writes must leave part of `MAX_BACKGROUND` free for read-ahead.
const MAX_HELD_WRITES: usize = MAX_BACKGROUND as usize * 3 / 4;

/// How long `take_back` waits for the invalidation before it replies.
const TAKING_BACK: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub struct Write {
    pub caller: Caller,
    pub id: Id,
    pub offset_bytes: u64,
    pub kills_suid: Option<bool>,
    pub is_synchronous: bool,
    pub route: Route,
}

/// How a write relates to the kernel's cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// The write went through the cache, so the kernel keeps the cache up to date itself.
    Through,
    /// The write bypassed the cache.
    Direct,
    /// The kernel is writing back pages that a mapping has dirtied.
    WriteBack,
}

impl Adapter {
    pub fn write(self: &Arc<Self>, write: Write, data: &[u8], reply: ReplyWrite) {
        let id = write.id;
        let start = write.offset_bytes;
        let bytes = start..start.saturating_add(data.len() as u64);
        let direct = (write.route == Route::Direct)
            .then(|| self.page_cache.begin_direct_write(id, bytes.clone()));
        let dropped = self.drop_privileges(write.caller, id, write.kills_suid);
        let written = dropped.and_then(|()| match write.route {
            Route::WriteBack => self.write_back(id, bytes.clone(), data).map(|()| data.len()),
            Route::Direct => self.write_direct(id, bytes.clone(), data),
            Route::Through => self.fs.write(id, start, data),
        });
        // The file is immutable or append-only, so the mapping's changes were refused. Drop those pages, or the kernel
        // would go on showing the changes.
        if write.route == Route::WriteBack && written.as_ref().is_err_and(|it| it.is(Errno::PERM)) {
            self.hand_on(Class::Invalidate, move |it| it.page_cache.invalidate(id, bytes));
        }
        if write.route == Route::Through && !written.as_ref().is_ok_and(|&len| len == data.len()) {
            return self.take_back(
                write,
                start..start.saturating_add(data.len() as u64),
                written,
                reply,
            );
        }
        self.finish_write(write, written, direct, reply);
    }

    /// Finishes a cached write that failed or was short. The kernel has already put the bytes in its cache and would
    /// keep them, so their pages are invalidated. The kernel may keep the last page locked until it has the reply, so
    /// the reply waits at most `TAKING_BACK` for the invalidation.
    fn take_back(
        self: &Arc<Self>,
        write: Write,
        bytes: Range<u64>,
        written: Result<usize>,
        reply: ReplyWrite,
    ) {
        self.hand_on(Class::Invalidate, move |it| {
            let page_cache = it.page_cache.clone();
            _ = threads::within(TAKING_BACK, move || page_cache.invalidate(write.id, bytes));
            it.finish_write(write, written, None, reply);
        });
    }

    /// Stores a direct write. The kernel splits a long direct append into pieces that may arrive in any order. So in an
    /// append-only file, a write below the end is allowed if it only fills a gap that an earlier piece skipped. The
    /// request's `O_APPEND` flag does not prove that it appends, because `RWF_NOAPPEND` leaves that flag set.
    fn write_direct(&self, id: Id, bytes: Range<u64>, data: &[u8]) -> Result<usize> {
        let start = bytes.start;
        if data.is_empty() || !self.fs.attr(id)?.flags.contains(InodeFlags::APPEND) {
            return self.fs.write(id, start, data);
        }
        let skipped = self.page_cache.skipped(id);
        let mut skipped = skipped.lock();
        let size_bytes = self.fs.attr(id)?.size_bytes;
        let within = Effect::adds_if(skipped.gaps(&bytes).next().is_none());
        let len = self.fs.write_as(id, start, data, within)?;
        skipped.extend(Some(size_bytes..start).filter(|gap| !gap.is_empty()));
        skipped.remove(bytes);
        Ok(len)
    }

    /// Stores the whole of a write-back, or fails. The kernel would treat a short count as complete success.
    fn write_back(&self, id: Id, bytes: Range<u64>, data: &[u8]) -> Result<()> {
        let start = bytes.start;
        self.page_cache.write_back(id, bytes, |mut part| {
            while !part.is_empty() {
                let rest = &data[(part.start - start) as usize..(part.end - start) as usize];
                part.start += self.fs.write(id, part.start, rest)? as u64;
            }
            Ok(())
        })
    }

    pub fn finish_write(
        self: &Arc<Self>,
        write: Write,
        written: Result<usize>,
        direct: Option<DirectWrite>,
        reply: ReplyWrite,
    ) {
        match written {
            Ok(len) if write.is_synchronous || self.flags().contains(MountFlags::SYNC) => {
                self.serve(Class::Sync, move |it| match it.fs.commit_for(write.id) {
                    Ok(()) => it.acknowledge(write, len, direct, reply),
                    Err(error) => reply.error(errno(error)),
                });
            }
            Ok(len) => self.acknowledge(write, len, direct, reply),
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Replies to a successful write once no reader can still see the old bytes in the kernel's cache. If
    /// `MAX_HELD_WRITES` replies are already waiting, it replies first and invalidates the cache afterwards.
    fn acknowledge(
        self: &Arc<Self>,
        write: Write,
        len: usize,
        direct: Option<DirectWrite>,
        reply: ReplyWrite,
    ) {
        if direct.is_none() || len == 0 || !self.page_cache.may_be_stale(write.id) {
            drop(direct);
            return reply.written(len as u32);
        }
        let mut held = Some(reply);
        if self.held_writes.fetch_add(1, Relaxed) >= MAX_HELD_WRITES
            && let Some(reply) = held.take()
        {
            reply.written(len as u32);
        }
        self.hand_on(Class::Invalidate, move |it| {
            it.page_cache.invalidate(write.id, write.offset_bytes..write.offset_bytes + len as u64);
            drop(direct);
            it.held_writes.fetch_sub(1, Relaxed);
            if let Some(reply) = held {
                reply.written(len as u32);
            }
        });
    }

    pub(super) fn released(self: &Arc<Self>, id: Id, mode: OpenMode) {
        if self.page_cache.released(id, mode) {
            self.hand_on(Class::Invalidate, move |it| it.page_cache.flush_file(id));
        }
    }
}
