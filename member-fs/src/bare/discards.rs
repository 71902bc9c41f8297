//! Tells a device which blocks are free. Some take long over that, so no commit waits for it: the owner of
//! the store asks for one small piece at a time. What is left when the store closes is forgotten.

use super::Result;
use super::cache::State;
use super::filesystem::Filesystem;
use super::geometry::EXTENT;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// 16 MiB.
const MAX_PIECE_BLOCKS: u64 = 16 * EXTENT;
const MAX_RANGES: usize = 8192;

fn whole_extents(blocks: &Range<u64>) -> Range<u64> {
    blocks.start.next_multiple_of(EXTENT)..blocks.end / EXTENT * EXTENT
}

impl Filesystem {
    /// These blocks are durably free.
    pub fn discard_later(&self, state: &mut State, blocks: &Range<u64>) {
        let extents = whole_extents(blocks);
        if !extents.is_empty() && state.undiscarded.len() < MAX_RANGES {
            state.undiscarded.insert(extents);
            self.has_discards.store(true, Relaxed);
        }
    }

    pub fn discard_some(&self) -> Result<()> {
        // A change that lacks room commits and tries again, and so waits here for the piece to be free.
        let _journal = self.journal.lock();
        let mut state = self.state()?;
        let Some(first) = state.undiscarded.first().cloned() else {
            self.has_discards.store(false, Relaxed);
            return Ok(());
        };
        let end = first.end.min(first.start / EXTENT * EXTENT + MAX_PIECE_BLOCKS);
        state.undiscarded.remove(first.start..end);
        let piece = whole_extents(&(first.start..end));
        if !piece.is_empty() {
            state.held.insert(piece.clone());
            drop(state);
            self.medium.discard(piece.clone());
            self.state.lock().held.remove(piece);
        }
        Ok(())
    }
}
