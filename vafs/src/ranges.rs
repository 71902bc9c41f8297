//! Runs of consecutive numbers, and sets of ranges that must stay small.

use rangemap::RangeSet;
use std::ops::Range;

/// Groups items that are in row order into runs of consecutive rows.
pub fn runs<T>(items: impl IntoIterator<Item = (u64, T)>) -> Vec<(u64, Vec<T>)> {
    let mut runs: Vec<(u64, Vec<T>)> = Vec::new();
    for (row, item) in items {
        match runs.last_mut() {
            Some((first, run)) if *first + run.len() as u64 == row => run.push(item),
            _ => runs.push((row, vec![item])),
        }
    }
    runs
}

/// Collects ascending numbers into a set of ranges.
pub fn set_of(numbers: impl Iterator<Item = u64>) -> RangeSet<u64> {
    let runs = runs(numbers.map(|number| (number, ())));
    runs.into_iter().map(|(first, run)| first..first + run.len() as u64).collect()
}

/// The numbers of `set` that are not in `others`.
pub fn without(set: &RangeSet<u64>, others: &RangeSet<u64>) -> RangeSet<u64> {
    set.iter().flat_map(|range| others.gaps(range)).collect()
}

/// The numbers in a range, which may be empty.
pub fn all_in(range: std::ops::Range<u64>) -> RangeSet<u64> {
    Some(range).filter(|range| !range.is_empty()).into_iter().collect()
}

pub fn count_of(set: &RangeSet<u64>) -> u64 {
    set.iter().map(|range| range.end - range.start).sum()
}

/// Joins the closest ranges until at most `most` are left. The result covers the original.
pub fn coarsen(set: &mut RangeSet<u64>, most: usize) {
    let Some(excess) = set.len().checked_sub(most.max(1)).filter(|&excess| excess > 0) else {
        return;
    };
    let mut gaps: Vec<_> =
        set.iter().zip(set.iter().skip(1)).map(|(a, b)| a.end..b.start).collect();
    gaps.sort_by_key(|gap| gap.end - gap.start);
    set.extend(gaps.into_iter().take(excess));
}

/// The parts of a range before its first multiple of `unit` and after its last. Either may be empty. For example,
/// `5..27` in units of 10 gives `5..10` and `20..27`.
pub fn edges(range: &Range<u64>, unit: u64) -> [Range<u64>; 2] {
    let head_end = range.start.next_multiple_of(unit).min(range.end);
    [range.start..head_end, (range.end / unit * unit).max(head_end)..range.end]
}
