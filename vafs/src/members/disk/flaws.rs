//! Reads and writes around the bad sectors of a member that is otherwise alive.
//!
//! One bad sector fails a whole request, and a drive may take minutes to say so. So a failed read is
//! repeated block by block if errors come quickly. If they do not, that waits until the other members
//! have proved not to be enough.

use super::Disk;
use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::error::{is_shortage, is_unreadable};
use crate::format::superblock::{Predecessor, Superblock};
use crate::members::home::SUPERBLOCKS;
use crate::types::{ObjectId, Slot};
use member_fs::{Access, Caching, Handle};
use rustix::io::Errno;
use std::io::{IoSlice, Result};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use threads::Instant;

/// An error that took this long is not worth meeting again.
pub const SLOW_ERROR: Duration = Duration::from_millis(500);
/// A read that took this long on a disk that is otherwise quick has met a weak sector.
const WEAK_READ: Duration = Duration::from_secs(2);

/// An error that comes quickly so many times is a bad sector's, and not a loose cable's.
const TRIES: usize = 4;

/// How hard a read tries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// It leaves out what is known or suspected to be slow.
    Sparing,
    /// The same, and it looks out for weak sectors.
    Watchful,
    /// It asks for every block, however long that takes.
    Utmost,
}

/// Which of a member's subfiles of one object is meant. All but the present one may be out of date.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Generation {
    Present,
    /// The one that a substitute stands in for.
    Original,
    Predecessor,
    PredecessorsOriginal,
}

impl Generation {
    /// The latest first.
    pub const EARLIER: [Self; 3] = [Self::Original, Self::Predecessor, Self::PredecessorsOriginal];

    pub(in crate::members) fn is_original(self) -> bool {
        matches!(self, Self::Original | Self::PredecessorsOriginal)
    }
}

#[derive(Clone)]
pub enum RowRead {
    Read(Block),
    /// It or a block near it is about to become unreadable.
    Weak(Block),
    Unreadable,
    /// It was not asked for by itself.
    Skipped,
}

impl RowRead {
    pub fn block(&self) -> Option<&Block> {
        match self {
            Self::Read(block) | Self::Weak(block) => Some(block),
            Self::Unreadable | Self::Skipped => None,
        }
    }
}

impl Disk {
    /// Asks the disk itself, since the host's cache goes on answering for a dead one. The places
    /// have all been written, and lie far enough apart that no scratch reaches them all.
    pub fn is_dead(&self) -> bool {
        let first_block = |file: &Handle| self.read(file, 0, 1, Caching::Bypass);
        let has_copy = |name: &&str| {
            let file =
                self.io().and_then(|it| it.open_file(&self.home, name.as_ref(), Access::Read));
            file.and_then(|file| first_block(&file))
                .map_or_else(|error| is_shortage(&error), |_| true)
        };
        let has_frame = || first_block(&self.log).is_ok_and(|it| *it[0] != **Block::zeros());
        self.remains.is_none() && !SUPERBLOCKS.iter().any(has_copy) && !has_frame()
    }

    /// Runs work that is safe to repeat. `None` if a bad sector keeps it from its end, which is counted.
    pub fn unless_unreadable<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<Option<T>> {
        let began = Instant::now();
        for _ in 0..TRIES {
            match work() {
                Err(error) if is_unreadable(&error) && !self.is_dead() => {}
                result => return result.map(Some),
            }
            if began.elapsed() >= WEAK_READ {
                break;
            }
        }
        self.meter.io_errors.fetch_add(1, Relaxed);
        Ok(None)
    }

    /// Reads rows of an object's subfile, or with an id of 0 of the log. It fails only if the disk
    /// is dead, or for a shortage.
    pub fn read_rows(
        &self,
        (id, file): (ObjectId, &Handle),
        rows: Range<u64>,
        caching: Caching,
        effort: Effort,
    ) -> Result<Vec<RowRead>> {
        let Some(slow) = self.meter.slow_places.meeting(id, &rows) else {
            return self.read_together((id, file), rows, caching, effort);
        };
        if effort == Effort::Utmost {
            return self.read_singly((id, file), rows, effort);
        }
        let mut reads = Vec::new();
        for gap in slow.gaps(&rows) {
            reads.resize((gap.start - rows.start) as usize, RowRead::Skipped);
            reads.extend(self.read_together((id, file), gap, caching, effort)?);
        }
        reads.resize(rows.count(), RowRead::Skipped);
        Ok(reads)
    }

