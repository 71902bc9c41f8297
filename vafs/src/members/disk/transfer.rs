//! Reads and writes blocks on one member, and counts the bytes.

use super::Disk;
use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::pages::Page;
use crate::types::ObjectId;
use member_fs::{Caching, Handle};
use std::io::{IoSlice, IoSliceMut, Result};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use threads::Instant;

const QUICK_READ: Duration = Duration::from_micros(150);
/// A transfer of this many blocks or more bypasses the host's cache, where it would only evict more useful pages.
const LONG_RUN_BLOCKS: usize = 32;
/// The host passes a transfer of up to this many blocks to the disk without splitting it.
const MAX_UNLED_BLOCKS: usize = 128;

/// The back-off state of `read_if_quick`: how many tries in a row were too slow, and how many to skip as a result.
#[derive(Default)]
pub struct SlowReads {
    in_a_row: AtomicU32,
    to_skip: AtomicU32,
}

/// How many blocks at the start of a transfer to send first, as a request of their own.
///
/// The host splits a long transfer into pieces. If the disk's head is beyond them, the disk may take the nearest piece
/// first and work through them backwards. A short first request moves the head to the start.
pub fn lead_blocks(blocks: usize) -> usize {
    if blocks > MAX_UNLED_BLOCKS { LONG_RUN_BLOCKS } else { 0 }
}

pub fn caching_for(blocks: usize) -> Caching {
    if blocks >= LONG_RUN_BLOCKS { Caching::Bypass } else { Caching::Keep }
}

impl Disk {
    /// Reads `count` blocks. Those past the end of the file come back as zeros.
    pub fn read(
        &self,
        file: &Handle,
        row: u64,
        count: usize,
        caching: Caching,
    ) -> Result<Vec<Block>> {
        let mut pages = Page::run(count);
        let mut buffers: Vec<_> = pages.iter_mut().map(|page| IoSliceMut::new(page)).collect();
        let (lead, rest) = buffers.split_at_mut(lead_blocks(count));
        let lead_bytes = lead.len() * BLOCK_BYTES;
        let store = || self.io().inspect(|_| self.queue.expect_reading_call());
        let mut len =
            if lead.is_empty() { 0 } else { store()?.read(file, row * BLOCK, lead, caching)? };
        if len == lead_bytes {
            len += store()?.read(file, row * BLOCK + len as u64, rest, caching)?;
        }
        self.meter.read_bytes.fetch_add(len as u64, Relaxed);
        for (index, page) in pages.iter_mut().enumerate().skip(len / BLOCK_BYTES) {
            page[len.saturating_sub(index * BLOCK_BYTES)..].fill(0);
        }
        Ok(pages.into_iter().map(Block::from).collect())
    }

    /// Tries to read one block on the caller's thread, which saves two thread switches. It never blocks on the disk: it
    /// polls for as long as a fast disk needs, and then gives up and returns `None`.
    pub fn read_if_quick(&self, id: ObjectId, row: u64) -> Option<Block> {
        if self
            .slow_reads
            .to_skip
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
            .is_ok()
        {
            return None;
        }
        let is_slow = self.meter.slow_places.meeting(id, &(row..row + 1)).is_some();
        let file = self.open_subfile(id).filter(|_| !is_slow)?;
        let store = self.io().ok()?;
        let mut page = Page::new();
        let began = Instant::now();
        while !store.read_if_ready(&file, row * BLOCK, &mut page) {
            if began.elapsed() > QUICK_READ {
                let misses = self.slow_reads.in_a_row.fetch_add(1, Relaxed);
                self.slow_reads.to_skip.store((1 << misses.min(8)) - 1, Relaxed);
                return None;
            }
            threads::yield_now();
        }
        self.slow_reads.in_a_row.store(0, Relaxed);
        self.meter.read_bytes.fetch_add(BLOCK, Relaxed);
        Some(page.into())
    }

    pub fn write<'a>(
        &self,
        file: &Handle,
        row: u64,
        pieces: impl IntoIterator<Item = &'a [u8]>,
        caching: Caching,
    ) -> Result<()> {
        let mut buffers: Vec<_> = pieces.into_iter().map(IoSlice::new).collect();
        let len: usize = buffers.iter().map(|buffer| buffer.len()).sum();
        self.meter.written_bytes.fetch_add(len as u64, Relaxed);
        self.io()?.write(file, row * BLOCK, &mut buffers, caching)
    }
}
