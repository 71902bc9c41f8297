//! A running estimate of how much the array holds, for planning jobs. Correctness never depends on it.

use super::header::MAX_STUFFED_BYTES;
use super::wire::{Reader, Writer};
use crate::block::BLOCK;
use crate::types::Attr;
use std::ops::{Add, Sub};

/// Counts of objects and their blocks before redundancy, or a change in those counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    objects: i64,
    striped_blocks: i64,
    /// Headers, stuffed contents and nodes, which are on M+1 members.
    copied_blocks: i64,
    /// How many of the bytes are held only for snapshots. `write` and `read` leave this field out, because it is stored
    /// separately.
    pub kept_bytes: i64,
}

impl Usage {
    pub fn of(attr: &Attr) -> Self {
        let blocks = attr.used_blocks as i64;
        match attr.used_blocks * BLOCK <= MAX_STUFFED_BYTES as u64 {
            true => Self { objects: 1, copied_blocks: blocks.max(1), ..Self::default() },
            false => Self { objects: 1, striped_blocks: blocks, copied_blocks: 3, kept_bytes: 0 },
        }
    }

    /// The usage that snapshots add to an object. `layer_blocks` are the blocks of its version layers. `other_bytes`
    /// are already counted elsewhere, so they add only to `kept_bytes`.
    pub fn of_history(layer_blocks: u64, other_bytes: u64) -> Self {
        let kept_bytes = (layer_blocks * BLOCK).saturating_add(other_bytes).min(1 << 60) as i64;
        Self { striped_blocks: layer_blocks as i64, kept_bytes, ..Self::default() }
    }

    fn combine(self, other: Self, each: fn(i64, i64) -> i64) -> Self {
        Self {
            objects: each(self.objects, other.objects),
            striped_blocks: each(self.striped_blocks, other.striped_blocks),
            copied_blocks: each(self.copied_blocks, other.copied_blocks),
            kept_bytes: each(self.kept_bytes, other.kept_bytes),
        }
    }

    pub fn objects(self) -> u64 {
        self.objects.max(0) as u64
    }

    pub fn bytes(self) -> u64 {
        self.raw_bytes(1, 0)
    }

    /// The space that this usage takes on all members together, including parity and copies.
    pub fn raw_bytes(self, members: usize, parity: usize) -> u64 {
        let bytes = |blocks: i64| blocks.clamp(0, 1 << 44) as u64 * BLOCK;
        bytes(self.striped_blocks) / members.saturating_sub(parity).max(1) as u64 * members as u64
            + bytes(self.copied_blocks) * (parity as u64 + 1)
    }

    /// Like `raw_bytes`, but converted to data capacity by leaving out the array's parity share.
    pub fn data_bytes(self, members: usize, parity: usize) -> u64 {
        self.raw_bytes(members, parity) / members.max(1) as u64
            * members.saturating_sub(parity) as u64
    }

    pub fn write(self, out: &mut Writer) {
        out.signed(self.objects).signed(self.striped_blocks).signed(self.copied_blocks);
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            objects: from.signed()?,
            striped_blocks: from.signed()?,
            copied_blocks: from.signed()?,
            kept_bytes: 0,
        })
    }
}

impl Add for Usage {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        self.combine(other, i64::saturating_add)
    }
}

impl Sub for Usage {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.combine(other, i64::saturating_sub)
    }
}
