//! Names a segment of an object, in its present contents or in a version layer.

use crate::format::annex::Layer;

/// The bits for the segment number in a packed key. They are enough for the largest file with the smallest segments.
const NUMBER_BITS: u32 = 28;
/// The layer of the present contents.
pub const LIVE_LAYER: Layer = 0;

/// Keys sort by layer, so a walk by rising keys meets the present contents first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentKey {
    pub layer: Layer,
    /// The segment's offset in the file, in segments.
    pub number: u64,
}

impl SegmentKey {
    /// Every key from this one on is in a version layer.
    pub const FIRST_KEPT: Self = Self::new(LIVE_LAYER + 1, 0);

    pub const fn new(layer: Layer, number: u64) -> Self {
        Self { layer, number }
    }

    /// A segment of the present contents.
    pub const fn present(number: u64) -> Self {
        Self::new(LIVE_LAYER, number)
    }

    /// Whether the segment is in a version layer.
    pub fn is_kept(self) -> bool {
        self.layer != LIVE_LAYER
    }

    /// The next key in the same layer.
    pub fn next(self) -> Self {
        Self { number: self.number + 1, ..self }
    }

    /// The key as one number, which is how the superblock saves a job's progress.
    pub fn packed(self) -> u64 {
        u64::from(self.layer) << NUMBER_BITS | self.number
    }

    pub fn unpack(packed: u64) -> Self {
        Self::new(
            (packed >> NUMBER_BITS).try_into().unwrap_or(Layer::MAX),
            packed % (1 << NUMBER_BITS),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packing_keeps_the_order_and_the_numbers_that_saved_jobs_have() {
        let keys = [
            SegmentKey::present(0),
            SegmentKey::present(7),
            SegmentKey::FIRST_KEPT,
            SegmentKey::new(3, 5),
        ];
        assert!(keys.is_sorted());
        assert_eq!(keys.map(SegmentKey::packed), [0, 7, 0x1000_0000, 0x3000_0005]);
        assert_eq!(keys.map(|key| SegmentKey::unpack(key.packed())), keys);
    }
}
