//! Chooses among the gaps of a store that is nearly full.
//!
//! Long writes all have about the same length. As long as no short write lands between them, deleting a large file leaves
//! gaps that the next one fills exactly. So long writes go to the front of the device, and short ones into short gaps.
//! They break into a long gap only if there is no other, and then into the last one, from its end. Parity is seldom read,
//! so it leaves the long gaps to data once they are scarce.

use std::ops::Range;

/// A short write is cut into pieces of at least this many blocks, if that saves a long gap.
const MIN_PIECE_BLOCKS: u64 = 64;
/// A long write may be the first of many, so it prefers a gap of at least this many blocks.
const AMPLE_BLOCKS: u64 = 2048;

/// At most this many gaps are joined into a long one.
const MOST_JOINED: usize = 32;
/// Parity is cut into pieces of at least this many blocks.
const MIN_PARITY_BLOCKS: u64 = 128;

/// Where a piece of parity goes, if it is to stay out of the long gaps.
pub fn choose_for_parity(gaps: &[Range<u64>], long_blocks: u64) -> Option<u64> {
    let len = |gap: &&Range<u64>| gap.end - gap.start;
    let free_blocks: u64 = gaps.iter().map(|gap| len(&gap)).sum();
    let long_writes: u64 = gaps.iter().map(|gap| len(&gap) / long_blocks.max(1)).sum();
    let short = gaps.iter().filter(|gap| (MIN_PARITY_BLOCKS..long_blocks).contains(&len(gap)));
    short
        .min_by_key(len)
        .map(|gap| gap.start)
        .filter(|_| long_writes * long_blocks < free_blocks / 2)
}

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
    let at_the_back = || fitting().map(|gap| gap.end - blocks).max();
    choose_short(gaps, blocks, long_blocks).or_else(at_the_back).or_else(longest)
}

/// The short gap that fits `blocks` best, or else the one that holds the longest piece.
pub fn choose_short(gaps: &[Range<u64>], blocks: u64, long_blocks: u64) -> Option<u64> {
    let len = |gap: &&Range<u64>| gap.end - gap.start;
    let short = |least| gaps.iter().filter(move |gap| (least..long_blocks).contains(&len(gap)));
    short(blocks)
        .min_by_key(len)
        .or_else(|| short(MIN_PIECE_BLOCKS).max_by_key(len))
        .map(|gap| gap.start)
}

/// The parts of a group that are to become long gaps. Each begins and ends with one of `gaps`, which are in order. Those with
/// the fewest blocks to move are taken, for as long as the other short gaps can take those blocks.
///
/// Each part holds one long write. Clearing longer ones would take several times as many moves, and save few seeks.
pub fn clearings(gaps: &[Range<u64>], long_blocks: u64) -> Vec<Range<u64>> {
    let len = |gap: &Range<u64>| gap.end - gap.start;
    // A long write may carry a few blocks of checksums.
    let wanted_blocks = long_blocks + long_blocks / 32;
    let is_usable = |gap: &&Range<u64>| (MIN_PIECE_BLOCKS..long_blocks).contains(&len(gap));
    let from_gap = |first: usize| {
        let run = gaps[first..].iter().take_while(|gap| len(gap) < long_blocks);
        let last = first
            + run.take(MOST_JOINED).position(|gap| gap.end - gaps[first].start >= wanted_blocks)?;
        let (joined, blocks) = (&gaps[first..=last], gaps[first].start..gaps[last].end);
        let moved_blocks = len(&blocks) - joined.iter().map(len).sum::<u64>();
        let spent_blocks = moved_blocks + joined.iter().filter(is_usable).map(len).sum::<u64>();
        (moved_blocks < long_blocks).then_some((moved_blocks, spent_blocks, blocks))
    };
    let mut candidates: Vec<_> = (0..gaps.len()).filter_map(from_gap).collect();
    candidates.sort_by_key(|it| (it.0, it.2.start));
    let mut left_blocks = gaps.iter().filter(is_usable).map(len).sum::<u64>();
    let mut chosen = Vec::<Range<u64>>::new();
    for (_, spent_blocks, blocks) in candidates {
        let is_apart = |other: &Range<u64>| other.end <= blocks.start || blocks.end <= other.start;
        if spent_blocks <= left_blocks && chosen.iter().all(is_apart) {
            left_blocks -= spent_blocks;
            chosen.push(blocks);
        }
    }
    chosen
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
    fn parity_takes_the_shortest_usable_gap_only_while_long_gaps_are_scarce() {
        assert_eq!(choose_for_parity(&GAPS, 1024), None);
        assert_eq!(
            choose_for_parity(&[0..900, 1000..2100, 3000..3200, 4000..4100], 1024),
            Some(3000)
        );
    }

    #[test]
    fn the_cheapest_parts_are_cleared_for_which_the_other_gaps_have_space() {
        let gaps = [0..500, 900..1200, 5000..5600, 5700..6200, 9000..9100];
        assert_eq!(clearings(&gaps, 1024), [Range { start: 5000, end: 6200 }]);
        assert_eq!(clearings(&gaps[2..4], 1024), []);
    }

    #[test]
    fn without_short_gaps_a_short_write_takes_the_end_of_the_last_long_one() {
        assert_eq!(choose(&[1000..3000, 5000..6100, 7000..7020], 100, 1024), Some(6000));
    }
}
