//! Writes the streams of one commit to the subfiles, and makes them durable. A stream is a run of blocks that fill
//! holes, and so can go straight to their place without being logged.
//!
//! Long streams may be started while the commit is still gathering batches. That is only a head start: `finish` writes
//! whatever was not written by then, or failed.

use super::Shortfall;
use super::apply::{hint_kept, write_blocks};
use crate::error::{Result, unless_refused};
use crate::format::change::{Change, Changes, Run};
use crate::members::{Disk, Lane, Members, Obstacle, SuperblockWriter, Ticket, lead_blocks};
use crate::types::{ObjectId, Slot, Slots};
use member_fs::Handle;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use threads::Mutex;

/// With more files than this, one sync of the whole member is cheaper than one for each.
const MAX_SINGLY_SYNCED: usize = 3;
/// A run is long if it has at least a segment's blocks divided by this number. A file without a long run is not started
/// early, because it is better written together with its neighbours.
const LONG_RUNS_A_SEGMENT: usize = 128;

/// The streams of one commit. Dropping this waits for the writes in progress, so drop it before releasing the commit
/// lock.
pub struct Streams<'a> {
    members: &'a Members,
    begun: Arc<Mutex<BTreeMap<(Slot, ObjectId), Stream>>>,
    tickets: Vec<Ticket<()>>,
}

/// The runs that have been written to one subfile, but not yet synced.
struct Stream {
    file: Handle,
    was_empty: bool,
    /// The runs, keyed by their first row.
    written: BTreeMap<u64, Run>,
}

impl<'a> Streams<'a> {
    pub fn new(members: &'a Members) -> Self {
        Self { members, begun: Arc::default(), tickets: Vec::new() }
    }

    /// Starts writing the files that have long runs. Does not wait, and does not sync.
    pub(super) fn start(&mut self, changes: &Arc<Changes>) {
        for slot in self.members.admitted().iter() {
            let (changes, begun) = (changes.clone(), self.begun.clone());
            let most_files = self.members.disks().open_files();
            let long_run_blocks = self.members.sizing().segment_blocks / LONG_RUNS_A_SEGMENT;
            self.tickets.push(self.members.io().start(slot, Lane::Stream, move |disk| {
                let has_long_run = |(_, change): &(&ObjectId, &Arc<Change>)| {
                    runs_on(slot, change).any(|(_, run)| run.len() >= long_run_blocks)
                };
                for (&id, change) in changes.iter().filter(has_long_run).take(most_files) {
                    let earlier = begun.lock().remove(&(slot, id));
                    let earlier = Cell::new(earlier);
                    let written = disk.or_displace(id, || write(disk, id, change, earlier.take()));
                    if let Some(stream) = unless_refused(written)? {
                        begun.lock().insert((slot, id), stream);
                    }
                }
                Ok(())
            }));
        }
    }

    /// Writes the remaining streams on `slots`, and syncs them all. A member that has no space for an object, or
    /// refuses it, is marked in the superblock as having missed that object.
    pub(super) fn finish(
        self,
        writer: &SuperblockWriter,
        changes: &Arc<Changes>,
        slots: Slots,
    ) -> Result<()> {
        let members = self.members;
        let (changes, begun) = (changes.clone(), self.begun.clone());
        let results = members.io().each(slots, Lane::Stream, move |disk| {
            write_and_sync(disk, &changes, |id| begun.lock().remove(&(disk.slot(), id)))
        });
        drop(self);
        let mut shortfall = Shortfall::default();
        for (slot, short) in members.io().of_those_in_use(results)? {
            shortfall.add_data(slot, short);
        }
        shortfall.check(members)?;
        shortfall.undo_catch_up(members);
        if shortfall.is_empty() {
            return Ok(());
        }
        writer.update(|superblock| shortfall.mark(superblock))
    }
}

impl Drop for Streams<'_> {
    fn drop(&mut self) {
        for ticket in self.tickets.drain(..) {
            _ = self.members.io().finish(ticket);
        }
    }
}

fn runs_on(slot: Slot, change: &Change) -> impl Iterator<Item = (u64, &Run)> {
    change.streams.range((slot, 0)..=(slot, u64::MAX)).map(|(&(_, row), run)| (row, run))
}

/// Writes an object's runs to one member, except the runs that `earlier` has already written.
fn write(
    disk: &Disk,
    id: ObjectId,
    change: &Change,
    earlier: Option<Stream>,
) -> io::Result<Stream> {
    // A repair may have replaced the subfile with a substitute since `earlier`. Then everything is written again.
    let mut stream = match earlier.filter(|_| !disk.substitutes().has(id)) {
        Some(stream) => stream,
        None => {
            let file = disk.writable_subfile(id)?;
            let was_empty = disk.io()?.stat(&file)?.len_bytes == 0;
            Stream { file, was_empty, written: BTreeMap::new() }
        }
    };
    hint_kept(disk, &stream.file, change)?;
    for (row, run) in runs_on(disk.slot(), change) {
        if stream.written.insert(row, run.clone()).is_none_or(|old| !Arc::ptr_eq(&old, run)) {
            // The disk's head may be anywhere before the first run. A short first write leads it to the start of the
            // run, so that the disk does not go through the pieces of a long write backwards.
            let (lead, rest) =
                run.split_at(if stream.written.len() == 1 { lead_blocks(run.len()) } else { 0 });
            for (row, part) in [(row, lead), (row + lead.len() as u64, rest)] {
                if !part.is_empty() {
                    write_blocks(disk, &stream.file, row, part.iter())?;
                }
            }
        }
    }
    Ok(stream)
}

/// Writes and syncs one member's streams. Returns the objects that the member refused or had no space for.
fn write_and_sync(
    disk: &Disk,
    changes: &Changes,
    take_begun: impl Fn(ObjectId) -> Option<Stream>,
) -> io::Result<Vec<(ObjectId, Obstacle)>> {
    let own: Vec<_> =
        changes.iter().filter(|it| runs_on(disk.slot(), it.1).next().is_some()).collect();
    let singly = own.len() <= MAX_SINGLY_SYNCED;
    let mut short = Vec::new();
    for (&id, change) in own {
        // A retry writes all runs again, since a failed sync may have lost any of them.
        let earlier = Cell::new(take_begun(id));
        let store = || {
            let stream = write(disk, id, change, earlier.take())?;
            if singly {
                disk.sync_data(&stream.file)?;
                disk.sync_name(id, stream.was_empty)?;
            }
            Ok(())
        };
        short.extend(disk.store(id, store)?.err().map(|obstacle| (id, obstacle)));
    }
    if !singly {
        disk.sync_all()?;
    }
    disk.check().map(|()| short)
}
