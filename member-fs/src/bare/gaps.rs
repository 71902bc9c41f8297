//! Chooses among the gaps of a store that is nearly full.
//!
//! Long writes all have about the same length. As long as no short write lands between them, deleting a large file leaves
//! gaps that the next one fills exactly. So long writes go to the front of the device, and short ones into short gaps.
//! They break into a long gap only if there is no other, and then into the last one, from its end.

use std::ops::Range;

/// A short write is cut into pieces of at least this many blocks, if that saves a long gap.
const MIN_PIECE_BLOCKS: u64 = 64;
/// A long write may be the first of many, so it prefers a gap of at least this many blocks.
const AMPLE_BLOCKS: u64 = 2048;

/// Where a write of `blocks` begins. Gaps and writes of at least `long_blocks` are long. The gap may be too short for all
/// of the write.
pub fn choose(gaps: &[Range<u64>], blocks: u64, long_blocks: u64) -> Option<u64> {
    let len = |gap: &&Range<u64>| gap.end - gap.start;
    let longest = || gaps.iter().max_by_key(len).map(|gap| gap.start);
    let fitting = || gaps.iter().filter(|gap| len(gap) >= blocks);
    if blocks >= long_blocks {
        let first = |least| fitting().filter(|gap| len(gap) >= least).map(|gap| gap.start).min();
        return first(AMPLE_BLOCKS).or_else(|| first(0)).or_else(longest);
    }
    let is_short = |gap: &&Range<u64>| len(gap) < long_blocks;
    let pieces = || gaps.iter().filter(|gap| is_short(gap) && len(gap) >= MIN_PIECE_BLOCKS);
    let short = fitting().filter(is_short).min_by_key(len).or_else(|| pieces().max_by_key(len));
    let at_the_back = || fitting().map(|gap| gap.end - blocks).max();
    short.map(|gap| gap.start).or_else(at_the_back).or_else(longest)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GAPS: [Range<u64>; 5] = [0..300, 1000..3000, 4000..4100, 5000..6100, 7000..7020];

    #[test]
    fn a_long_write_takes_the_first_gap_that_holds_it_or_else_the_longest() {
        assert_eq!([1024, 3000].map(|blocks| choose(&GAPS, blocks, 1024)), [Some(1000); 2]);
    }

    #[test]
    fn a_short_write_is_split_rather_than_put_into_a_long_gap() {
        assert_eq!([90, 200, 700].map(|it| choose(&GAPS, it, 1024)), [4000, 0, 0].map(Some));
    }

    #[test]
    fn without_short_gaps_a_short_write_takes_the_end_of_the_last_long_one() {
        assert_eq!(choose(&[1000..3000, 5000..6100, 7000..7020], 100, 1024), Some(6000));
    }
}
