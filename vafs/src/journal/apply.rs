//! Puts committed changes in place in the subfiles. Every step is safe to repeat.

use super::{Checkpoint, Journal, Shortfall};
use crate::block::{BLOCK, Block};
use crate::error::Result;
use crate::format::change::Change;
use crate::format::record::{Link, Record};
use crate::members::home::SHELF_IDS;
use crate::members::{Disk, Lane, Stored, caching_for};
use crate::ranges::runs;
use crate::types::{ObjectId, Slot};
use member_fs::Handle;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

/// Preallocating more than this in one call could take longer than the member's deadline.
const MAX_ALLOCATED_BYTES: u64 = 1 << 30;

/// The handle and inode number of a subfile that has received all its changes except the record.
type Placed = Stored<(Handle, u64)>;

/// The change of an object that is not gone.
#[derive(Clone)]
struct Living {
    record: Record,
    change: Arc<Change>,
    /// Whether to cut the subfiles off after their last used row.
    trims: bool,
}

impl Journal {
    /// Removes the subfiles of objects that are gone, then writes the others.
    pub fn apply(&self, checkpoint: &Checkpoint, shortfall: &mut Shortfall) -> Result<()> {
        let Checkpoint { changes, totals, .. } = checkpoint;
        // A change without a header only rewrites a record as it was read. After damage to the log, that record can
        // be newer than the last commit.
        let is_committed = |it: &Arc<Change>| {
            let is_logged = it.record.is_none_or(|it| it.commit <= totals.commit);
            it.streams.is_empty() && (it.header.is_none() || is_logged)
        };
        self.members.check_invariant(
            changes.values().all(is_committed),
            "a checkpoint puts in place what is not committed",
        )?;
        let gone: Vec<ObjectId> =
            changes.iter().filter(|it| it.1.record.is_none()).map(|it| *it.0).collect();
        // Keep the shelf (directory of subfiles) for new objects even if it is empty, until the next shelf is begun.
        let newest = totals.next_id / SHELF_IDS;
        let passed = self.members.superblock().next_id / SHELF_IDS..newest;
        let mut shelves: BTreeSet<u64> =
            gone.iter().map(|id| id.0 / SHELF_IDS).chain(passed).collect();
        shelves.remove(&newest);
        if !gone.is_empty() || !shelves.is_empty() {
            let remove = move |disk: &Disk| {
                for &id in gone.iter() {
                    disk.remove_subfile(id)?;
                }
                shelves.iter().try_for_each(|&shelf| disk.remove_shelf(shelf))
            };
            self.members.io().write_each(self.members.admitted(), remove)?;
            self.members.io().align_stores()?;
        }
        let living = |(&id, change): (&ObjectId, &Arc<Change>)| {
            Some(Living {
                record: change.record?,
                change: change.clone(),
                trims: checkpoint.trims(id, change),
            })
        };
        let living: Vec<_> = changes.iter().filter_map(living).collect();
        living
            .chunks(self.members.disks().open_files())
            .try_for_each(|some| self.apply_some(some.into(), shortfall))
    }

    /// Applies changes in two passes. A record holds the inode numbers of the object's subfiles on the other members,
    /// so all members first write everything else, and then the records.
    fn apply_some(&self, changes: Arc<[Living]>, shortfall: &mut Shortfall) -> Result<()> {
        let own = changes.clone();
        let placed = self.members.io().each(self.members.admitted(), Lane::Write, move |disk| {
            let place = |it: &Living| disk.store(it.record.attr.object_id(), || place(disk, it));
            own.iter().map(place).collect::<io::Result<Vec<Placed>>>()
        });
        let placed = self.members.io().of_those_in_use(placed)?;
        let mut records: Vec<_> = changes.iter().map(|it| (it.record, Link::default())).collect();
        for (slot, files) in &placed {
            for ((_, link), file) in records.iter_mut().zip(files) {
                link.set(*slot, file.as_ref().map_or(0, |file| file.1));
            }
        }
        let records = Arc::new(records);
        let start = |(slot, files): (Slot, Vec<Placed>)| {
            let records = records.clone();
            self.members.io().start(slot, Lane::Write, move |disk| {
                let mut short = Vec::new();
                for ((record, link), file) in records.iter().zip(files) {
                    let bytes = record.encode(link, disk.stamp());
                    let stored = match file {
                        Ok((file, _)) => disk.store(record.attr.object_id(), || {
                            disk.io()?.set_record(&file, &bytes)
                        })?,
                        Err(obstacle) => Err(obstacle),
                    };
                    short.extend(stored.err().map(|obstacle| (record.attr.object_id(), obstacle)));
                }
                Ok(short)
            })
        };
        let tickets: Vec<_> = placed.into_iter().map(start).collect();
        let results = tickets
            .into_iter()
            .map(|ticket| (ticket.slot(), self.members.io().finish(ticket)))
            .collect();
        for (slot, short) in self.members.io().of_those_in_use(results)? {
            shortfall.add_data(slot, short);
        }
        self.members.io().align_stores()
    }
}

