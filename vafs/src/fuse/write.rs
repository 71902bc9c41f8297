//! The steps of a write, each of which may go on in another thread.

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

/// How many requests that nobody waits for the kernel keeps under way: read-ahead, write-back and
/// asynchronous direct I/O. With few, writes that wait for a commit would keep read-ahead out.
pub const MAX_BACKGROUND: u16 = 1024;
/// An invalidation may wait for read-ahead, so writes that wait for one must leave room for that.
const MAX_HELD_WRITES: usize = MAX_BACKGROUND as usize * 3 / 4;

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

/// How a write stands to the kernel's cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// The kernel keeps its cache right.
    Through,
    /// It went past the cache.
    Direct,
    /// It comes from pages that a mapping has dirtied.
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
        // The kernel would go on showing what a mapping has stored in a protected file.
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

    /// The kernel has put the bytes of a write in its cache, and keeps them though they were refused. It may
    /// hold the last page until it has the reply, so that waits only a moment for them to go.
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

    /// The pieces of one direct append may come in any order, so each may fill what another skipped.
    /// `O_APPEND` on the request proves nothing, since `RWF_NOAPPEND` leaves it there.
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

    /// The kernel takes a short write-back for a whole one, so it is all or an error.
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

    /// Replies once no cached reader can see what was there before.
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
