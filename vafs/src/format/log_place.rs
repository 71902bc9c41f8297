//! Where the entries of the log lie.
//!
//! An empty log begins at block 0. A checkpoint that runs beside commits frees only the entries from before it began. The
//! later ones stay where they are, as a *closed stretch*, and the log goes on in the largest gap.

use super::wire::{Reader, Writer, require};
use std::ops::Range;

/// No entry reaches further into a log than this many blocks.
const MAX_POSITION: u64 = 1 << 40;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LogPlace {
    /// The entries that replay reads first, oldest first.
    pub closed: Vec<ClosedStretch>,
    /// The block at which the entries with the superblock's own nonce begin.
    pub start: u64,
}

/// Consecutive entries, all of which were complete.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClosedStretch {
    pub nonce: u64,
    pub blocks: Range<u64>,
}

impl LogPlace {
    /// Whether the log lies elsewhere than from block 0 on, where every release looks for it.
    pub fn has_moved(&self) -> bool {
        *self != Self::default()
    }

    /// Keeps the entries in `stretch`, and goes on before or after them, wherever a log of `log_blocks` has more room.
    /// With half the log free in front, that is always preferred.
    pub fn beside(stretch: ClosedStretch, log_blocks: u64) -> Self {
        let Range { start, end } = stretch.blocks;
        if start == end {
            return Self::default();
        }
        let start = if start >= log_blocks.saturating_sub(end) { 0 } else { end };
        Self { closed: vec![stretch], start }
    }

    /// Keeps the entries in `stretch` as well, and goes on after all that are kept.
    pub fn after(mut self, stretch: ClosedStretch) -> Self {
        self.closed.extend(Some(stretch).filter(|it| !it.blocks.is_empty()));
        self.start = self.closed.iter().map(|it| it.blocks.end).max().unwrap_or(0);
        self
    }

    /// The first block from `start` on that a closed stretch needs.
    pub fn limit(&self) -> Option<u64> {
        self.closed.iter().map(|it| it.blocks.start).filter(|&it| it >= self.start).min()
    }

    pub fn closed_blocks(&self) -> u64 {
        self.closed.iter().map(|it| it.blocks.end - it.blocks.start).sum()
    }

    pub(super) fn write(&self, out: &mut Writer) {
        out.number(self.start).list(&self.closed, |out, ClosedStretch { nonce, blocks }| {
            out.word(*nonce).number(blocks.start).number(blocks.end - blocks.start);
        });
    }

    pub(super) fn read(from: &mut Reader<'_>) -> Option<Self> {
        let start = from.at_most(MAX_POSITION)?;
        let closed = from.list(|from| {
            let (nonce, start) = (from.word()?, from.at_most(MAX_POSITION)?);
            let blocks = start..start + from.at_most(MAX_POSITION)?;
            require(!blocks.is_empty()).map(|()| ClosedStretch { nonce, blocks })
        })?;
        Some(Self { closed, start })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stretch(blocks: Range<u64>) -> ClosedStretch {
        ClosedStretch { nonce: 7, blocks }
    }

    #[test]
    fn the_log_goes_on_in_the_larger_gap() {
        let early = LogPlace::beside(stretch(20..30), 100);
        assert_eq!((early.start, early.limit(), early.closed_blocks()), (30, None, 10));
        let late = LogPlace::beside(stretch(50..60), 100);
        assert_eq!((late.start, late.limit()), (0, Some(50)));
        assert!(late.has_moved() && !LogPlace::beside(stretch(50..50), 100).has_moved());
    }

    #[test]
    fn an_entry_that_does_not_fit_in_front_goes_after_all_others() {
        let place = LogPlace::beside(stretch(50..60), 100).after(stretch(0..45));
        assert_eq!((place.start, place.limit(), place.closed_blocks()), (60, None, 55));
    }
}
