//! What the store needs of a device, real or simulated.

use super::Result;
use super::geometry::{BLOCK_BYTES, MAX_JOURNAL_BLOCKS};
use crate::Location;
use std::io::{IoSlice, IoSliceMut};
use std::ops::{Deref, DerefMut, Range};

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
    /// Keeps out writers until it is dropped, and if it `writes` readers too. Fails with `EWOULDBLOCK`.
    fn hold(&self, writes: bool) -> Result<()>;
    /// Fails if its path no longer leads to it.
    fn check(&self) -> Result<()>;
    fn blocks(&self) -> Result<u64>;
    fn read(&self, address: u64, buffers: &mut [IoSliceMut<'_>]) -> Result<()>;
    fn write(&self, address: u64, buffers: &mut [IoSlice<'_>]) -> Result<()>;
    fn flush(&self) -> Result<()>;
    /// Their bytes become unspecified.
    fn discard(&self, blocks: Range<u64>);
    /// For a new store.
    fn journal_blocks(&self) -> u64 {
        MAX_JOURNAL_BLOCKS
    }

    fn read_blocks(&self, blocks: Range<u64>) -> Result<Buffer> {
        let mut buffer = Buffer::new((blocks.end - blocks.start) as usize);
        self.read(blocks.start, &mut [IoSliceMut::new(&mut buffer)]).map(|()| buffer)
    }

    fn write_blocks(&self, address: u64, buffer: &Buffer) -> Result<()> {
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
