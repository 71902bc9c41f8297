//! The 4 KiB block: aligned for direct I/O, shared by reference and recycled.

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;
use std::alloc::{Layout, handle_alloc_error};
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

pub(crate) const BLOCK_BYTES: usize = 4096;
pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;

/// One huge page. Direct I/O from it costs the kernel far less than from 512 small ones.
const SLAB_BYTES: usize = 2 << 20;

/// Pages are never given back to the system: a recycled one costs neither a fault nor zeroing,
/// and the cache budget bounds how many there are.
static SPARE: Mutex<Vec<&'static mut [u8]>> = Mutex::new(Vec::new());
static ZEROS: LazyLock<Block> = LazyLock::new(|| Block::padded(&[]));

fn new_slab() -> &'static mut [u8] {
    let Ok(slab) = MmapMut::map_anon(SLAB_BYTES) else {
        handle_alloc_error(Layout::new::<[u8; SLAB_BYTES]>())
    };
    _ = slab.advise(Advice::HugePage);
    &mut Box::leak(Box::new(slab))[..]
}

/// A block that is still being filled. It starts with arbitrary bytes.
pub(crate) struct Blank(&'static mut [u8]);

impl Blank {
    pub fn new() -> Self {
        loop {
            if let Some(page) = SPARE.lock().pop() {
                return Self(page);
            }
            let pages = new_slab().chunks_exact_mut(BLOCK_BYTES).rev();
            SPARE.lock().extend(pages);
        }
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        self.0
    }

    pub fn finish(self) -> Block {
        Block(Arc::new(self))
    }
}

impl Drop for Blank {
    fn drop(&mut self) {
        SPARE.lock().push(std::mem::take(&mut self.0));
    }
}

/// A block that no longer changes.
#[derive(Clone)]
pub(crate) struct Block(Arc<Blank>);

impl Block {
    /// Up to a block of bytes, with zeros after them.
    pub fn padded(bytes: &[u8]) -> Self {
        let mut blank = Blank::new();
        let (front, back) = blank.bytes().split_at_mut(bytes.len());
        front.copy_from_slice(bytes);
        back.fill(0);
        blank.finish()
    }

    pub fn zeros() -> &'static Self {
        &ZEROS
    }

    pub fn sum(&self) -> Sum {
        Sum(crc_fast::crc64_nvme(self).max(2))
    }
}

impl Deref for Block {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        self.0.0
    }
}

/// What a block must be: its checksum, or one of two marks.
///
/// The checksum is CRC-64 and not CRC32C because many files (disk images, databases) hold blocks
/// that end in their own CRC32C, and all versions of such a block share one CRC32C.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sum(pub u64);

impl Sum {
    /// The block is zeros and takes no space, whatever bytes lie in its place.
    pub const HOLE: Self = Self(0);
    /// Nobody knows what the block should be. No block matches this.
    pub const UNKNOWN: Self = Self(1);

    pub fn is_hole(self) -> bool {
        self == Self::HOLE
    }
}
