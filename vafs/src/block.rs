//! The 4 KiB block, which is shared by reference, and its checksum.

use crate::pages::{PAGE_BYTES, Page};
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

pub(crate) const BLOCK_BYTES: usize = PAGE_BYTES;
pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;

static ZEROS: LazyLock<Block> = LazyLock::new(|| Block::padded(&[]));

/// A page that no longer changes.
#[derive(Clone)]
pub(crate) struct Block(Arc<Page>);

impl From<Page> for Block {
    fn from(page: Page) -> Self {
        Self(Arc::new(page))
    }
}

impl Block {
    /// Up to a block of bytes, with zeros after them.
    pub fn padded(bytes: &[u8]) -> Self {
        let mut page = Page::new();
        let (front, back) = page.split_at_mut(bytes.len());
        front.copy_from_slice(bytes);
        back.fill(0);
        page.into()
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
        &self.0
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
