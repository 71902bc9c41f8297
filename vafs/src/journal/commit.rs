//! Commits what is sealed: streams first, then the log entry that publishes them.

use super::{Journal, Log, Streams, frames};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::entry;
use crate::tally::Tally;
use crate::types::Slots;
use std::sync::Arc;

/// Streams cost a sync of their own, which so few blocks are not worth.
const MAX_LOGGED_STREAM_BLOCKS: usize = 64;

impl Journal {
    /// Begins to write what is sealed so far, while more is gathered for the same commit.
    pub fn start_streams(&self, _: &Log, streams: &mut Streams<'_>) {
        debug_assert!(self.streams_are_safe(), "a checkpoint or replay would undo a stream");
        streams.start(&Arc::new(self.unapplied.read().sealed.clone()));
    }

    /// Makes all that is sealed durable as commit number `commit`, and says what was streamed.
    /// On an error it all stays sealed, and becomes part of the next commit.
    pub fn commit(&self, log: &mut Log, commit: u64, streams: Streams<'_>) -> Result<Tally> {
        let mut streamed = Tally::default();
        if !self.has_sealed() {
            return Ok(streamed);
        }
        log.writer.settle()?;
        self.members
            .check_invariant(commit > log.last_commit, "a commit's number is not above the last")?;
        self.log_short_streams();
        debug_assert!(self.streams_are_safe(), "a checkpoint or replay would undo a stream");
        let changes = Arc::new(self.unapplied.read().sealed.clone());
        for ((slot, _), run) in changes.values().flat_map(|change| &change.streams) {
            streamed[slot.index()] += run.len() as u64 * BLOCK;
        }
        let slots = self.members.admitted().iter().filter(|slot| streamed[slot.index()] > 0);
        let span = tracing::debug_span!("streams", bytes = streamed.iter().sum::<u64>());
        span.in_scope(|| streams.finish(&log.writer, &changes, slots.collect()))?;
        // The entry may count without this process, so whoever missed a stream is marked first.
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
        let mut unapplied = self.unapplied.write();
        let (changes, _freed_after_unlocking) = (std::mem::take(&mut unapplied.sealed), entry);
        self.remember(&mut unapplied, log, commit, changes);
        Ok(streamed)
    }

    /// Whether no stream goes to a row that a logged change frees or writes.
    fn streams_are_safe(&self) -> bool {
        let unapplied = self.unapplied.read();
        unapplied.sealed.iter().all(|(id, sealed)| {
            let Some(logged) = unapplied.logged.get(id) else { return true };
            sealed.streams.iter().all(|(&(slot, first), run)| {
                let mut rows = first..first + run.len() as u64;
                let mut frees =
                    logged.spaces.iter().filter(|it| !it.reserved && it.members.has(slot));
                frees.all(|it| it.rows.end <= rows.start || rows.end <= it.rows.start)
                    && rows.all(|row| logged.block(slot, row).is_none())
            })
        })
    }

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
