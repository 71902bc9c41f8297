//! Discards (trims) freed blocks. Some devices are slow at this, so commits only queue the blocks, and the store's user
//! discards them in small pieces. Whatever is still queued when the store closes is never discarded.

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
    /// Queues the whole extents within `blocks` for discarding. The blocks must already be durably free.
    pub fn discard_later(&self, state: &mut State, blocks: &Range<u64>) {
        let extents = whole_extents(blocks);
        if !extents.is_empty() && state.undiscarded.len() < MAX_RANGES {
            state.undiscarded.insert(extents);
            self.has_discards.store(true, Relaxed);
        }
    }

    pub fn discard_some(&self) -> Result<()> {
        // Hold the journal lock throughout. A change that runs out of space commits before it retries, so it waits for
        // this lock until the piece can be allocated again.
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
