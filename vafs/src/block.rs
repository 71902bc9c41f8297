//! The 4 KiB block, which is shared by reference, and its checksum.

use crate::pages::{PAGE_BYTES, Page};
use std::ops::Deref;
use std::sync::{Arc, LazyLock};
use twox_hash::XxHash3_64;

pub(crate) const BLOCK_BYTES: usize = PAGE_BYTES;
pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;

static ZEROS: LazyLock<Block> = LazyLock::new(|| Block::padded(&[]));

/// An immutable page. Cloning it shares the memory.
#[derive(Clone)]
pub(crate) struct Block(Arc<Page>);

impl From<Page> for Block {
    fn from(page: Page) -> Self {
        Self(Arc::new(page))
    }
}

impl Block {
    /// Copies up to 4 KiB into a new block, and fills the rest with zeros.
    pub fn padded(bytes: &[u8]) -> Self {
        let mut page = Page::new();
        let (front, back) = page.split_at_mut(bytes.len());
        front.copy_from_slice(bytes);
        back.fill(0);
        page.into()
    }

    /// Whether dropping this block frees its page.
    pub fn is_only_use(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    pub fn zeros() -> &'static Self {
        &ZEROS
    }
}

impl Deref for Block {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// Computes the checksums of one array.
///
/// An upgraded array uses XXH3, keyed by the array's id. An older array uses CRC-64, which has a weakness: all blocks
/// that end in their own CRC-64 have the same checksum. After an upgrade, a block keeps its CRC-64 until it is written
/// again.
#[derive(Clone, Copy)]
pub(crate) struct Summer {
    pub array: u128,
    pub is_keyed: bool,
}

impl Summer {
    pub fn digest(self, bytes: &[u8]) -> u64 {
        match self.is_keyed {
            true => XxHash3_64::oneshot_with_seed((self.array ^ self.array >> 64) as u64, bytes),
            false => crc_fast::crc64_nvme(bytes),
        }
    }

    /// Both kinds of checksum, this one first. A reader accepts either, because a block may have been written before or
    /// after an upgrade.
    fn both(self) -> [Self; 2] {
        [self, Self { is_keyed: !self.is_keyed, ..self }]
    }

    pub fn has_digest(self, bytes: &[u8], digest: u64) -> bool {
        self.both().iter().any(|it| it.digest(bytes) == digest)
    }

    /// The checksum of a block. It is never 0 or 1, which are `Sum::HOLE` and `Sum::UNKNOWN`.
    pub fn sum(self, block: &Block) -> Sum {
        Sum(self.digest(block).max(2))
    }

    pub fn matches(self, block: &Block, sum: Sum) -> bool {
        self.both().iter().any(|it| it.sum(block) == sum)
    }
}

/// What a block is expected to be: its checksum, or one of the special values `HOLE` and `UNKNOWN`.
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
