//! What the store needs of a device, real or simulated.

use super::Result;
use super::geometry::{ANCHOR, BLOCK_BYTES, MAX_JOURNAL_BLOCKS, ROOT};
use super::meta::Meta;
use crate::{Fence, Location};
use rustix::io::Errno;
use std::io::{IoSlice, IoSliceMut};
use std::ops::{Deref, DerefMut, Range};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;

/// Only a sector is written whole, and the writes between two flushes land in any order. Buffers are
/// whole blocks, and aligned to them.
pub trait Medium: Send + Sync {
    fn location(&self) -> &Location;
    fn drive(&self) -> u64;
    fn serial(&self) -> Option<String>;
    /// Whether it is mounted, or otherwise held by somebody else.
    fn is_in_use(&self) -> Result<bool>;
    /// What another program has put on it.
    fn signature(&self) -> std::io::Result<Option<String>>;
    fn erase_signatures(&self) -> std::io::Result<()>;
    /// Has the host drop the partitions that it has known of it.
    fn forget_partitions(&self) {}
    /// Keeps out writers until it is dropped, and if it `writes` readers too. Fails with `EWOULDBLOCK`.
    fn hold(&self, writes: bool) -> Result<()>;
    /// Lets it be written without a hold.
    fn allow_writes(&self) -> Result<()>;
    fn fence(&self) -> &OnceLock<Fence>;
    /// Fails if its path no longer leads to it.
    fn check(&self) -> Result<()>;
    fn blocks(&self) -> Result<u64>;
    fn read_unfenced(&self, address: u64, buffers: &mut [IoSliceMut<'_>]) -> Result<()>;
    fn write_unfenced(&self, address: u64, buffers: &mut [IoSlice<'_>]) -> Result<()>;
    fn flush_unfenced(&self) -> Result<()>;
    /// Their bytes become unspecified.
    fn discard_unfenced(&self, blocks: Range<u64>);
    /// For a new store.
    fn journal_blocks(&self) -> u64 {
        MAX_JOURNAL_BLOCKS
    }

    /// A call begins only while the fence is open, and counts only if that is still so when it has ended.
    fn fenced(&self, call: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let check = || {
            if self.fence().get().is_none_or(|fence| (fence.is_open)()) {
                Ok(())
            } else {
                Err(Errno::NODEV)
            }
        };
        check().and_then(|()| call()).and_then(|()| check())
    }

    fn fenced_write(&self, call: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let writes = self.fence().get().map(|fence| &fence.writes);
        writes.inspect(|it| _ = it.fetch_add(1, SeqCst));
        let result = self.fenced(call);
        writes.inspect(|it| _ = it.fetch_sub(1, SeqCst));
        result
    }

    fn read(&self, address: u64, buffers: &mut [IoSliceMut<'_>]) -> Result<()> {
        self.fenced(&mut || self.read_unfenced(address, buffers))
    }

    fn write(&self, address: u64, buffers: &mut [IoSlice<'_>]) -> Result<()> {
        self.fenced_write(&mut || self.write_unfenced(address, buffers))
    }

    fn flush(&self) -> Result<()> {
        self.fenced(&mut || self.flush_unfenced())
    }

    fn discard(&self, blocks: Range<u64>) {
        _ = self.fenced_write(&mut || {
            self.discard_unfenced(blocks.clone());
            Ok(())
        });
    }

    fn read_blocks(&self, blocks: Range<u64>) -> Result<Buffer> {
        let mut buffer = Buffer::new((blocks.end - blocks.start) as usize);
        self.read(blocks.start, &mut [IoSliceMut::new(&mut buffer)]).map(|()| buffer)
    }

    /// Follows a read of several blocks that has failed. `None` if this one is unreadable, while the device
    /// answers before and after.
    fn read_unless_bad(&self, address: u64) -> Result<Option<Buffer>> {
        let witness = if address == ANCHOR { ROOT } else { ANCHOR };
        let answers =
            || self.read_blocks(witness..witness + 1).or_else(|_| self.read_blocks(0..1)).map(drop);
        match answers().map(|()| self.read_blocks(address..address + 1))? {
            Err(Errno::IO) => answers().map(|()| None),
            read => read.map(Some),
        }
    }

    /// `None` if it is unreadable.
    fn read_block(&self, address: u64) -> Result<Option<Buffer>> {
        self.read_blocks(address..address + 1).map(Some).or_else(|_| self.read_unless_bad(address))
    }

    /// Reads one block of metadata. `None` if it is bad in any way.
    fn read_meta(&self, key: u64, address: u64) -> Result<Option<Meta>> {
        Ok(self.read_block(address)?.and_then(|block| Meta::decode_at(key, address, &block)))
    }

    fn write_blocks(&self, address: u64, buffer: &[u8]) -> Result<()> {
        self.write(address, &mut [IoSlice::new(buffer)])
    }
}

/// Blocks in memory that a device can transfer. They start as zeros.
pub struct Buffer {
    bytes: Vec<u8>,
    aligned: Range<usize>,
}

impl Buffer {
    pub fn new(blocks: usize) -> Self {
        let bytes = vec![0; (blocks + 1) * BLOCK_BYTES];
        let start = bytes.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        Self { bytes, aligned: start..start + blocks * BLOCK_BYTES }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.aligned.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.aligned.clone()]
    }
}

pub fn is_aligned(buffer: &[u8]) -> bool {
    buffer.as_ptr().addr().is_multiple_of(BLOCK_BYTES) && buffer.len().is_multiple_of(BLOCK_BYTES)
}
