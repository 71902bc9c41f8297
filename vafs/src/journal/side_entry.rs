//! Logs a *side entry*: all sealed changes except long writes that are still going on. An `fsync` then need not wait for
//! another file's streams to be synced.
//!
//! What is left out stays sealed, and the commit that is gathering it logs it later. Nothing else depends on it, because only
//! `Change::is_plain_write` may be left out. After a crash, such a file is as if its last writes had not been made.

use super::commit::stream_blocks;
use super::frames::{self, Turn};
use super::{Journal, Log, Streams};
use crate::block::Block;
use crate::error::Result;
use crate::format::change::Changes;
use crate::format::entry;
use crate::types::ObjectId;
use std::sync::Arc;

pub struct SideEntry {
    ids: Vec<ObjectId>,
    blocks: Vec<Block>,
}

impl Journal {
    /// Prepares a side entry that leaves out `long_writes`, as far as they may be. Returns `None` if the other changes have
    /// streams that are worth a sync, or if the log is too full.
    pub fn plan_side_entry(
        &self,
        log: &Log,
        streams: &Streams<'_>,
        long_writes: &[ObjectId],
    ) -> Option<SideEntry> {
        let mut changes: Changes = self.unapplied.read().sealed.clone();
        changes.retain(|id, change| !(change.is_plain_write && long_writes.contains(id)));
        let has_begun = |&id: &ObjectId| streams.has_begun(id) || log.released.has(id);
        let streamed_blocks: usize = changes.values().map(|it| stream_blocks(it)).sum();
        if changes.keys().any(has_begun) || streamed_blocks as u64 > self.log_blocks() / 16 {
            return None;
        }
        for change in changes.values_mut().filter(|change| !change.streams.is_empty()) {
            Arc::make_mut(change).log_streams();
        }
        let blocks = entry::encode(&changes);
        // No checkpoint can free the log until the long writes are logged too, so leave space for any commit.
        let needed_blocks =
            frames::frame_blocks(&self.members, blocks.len()) + self.log_blocks() / 2;
        if needed_blocks > self.room_blocks(log) {
            return None;
        }
        let ids = changes.keys().copied().collect();
        self.unapplied.write().sealed.extend(changes);
        Some(SideEntry { ids, blocks })
    }

    /// Makes a side entry durable as commit number `commit`. Nothing may have been sealed since it was planned.
    pub fn commit_aside(&self, log: &mut Log, commit: u64, entry: SideEntry) -> Result<()> {
        if entry.ids.is_empty() {
            return Ok(());
        }
        log.side_entries += 1;
        self.write_entry(log, commit, &entry.blocks, Turn::Aside { number: log.side_entries })?;
        let mut unapplied = self.unapplied.write();
        let changes = entry.ids.iter().filter_map(|id| unapplied.sealed.remove_entry(id)).collect();
        log.has_left_out = !unapplied.sealed.is_empty();
        self.remember(&mut unapplied, log, commit, changes);
        Ok(())
    }
}
