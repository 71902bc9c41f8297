//! Commits the sealed changes: first writes the streams, and then the log entry that refers to them.

use super::{Journal, Log, Streams, frames};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::entry;
use crate::tally::Tally;
use crate::types::Slots;
use std::sync::Arc;

/// Up to this many blocks are logged instead of streamed, because streams cost a sync of their own.
const MAX_LOGGED_STREAM_BLOCKS: usize = 64;

impl Journal {
    /// Makes all sealed changes durable as commit number `commit`, and returns the bytes streamed to each member. On an
    /// error the changes stay sealed, and become part of the next commit.
    pub fn commit(&self, log: &mut Log, commit: u64, streams: Streams<'_>) -> Result<Tally> {
        if !self.has_sealed() {
            return Ok(Tally::default());
        }
        log.writer.settle()?;
        self.members
            .check_invariant(commit > log.last_commit, "a commit's number is not above the last")?;
        self.log_short_streams();
        let mut streamed = log.released.written_bytes();
        debug_assert!(self.streams_are_safe(), "a checkpoint or replay would undo a stream");
        let changes = Arc::new(self.unapplied.read().sealed.clone());
        for ((slot, _), run) in changes.values().flat_map(|change| &change.streams) {
            streamed[slot.index()] += run.len() as u64 * BLOCK;
        }
        let slots = self.members.admitted().iter().filter(|slot| streamed[slot.index()] > 0);
        let slots = slots.collect::<Slots>() | log.released.slots() & self.members.admitted();
        let span = tracing::debug_span!("streams", bytes = streamed.iter().sum::<u64>());
        span.in_scope(|| streams.finish(log, &changes, slots))?;
        // Once written, the entry may be replayed even if this process dies. So first record in the superblock which
        // members missed a stream.
        log.writer.settle()?;
        let entry = entry::encode(&changes);
        drop(changes);
        let spread = frames::plan(&self.members, log.position, commit, &entry);
        log.may_have_grown |= log.position + 1 + spread.share_blocks() as u64
            > self.members.sizing().log_blocks as u64;
        let span = tracing::debug_span!("log entry", commit, blocks = entry.len());
        span.in_scope(|| frames::write(&self.members, spread, &entry, Slots::ALL))?;
        log.writer.settle()?;

        let strangers = spread.participants - self.members.superblock().slots(|_| true);
        self.members.check_invariant(
            strangers.is_empty(),
            "the log has a share on a disk that is no member",
        )?;
        log.position += 1 + spread.share_blocks() as u64;
        log.released = Default::default();
        let mut unapplied = self.unapplied.write();
        let (changes, _freed_after_unlocking) = (std::mem::take(&mut unapplied.sealed), entry);
        self.remember(&mut unapplied, log, commit, changes);
        Ok(streamed)
    }

    /// Checks that no stream goes to a row that a logged change frees or writes. A checkpoint or replay of that change
    /// would destroy the streamed block.
    pub(super) fn streams_are_safe(&self) -> bool {
        let unapplied = self.unapplied.read();
        unapplied.sealed.iter().all(|(id, sealed)| {
            let Some(logged) = unapplied.logged.get(id) else { return true };
            sealed.streams.iter().all(|(&(slot, first), run)| {
                let mut rows = first..first + run.len() as u64;
                let mut frees =
                    logged.spaces.iter().filter(|it| !it.preallocated && it.members.has(slot));
                frees.all(|it| it.rows.end <= rows.start || rows.end <= it.rows.start)
                    && rows.all(|row| logged.block(slot, row).is_none())
            })
        })
    }

    /// Turns all sealed streams into logged blocks, if together they are too short to be worth a sync.
    fn log_short_streams(&self) {
        let sealed = &mut self.unapplied.write().sealed;
        let blocks: usize =
            sealed.values().flat_map(|change| change.streams.values()).map(|run| run.len()).sum();
        if blocks <= MAX_LOGGED_STREAM_BLOCKS.min(self.members.sizing().log_blocks / 16) {
            let streaming = sealed.values_mut().filter(|change| !change.streams.is_empty());
            for change in streaming {
                Arc::make_mut(change).log_streams();
            }
        }
    }
}
