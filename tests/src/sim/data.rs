//! The contents of a file in the model: sparse, and cheap to copy at every operation.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

/// The size of the pieces that [`Data`] keeps, which is that of a block of vafs.
pub const BLOCK_BYTES: u64 = 4096;
const ZEROS: [u8; BLOCK_BYTES as usize] = [0; _];
const NOISE_BYTES: usize = 4 << 20;

/// Up to 2 MiB of random bytes, others for each seed.
pub fn noise(seed: u64, len: usize) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut bytes = vec![0; NOISE_BYTES];
        fastrand::Rng::with_seed(0).fill(&mut bytes);
        bytes
    });
    &NOISE[fastrand::Rng::with_seed(seed).usize(..NOISE_BYTES / 2)..][..len]
}

/// A run of bytes. Blocks of zeros are never kept, so equal bytes are equal values.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Data {
    blocks: BTreeMap<u64, Arc<[u8]>>,
    len_bytes: u64,
}

impl Data {
    /// Its length.
    pub fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    fn block(&self, number: u64) -> &[u8] {
        self.blocks.get(&number).map_or(&ZEROS, |block| block)
    }

    /// The part of a range that lies before the end.
    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let (mut bytes, mut at, end) = (Vec::new(), range.start, range.end.min(self.len_bytes));
        while at < end {
            let rest = &self.block(at / BLOCK_BYTES)[(at % BLOCK_BYTES) as usize..];
            bytes.extend_from_slice(&rest[..rest.len().min((end - at) as usize)]);
            at = range.start + bytes.len() as u64;
        }
        bytes
    }

    /// Overwrites, and extends if need be.
    pub fn write(&mut self, mut at: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (number, start) = (at / BLOCK_BYTES, (at % BLOCK_BYTES) as usize);
            let (piece, rest) = bytes.split_at(bytes.len().min(ZEROS.len() - start));
            let old = self.block(number);
            if old[start..][..piece.len()] != *piece {
                let mut block = Arc::<[u8]>::from(old);
                Arc::make_mut(&mut block)[start..][..piece.len()].copy_from_slice(piece);
                match *block == ZEROS {
                    true => self.blocks.remove(&number),
                    false => self.blocks.insert(number, block),
                };
            }
            (at, bytes) = (at + piece.len() as u64, rest);
            self.len_bytes = self.len_bytes.max(at);
        }
    }

    /// Zeroes the part of a range that lies before the end.
    pub fn zero(&mut self, range: Range<u64>) {
        let numbers = range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES);
        for number in self.blocks.range(numbers).map(|(number, _)| *number).collect::<Vec<_>>() {
            let start = range.start.max(number * BLOCK_BYTES);
            let end = range.end.min(self.len_bytes).min((number + 1) * BLOCK_BYTES);
            self.write(start, &ZEROS[..end.saturating_sub(start) as usize]);
        }
    }

    /// Cuts, or extends with zeros.
    pub fn set_len(&mut self, len_bytes: u64) {
        self.zero(len_bytes..self.len_bytes.max(len_bytes));
        self.len_bytes = len_bytes;
    }

    /// The numbers of the blocks that differ from those of `other`.
    pub fn blocks_unlike(&self, other: &Self) -> Vec<u64> {
        let mut numbers: Vec<u64> =
            self.blocks.keys().chain(other.blocks.keys()).copied().collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers.retain(|&number| self.block(number) != other.block(number));
        numbers
    }
}