    fn read_together(
        &self,
        (id, file): (ObjectId, &Handle),
        rows: Range<u64>,
        caching: Caching,
        effort: Effort,
    ) -> Result<Vec<RowRead>> {
        let (began, count) = (Instant::now(), rows.clone().count());
        let result = self.read(file, rows.start, count, caching);
        let took = began.elapsed();
        match result {
            Ok(blocks) if effort == Effort::Watchful && took >= WEAK_READ && self.is_quick() => {
                return Ok(blocks.into_iter().map(RowRead::Weak).collect());
            }
            Ok(blocks) => return Ok(blocks.into_iter().map(RowRead::Read).collect()),
            Err(error) if is_shortage(&error) => return Err(error),
            Err(_) => {}
        }
        // The member may have been failed for this very read, and must not meet it again once it is back.
        if took >= SLOW_ERROR {
            self.meter.slow_places.remember(id, rows.clone());
        }
        if self.is_dead() {
            return Err(Errno::NODEV.into());
        }
        self.meter.io_errors.fetch_add(1, Relaxed);
        if count == 1 && caching == Caching::Bypass {
            Ok(vec![RowRead::Unreadable])
        } else if took >= SLOW_ERROR && effort != Effort::Utmost {
            Ok(vec![RowRead::Skipped; count])
        } else {
            self.read_singly((id, file), rows, effort)
        }
    }

    /// Past the host's cache, which reads more than it is asked for.
    fn read_singly(
        &self,
        (id, file): (ObjectId, &Handle),
        rows: Range<u64>,
        effort: Effort,
    ) -> Result<Vec<RowRead>> {
        let mut reads = Vec::new();
        for row in rows.clone() {
            let began = Instant::now();
            reads.push(match self.read(file, row, 1, Caching::Bypass) {
                Ok(mut blocks) => RowRead::Read(blocks.remove(0)),
                Err(error) if is_shortage(&error) || self.is_closed() => return Err(error),
                Err(_) => RowRead::Unreadable,
            });
            if began.elapsed() < SLOW_ERROR {
                self.meter.slow_places.forget(id, row..row + 1);
                continue;
            }
            self.meter.slow_places.remember(id, row..row + 1);
            if effort != Effort::Utmost {
                break;
            }
        }
        reads.resize(rows.count(), RowRead::Skipped);
        Ok(reads)
    }

    fn is_quick(&self) -> bool {
        let began = Instant::now();
        !self.is_dead() && began.elapsed() < SLOW_ERROR
    }

    /// Writes whole blocks. The host's cache may keep them in larger units, and then reads the rest of one.
    pub fn write_over_flaws(&self, file: &Handle, row: u64, blocks: &[Block]) -> Result<()> {
        let write = |caching| self.write(file, row, blocks.iter().map(|block| &block[..]), caching);
        match write(Caching::Keep) {
            Err(error)
                if is_unreadable(&error)
                    && self.read(file, row, blocks.len(), Caching::Keep).is_err() =>
            {
                write(Caching::Bypass)
            }
            result => result,
        }
    }

    /// Writes a header. A store reads the rest of a block that it is given only a part of, so
    /// a bad sector there has to be written whole.
    pub fn write_header(&self, id: ObjectId, file: &Handle, bytes: &[u8]) -> Result<()> {
        let rows = bytes.len().div_ceil(BLOCK_BYTES) as u64;

        let is_slow = self.meter.slow_places.meeting(id, &(0..rows.max(1))).is_some();
        self.meter.slow_places.forget(id, 0..rows);
        let write = || {
            let store = self.io()?;
            self.queue.expect_reading_call();
            self.meter.written_bytes.fetch_add(bytes.len() as u64, Relaxed);
            store.write(file, 0, &mut [IoSlice::new(bytes)], Caching::Keep)
        };
        match (!is_slow).then(write) {
            Some(Err(error))
                if is_unreadable(&error) && !bytes.len().is_multiple_of(BLOCK_BYTES) => {}
            Some(result) => return result,
            None => {}
        }
        let len_bytes = self.io()?.stat(file)?.len_bytes.max(bytes.len() as u64);
        let blocks: Vec<_> = bytes.chunks(BLOCK_BYTES).map(Block::padded).collect();
        self.write_over_flaws(file, 0, &blocks)?;
        if len_bytes < rows * BLOCK { self.io()?.set_len(file, len_bytes) } else { Ok(()) }
    }
}

/// Whether a subfile had every change of its object until a later one took over.
pub fn has_had_all(
    superblock: &Superblock,
    id: ObjectId,
    (slot, generation): (Slot, Generation),
) -> bool {
    let has_had_all = |old: &Predecessor| old.covers || !old.member.missed.contains(&id.0);
    matches!(generation, Generation::Present | Generation::Original)
        || superblock.predecessors.get(&slot).is_some_and(has_had_all)
}