/// Applies all of a change except the record to one member's subfile, and returns the subfile's handle and inode
/// number.
fn place(disk: &Disk, Living { record, change, trims }: &Living) -> io::Result<(Handle, u64)> {
    let slot = disk.slot();
    let file = disk.writable_subfile(record.attr.object_id())?;
    give_hints(disk, &file, change)?;
    // An unreadable record cannot be overwritten either. Find that out now, while a substitute file can still take the
    // subfile's place.
    disk.io()?.record(&file)?;
    let stat = disk.io()?.stat(&file)?;
    let mut len_bytes = stat.len_bytes;
    for fact in change.spaces.iter().filter(|fact| fact.members.has(slot)) {
        let start = fact.rows.start * BLOCK;
        let end = fact.rows.end * BLOCK;
        if fact.preallocated {
            // Do not preallocate past the member's file size limit. Such rows are given up before anything is written
            // to them.
            let end = end.min(disk.max_file_bytes());
            for start in (start..end).step_by(MAX_ALLOCATED_BYTES as usize) {
                disk.io()?.allocate(&file, start, MAX_ALLOCATED_BYTES.min(end - start))?;
                len_bytes = len_bytes.max(end);
            }
        } else if start < len_bytes {
            disk.punch(&file, start..end.min(len_bytes.next_multiple_of(BLOCK)))?;
        }
    }
    let own = change
        .blocks
        .iter()
        .filter_map(|(&row, copies)| Some((row, &copies.iter().find(|copy| copy.0.has(slot))?.1)));
    for (row, run) in runs(own) {
        disk.meter().slow_places().forget(record.attr.object_id(), row..row + run.len() as u64);
        write_blocks(disk, &file, row, run.into_iter())?;
    }
    if let Some(header) = &change.header {
        let bytes = if record.homes.has(slot) { &header.bytes[..] } else { &[] };
        if !bytes.is_empty() {
            disk.write_header(record.attr.object_id(), &file, bytes, *trims)?;
        }
        let limit = (header.end_row * BLOCK).max(bytes.len() as u64);
        if *trims && len_bytes > limit {
            disk.shrink(&file, len_bytes, limit)?;
        }
    }
    Ok((file, stat.inode))
}

/// Tells a device's store which rows are seldom read, so that it can keep the best places for the present contents.
pub fn give_hints(disk: &Disk, file: &Handle, change: &Change) -> io::Result<()> {
    if !disk.is_device() {
        return Ok(());
    }
    for (_, rows) in change.parity_rows.iter().filter(|it| it.0.has(disk.slot())) {
        disk.io()?.expect_parity(file, rows.start * BLOCK..rows.end * BLOCK);
    }
    for rows in change.kept_rows.iter() {
        disk.io()?.expect_kept(file, rows.start * BLOCK..rows.end * BLOCK);
    }
    Ok(())
}

pub fn write_blocks<'a>(
    disk: &Disk,
    file: &Handle,
    row: u64,
    run: impl ExactSizeIterator<Item = &'a Block>,
) -> io::Result<()> {
    let caching = caching_for(run.len());
    disk.write(file, row, run.map(|block| &block[..]), caching)
}
