//! The 4 KiB block: aligned for direct I/O, shared by reference and recycled.

use crossbeam::queue::SegQueue;
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

pub(crate) const BLOCK_BYTES: usize = 4096;
pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;

/// Spare pages kept at most. A recycled page costs neither a page fault nor zeroing.
const MAX_SPARE: usize = 1 << 15;

#[repr(align(4096))]
struct Page([u8; BLOCK_BYTES]);

static SPARE: SegQueue<Box<Page>> = SegQueue::new();
static ZEROS: LazyLock<Block> = LazyLock::new(|| Block::padded(&[]));

/// A block that is still being filled. It starts with arbitrary bytes.
pub(crate) struct Blank(Option<Box<Page>>);

impl Blank {
    pub fn new() -> Self {
        Self(SPARE.pop().or_else(|| Some(Box::new(Page([0; BLOCK_BYTES])))))
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        self.0.as_mut().map_or(&mut [], |page| &mut page.0)
    }

    pub fn finish(self) -> Block {
        Block(Arc::new(self))
    }
}

impl Drop for Blank {
    fn drop(&mut self) {
        if let Some(page) = self.0.take().filter(|_| SPARE.len() < MAX_SPARE) {
            SPARE.push(page);
        }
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
        self.0.0.as_ref().map_or(&[], |page| &page.0)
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
