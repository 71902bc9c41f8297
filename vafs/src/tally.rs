//! Amounts of space, one for each member.

use crate::types::MAX_MEMBERS;

/// Bytes, by the member's slot.
pub type Tally = [u64; MAX_MEMBERS];

/// A member takes part in every new segment if it has at least this fraction of a reference member's free space. With
/// parity M, the reference is the member with the most free space after the top M.
pub const EVEN_ENOUGH: f64 = 0.9;

/// The data that fits on members of these sizes: all but the `parity` largest.
pub fn data_capacity(sizes: impl Iterator<Item = u64>, parity: usize) -> u64 {
    let mut sizes: Vec<u64> = sizes.collect();
    sizes.sort_unstable();
    sizes.iter().rev().skip(parity).sum()
}
