//! Writes the streams of one commit to their places, and makes them durable.
//!
//! Long ones may begin before the commit is complete. That is only a head start: whatever was not
//! written, or met any trouble, is written when the commit is made.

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
/// A file with only shorter runs is better written together with its neighbours.
const LONG_RUNS_A_SEGMENT: usize = 128;

/// Nothing is being written once this is dropped, so it must not outlive the commit lock.
pub struct Streams<'a> {
    members: &'a Members,
    begun: Arc<Mutex<BTreeMap<(Slot, ObjectId), Stream>>>,
    tickets: Vec<Ticket<()>>,
}

/// What one subfile has been given, and has not synced.
struct Stream {
    file: Handle,
    was_empty: bool,
    /// By their first rows.
    written: BTreeMap<u64, Run>,
}

impl<'a> Streams<'a> {
    pub fn new(members: &'a Members) -> Self {
        Self { members, begun: Arc::default(), tickets: Vec::new() }
    }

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

    /// Writes the rest on these members and syncs it all. Those that cannot take an object are
    /// marked as having missed it.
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

/// Writes the runs that are not among the `earlier` ones.
fn write(
    disk: &Disk,
    id: ObjectId,
    change: &Change,
    earlier: Option<Stream>,
) -> io::Result<Stream> {
    // A repair may have displaced the subfile meanwhile.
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
            // The head comes to the first run from wherever the last commit left it.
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

/// Returns the objects that the member did not take.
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
        // A second try writes all again, since a sync that failed may have lost any of it.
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
