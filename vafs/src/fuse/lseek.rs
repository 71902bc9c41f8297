//! `SEEK_DATA` and `SEEK_HOLE`, for which pages that a mapping has dirtied count as data.

use super::adapter::Adapter;
use super::convert::errno;
use super::workers::Class;
use crate::error::Result;
use crate::types::{Id, Seek};
use fuser::ReplyLseek;
use rustix::io::Errno;
use std::sync::Arc;

impl Adapter {
    pub fn seek(self: &Arc<Self>, id: Id, offset_bytes: u64, what: Seek, reply: ReplyLseek) {
        let answer = |found: Result<u64>| match found {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        };
        if self.page_cache.may_be_dirty(id) {
            self.hand_on(Class::Invalidate, move |it| {
                answer(it.seek_past_mappings(id, offset_bytes, what))
            });
        } else {
            self.serve(Class::Read, move |it| answer(it.fs.seek(id, offset_bytes, what)));
        }
    }

    /// Seeks in a file that may have dirty mapped pages, which must not be mistaken for a hole. For each hole that the
    /// search meets, the kernel first writes back and drops the pages in that hole. All other pages stay in the cache.
    fn seek_past_mappings(&self, id: Id, mut offset_bytes: u64, what: Seek) -> Result<u64> {
        let size_bytes = self.fs.attr(id)?.size_bytes;
        loop {
            let start = match what {
                Seek::Data => offset_bytes,
                Seek::Hole => self.fs.seek(id, offset_bytes, what)?,
            };
            let end = match self.fs.seek(id, start, Seek::Data) {
                Err(error) if error.is(Errno::NXIO) => size_bytes,
                found => found?,
            };
            if start < end {
                self.page_cache.invalidate(id, start..end);
            }
            let found = self.fs.seek(id, offset_bytes, what)?;
            // The result is final, unless it is a later hole whose pages have not been written back yet.
            if what == Seek::Data || found < end || found >= size_bytes {
                return Ok(found);
            }
            offset_bytes = found;
        }
    }
}
