//! Commits the sealed changes: first writes the streams, and then the log entry that refers to them.

use super::frames::{self, Turn};
use super::{Journal, Log, Streams};
use crate::block::{BLOCK, Block};
use crate::error::Result;
use crate::format::change::{Change, Changes};
use crate::format::entry;
use crate::format::log_place::ClosedStretch;
use crate::tally::Tally;
use crate::types::Slots;
use std::sync::Arc;

/// Up to this many blocks are logged instead of streamed, because streams cost a sync of their own.
const MAX_LOGGED_STREAM_BLOCKS: usize = 64;

/// The log entry of all sealed changes, whose streams are durable.
pub struct Entry {
    blocks: Vec<Block>,
    /// The bytes that were streamed to each member.
    streamed: Tally,
}

pub(super) fn stream_blocks(change: &Change) -> usize {
    change.streams.values().map(|run| run.len()).sum()
}

impl Journal {
    /// Turns all sealed streams into logged blocks, if together they are too short to be worth a sync.
    pub fn log_short_streams(&self) {
        let sealed = &mut self.unapplied.write().sealed;
        let blocks: usize = sealed.values().map(|it| stream_blocks(it)).sum();
        if blocks <= MAX_LOGGED_STREAM_BLOCKS.min(self.members.sizing().log_blocks / 16) {
            let streaming = sealed.values_mut().filter(|change| !change.streams.is_empty());
            for change in streaming {
                Arc::make_mut(change).log_streams();
            }
        }
    }

    /// The first step of a commit: makes the streams of all sealed changes durable.
    pub fn sync_streams(&self, log: &Log, streams: Streams<'_>) -> Result<Entry> {
        log.writer.settle()?;
        let mut streamed = log.released.written_bytes();
        debug_assert!(self.unapplied.read().streams_are_safe(), "a replay would undo a stream");
        let changes = Arc::new(self.unapplied.read().sealed.clone());
        for ((slot, _), run) in changes.values().flat_map(|change| &change.streams) {
            streamed[slot.index()] += run.len() as u64 * BLOCK;
        }
        let slots = self.members.admitted().iter().filter(|slot| streamed[slot.index()] > 0);
        let slots = slots.collect::<Slots>() | log.released.slots() & self.members.admitted();
        let span = tracing::debug_span!("streams", bytes = streamed.iter().sum::<u64>());
        span.in_scope(|| streams.finish(self, log, &changes, slots))?;
        Ok(Entry { blocks: entry::encode(&changes), streamed })
    }

    /// Whether `entry` fits in the log as it is.
    pub fn has_room_for(&self, log: &Log, entry: &Entry) -> bool {
        frames::frame_blocks(&self.members, entry.blocks.len()) <= self.room_blocks(log)
    }

    /// The second step: makes all sealed changes durable as commit number `commit`, and returns the bytes streamed to each
    /// member. On an error in either step the changes stay sealed, and become part of the next commit.
    pub fn commit(&self, log: &mut Log, commit: u64, entry: Entry) -> Result<Tally> {
        self.write_entry(log, commit, &entry.blocks, Turn::OfLog)?;
        (log.released, log.has_left_out) = Default::default();
        let mut unapplied = self.unapplied.write();
        let changes: Changes = std::mem::take(&mut unapplied.sealed);
        self.remember(&mut unapplied, log, commit, changes);
        Ok(entry.streamed)
    }

    /// Appends an entry to the log, durably.
    pub(super) fn write_entry(
        &self,
        log: &mut Log,
        commit: u64,
        entry: &[Block],
        turn: Turn,
    ) -> Result<()> {
        let members = &self.members;
        members.check_invariant(
            commit > log.last_commit(),
            "a commit's number is not above the last",
        )?;
        // Once written, the entry may be replayed even if this process dies. So first record in the superblock which
        // members missed a stream.
        log.writer.settle()?;
        let spread = loop {
            let spread = frames::plan(members, log.position, commit, entry, turn);
            let end = log.position + 1 + spread.share_blocks() as u64;
            if log.place.limit().is_none_or(|limit| end <= limit) {
                log.may_have_grown |= end > self.log_blocks();
                break spread;
            }
            let written =
                ClosedStretch { nonce: spread.nonce, blocks: log.place.start..log.position };
            log.go_on_after(written, members.random())?;
        };
        let span = tracing::debug_span!("log entry", commit, blocks = entry.len());
        span.in_scope(|| frames::write(members, spread, entry, Slots::ALL))?;
        log.writer.settle()?;

        let strangers = spread.participants - members.superblock().slots(|_| true);
        members.check_invariant(
            strangers.is_empty(),
            "the log has a share on a disk that is no member",
        )?;
        log.position += 1 + spread.share_blocks() as u64;
        Ok(())
    }
}
