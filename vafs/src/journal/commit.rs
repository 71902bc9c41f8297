//! Commits what is sealed: streams first, then the log entry that publishes them.

use super::apply::write_blocks;
use super::{Journal, Log, Shortfall, frames};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::change::Changes;
use crate::format::entry;

use crate::members::space::Tally;
use crate::members::{Disk, Lane, Obstacle};
use crate::types::{Id, Slot, Slots};

use std::io;
use std::sync::Arc;

/// Streams cost a sync of their own, which so few blocks are not worth.
const MAX_LOGGED_STREAM_BLOCKS: usize = 64;
/// With more files than this, one sync of the whole member is cheaper than one for each.
const MAX_SINGLY_SYNCED: usize = 3;

impl Journal {
    /// Makes all that is sealed durable as commit number `commit`, and says what was streamed.
    /// On an error it all stays sealed, and becomes part of the next commit.
    pub fn commit(&self, log: &mut Log, commit: u64) -> Result<Tally> {
        let mut streamed = Tally::default();
        if !self.has_sealed() {
            return Ok(streamed);
        }
        self.members.settle(&log.permit)?;
        debug_assert!(commit > log.last_commit, "commit {commit} follows {}", log.last_commit);
        self.log_short_streams();
        debug_assert!(self.streams_are_safe(), "a checkpoint or replay would undo a stream");
        let changes = Arc::new(self.layers.read().sealed.clone());
        for ((slot, _), run) in changes.values().flat_map(|change| &change.streams) {
            streamed[slot.index()] += run.len() as u64 * BLOCK;
        }
        self.stream(
            log,
            &changes,
            self.members.admitted().iter().filter(|slot| streamed[slot.index()] > 0).collect(),
        )?;

        // The entry may count without this process, so whoever missed a stream is marked first.
        self.members.settle(&log.permit)?;
        let entry = entry::encode(&changes);
        drop(changes);
        let spread = frames::plan(&self.members, log.position, commit, &entry);
        frames::write(&self.members, spread, &entry, Slots::ALL)?;
        self.members.settle(&log.permit)?;

        debug_assert!(
            (spread.participants - self.members.superblock().slots(|_| true)).is_empty(),
            "the log has a share on a disk that is no member"
        );
        log.position += 1 + spread.share_blocks() as u64;
        let mut layers = self.layers.write();
        let (changes, _freed_after_unlocking) = (std::mem::take(&mut layers.sealed), entry);
        self.remember(&mut layers, log, commit, changes);
        Ok(streamed)
    }

    /// Whether no stream goes to a row that a logged change frees or writes.
    fn streams_are_safe(&self) -> bool {
        let layers = self.layers.read();
        layers.sealed.iter().all(|(id, sealed)| {
            let Some(logged) = layers.logged.get(id) else { return true };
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
        let sealed = &mut self.layers.write().sealed;
        let blocks: usize =
            sealed.values().flat_map(|change| change.streams.values()).map(Vec::len).sum();
        if blocks <= MAX_LOGGED_STREAM_BLOCKS.min(self.members.sizing.log_blocks / 16) {
            let streaming = sealed.values_mut().filter(|change| !change.streams.is_empty());
            for change in streaming {
                Arc::make_mut(change).log_streams();
            }
        }
    }

    fn stream(&self, log: &Log, changes: &Arc<Changes>, slots: Slots) -> Result<()> {
        let changes = changes.clone();
        let mut shortfall = Shortfall::default();
        for (slot, short) in
            self.members.each(slots, Lane::Write, move |disk| write_streams(disk, &changes))
        {
            match short {
                Ok(ids) => shortfall.add_data(slot, ids),
                Err(error) if self.members.attached().has(slot) => return Err(error),
                Err(_) => {}
            }
        }
        shortfall.check(&self.members)?;
        shortfall.undo_catch_up(&self.members);
        if shortfall.is_empty() {
            Ok(())
        } else {
            self.members.update(&log.permit, |superblock| shortfall.mark(superblock))
        }
    }
}

/// Returns the objects that the member did not take.
fn write_streams(disk: &Disk, changes: &Changes) -> io::Result<Vec<(Id, Obstacle)>> {
    let slot: Slot = disk.stamp.slot;
    let own = |id: &Id| changes[id].streams.range((slot, 0)..=(slot, u64::MAX));
    let ids: Vec<Id> = changes.keys().copied().filter(|id| own(id).next().is_some()).collect();
    let singly = ids.len() <= MAX_SINGLY_SYNCED;
    let mut short = Vec::new();
    for id in ids {
        let write = || {
            let file = disk.writable_subfile(id)?;
            let was_empty = singly && disk.io()?.stat(&file)?.len_bytes == 0;
            for (&(_, row), run) in own(&id) {
                write_blocks(disk, &file, row, run.iter())?;
            }
            if singly {
                disk.sync_data(&file)?;
                disk.sync_name(id, was_empty)?;
            }
            Ok(())
        };
        short.extend(disk.store(write)?.err().map(|obstacle| (id, obstacle)));
    }
    if !singly {
        disk.sync_all()?;
    }
    disk.check().map(|()| short)
}
