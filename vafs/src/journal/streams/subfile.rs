//! Writes an object's streams to its subfile on one member. Runs on that member's thread.

use super::Receipt;
use crate::format::change::{Change, Run};
use crate::journal::apply::{give_hints, write_blocks};
use crate::members::{Disk, lead_blocks};
use crate::types::{ObjectId, Slot};
use member_fs::Handle;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

/// A subfile to which runs have been written, but not yet synced.
pub struct Stream {
    file: Handle,
    was_empty: bool,
    receipt: Receipt,
    /// Whether any run has been written.
    has_begun: bool,
    /// The runs that are written and still in memory, keyed by their first row.
    written: BTreeMap<u64, Run>,
}

pub fn runs_on(slot: Slot, change: &Change) -> impl Iterator<Item = (u64, &Run)> {
    change.streams.range((slot, 0)..=(slot, u64::MAX)).map(|(&(_, row), run)| (row, run))
}

impl Stream {
    fn open(disk: &Disk, id: ObjectId) -> io::Result<Self> {
        let write_epoch = disk.write_epoch();
        let file = disk.writable_subfile(id)?;
        let stat = disk.io()?.stat(&file)?;
        Ok(Self {
            file,
            was_empty: stat.len_bytes == 0,
            receipt: Receipt { write_epoch, inode: stat.inode },
            has_begun: false,
            written: BTreeMap::new(),
        })
    }

    /// Writes an object's runs, except those that `earlier` has already written.
    pub fn write(
        disk: &Disk,
        id: ObjectId,
        change: &Change,
        earlier: Option<Self>,
    ) -> io::Result<Self> {
        // A repair may have replaced the subfile with a substitute since `earlier`. Then everything is written again.
        let earlier = earlier.filter(|_| !disk.substitutes().has(id));
        let mut stream = earlier.map_or_else(|| Self::open(disk, id), Ok)?;
        give_hints(disk, &stream.file, change)?;
        for (row, run) in runs_on(disk.slot(), change) {
            if stream.written.insert(row, run.clone()).is_some_and(|old| Arc::ptr_eq(&old, run)) {
                continue;
            }
            // The disk's head may be anywhere before the first run. A short first write leads it to the start of the
            // run, so that the disk does not go through the pieces of a long write backwards.
            // A device's store does that itself, after it has found one place for the whole run.
            let has_begun = std::mem::replace(&mut stream.has_begun, true) || disk.is_device();
            let (lead, rest) = run.split_at(if has_begun { 0 } else { lead_blocks(run.len()) });
            for (row, part) in [(row, lead), (row + lead.len() as u64, rest)] {
                if !part.is_empty() {
                    write_blocks(disk, &stream.file, row, part.iter())?;
                }
            }
        }
        Ok(stream)
    }

    pub fn sync(&self, disk: &Disk, id: ObjectId) -> io::Result<()> {
        disk.sync_data(&self.file)?;
        disk.sync_name(id, self.was_empty)
    }

    pub fn receipt(&self) -> Receipt {
        self.receipt
    }

    /// Lets go of the run that begins at `row`.
    pub fn forget(&mut self, row: u64) {
        self.written.remove(&row);
    }
}
