//! What the store needs of a device, real or simulated.

use super::Result;
use super::geometry::{ANCHOR, BLOCK_BYTES, MAX_JOURNAL_BLOCKS, RIM};
use super::meta::Meta;
use super::slow_blocks::SlowBlocks;
use crate::{Fence, Location};
use rustix::io::Errno;
use std::io::{IoSlice, IoSliceMut};
use std::ops::{Deref, DerefMut, Range};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use threads::Instant;

/// Widely spaced blocks that are read to test the device. A device that can read none of them is dead.
const WITNESSES: [u64; 4] = [ANCHOR, 0, RIM, 4 * RIM];

/// A block device. Only a single sector is written atomically, and the writes between two flushes may land in any
/// order. Buffers must be whole blocks, and block-aligned in memory.
pub trait Medium: Send + Sync {
    fn location(&self) -> &Location;
    fn drive(&self) -> u64;
    fn serial(&self) -> Option<String>;
    /// Whether the device is mounted, or otherwise held by somebody else.
    fn is_in_use(&self) -> Result<bool>;
    /// Describes the signature that another program has put on the device, if there is one.
    fn signature(&self) -> std::io::Result<Option<String>>;
    fn erase_signatures(&self) -> std::io::Result<()>;
    /// The reason why the device cannot hold a store, if there is one.
    fn objection(&self) -> Option<String> {
        None
    }
    /// Describes anything that makes the device slower or less safe than it could be.
    fn warning(&self) -> Option<String> {
        None
    }
    /// The device's slow blocks, which are remembered even after the device is closed and opened again.
    fn slow_blocks(&self) -> &SlowBlocks;
    /// Makes the kernel reread the partition table, so that it forgets erased partitions.
    fn forget_partitions(&self) {}
    /// Locks the device until this value is dropped: against writers, and with `writes` against readers too. Fails with
    /// `EWOULDBLOCK` if somebody else has a conflicting lock.
    fn hold(&self, writes: bool) -> Result<()>;
    /// Makes the device writable without locking it, as writing the lease requires.
    fn allow_writes(&self) -> Result<()>;
    fn fence(&self) -> &OnceLock<Fence>;
    /// Fails if the device's path no longer leads to the device.
    fn check(&self) -> Result<()>;
    fn blocks(&self) -> Result<u64>;
    fn read_unfenced(&self, address: u64, buffers: &mut [IoSliceMut<'_>]) -> Result<()>;
    fn write_unfenced(&self, address: u64, buffers: &mut [IoSlice<'_>]) -> Result<()>;
    fn flush_unfenced(&self) -> Result<()>;
    /// Tells the device that `blocks` are unused. Their contents become unspecified.
    fn discard_unfenced(&self, blocks: Range<u64>);
    /// The length of the journal to give a newly formatted store.
    fn journal_blocks(&self) -> u64 {
        MAX_JOURNAL_BLOCKS
    }

    /// Runs `call` only if the fence is open, and fails with `ENODEV` unless the fence is still open afterwards.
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

    /// A read of several blocks fails at once if one of them is known to be slow.
    fn read(&self, address: u64, buffers: &mut [IoSliceMut<'_>]) -> Result<()> {
        let blocks = blocks_from(address, buffers);
        if blocks.end > address + 1 && self.slow_blocks().has_any(blocks.clone()) {
            return Err(Errno::IO);
        }
        self.fenced(&mut || self.slow_blocks().time_read(|| self.read_unfenced(address, buffers)))?;
        self.slow_blocks().forget(blocks);
        Ok(())
    }

    fn write(&self, address: u64, buffers: &mut [IoSlice<'_>]) -> Result<()> {
        self.slow_blocks().forget(blocks_from(address, buffers));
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

    /// Call this after the block `failed` could not be read. Fails if the device cannot read the `WITNESSES` either.
    fn check_answers_but(&self, failed: u64) -> Result<()> {
        let mut witnesses =
            WITNESSES.into_iter().filter(|&it| it != failed).map(|address| address..address + 1);
        let reads = |blocks: Range<u64>| {
            !self.slow_blocks().has_any(blocks.clone()) && self.read_blocks(blocks).is_ok()
        };
        if witnesses.any(reads) { Ok(()) } else { Err(Errno::IO) }
    }

    /// Reads one block. Returns `None` if this block is unreadable but the device still works. A read that fails
    /// quickly is tried a second time.
    fn read_block(&self, address: u64) -> Result<Option<Buffer>> {
        for _ in 0..2 {
            if self.slow_blocks().has_any(address..address + 1) {
                break;
            }
            let began = Instant::now();
            match self.read_blocks(address..address + 1) {
                Err(Errno::IO) => {
                    let took = began.elapsed();
                    // If the whole device is unreachable, the error says nothing about this block.
                    self.check_answers_but(address)?;
                    self.slow_blocks().note_failure(address, took);
                }
                read => return read.map(Some),
            }
        }
        self.slow_blocks().count_unreadable();
        Ok(None)
    }

    /// Reads blocks, one by one if need be. Also returns the addresses of the unreadable ones, which stay zeros.
    fn read_past_errors(&self, blocks: Range<u64>) -> Result<(Buffer, Vec<u64>)> {
        if let Ok(bytes) = self.read_blocks(blocks.clone()) {
            return Ok((bytes, Vec::new()));
        }
        let (mut bytes, mut unreadable) = (Buffer::new(blocks.clone().count()), Vec::new());
        for (address, out) in blocks.zip(bytes.chunks_mut(BLOCK_BYTES)) {
            match self.read_block(address)? {
                Some(block) => out.copy_from_slice(&block),
                None => unreadable.push(address),
            }
        }
        Ok((bytes, unreadable))
    }

    /// Reads one block of metadata. `None` if it is bad in any way.
    fn read_meta(&self, key: u64, address: u64) -> Result<Option<Meta>> {
        Ok(self.read_block(address)?.and_then(|block| Meta::decode_at(key, address, &block)))
    }

    fn write_blocks(&self, address: u64, buffer: &[u8]) -> Result<()> {
        self.write(address, &mut [IoSlice::new(buffer)])
    }
}

fn blocks_from(address: u64, buffers: &[impl Deref<Target = [u8]>]) -> Range<u64> {
    address..address + (buffers.iter().map(|it| it.len()).sum::<usize>() / BLOCK_BYTES) as u64
}

/// A block-aligned buffer for direct I/O, initially filled with zeros.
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
