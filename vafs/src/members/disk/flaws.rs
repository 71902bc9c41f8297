//! Reads and writes around the bad sectors of a member that is otherwise alive.
//!
//! One bad sector fails a whole request, and a drive may take minutes to report the error. If the error came quickly,
//! the read is repeated block by block. If it came slowly, the blocks are skipped, and are read one by one only if the
//! other members turn out not to be enough to reconstruct them.

use super::{Disk, caching_for};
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

/// An I/O error that took at least this long is slow: its rows are remembered, and later reads avoid them.
pub const SLOW_ERROR: Duration = Duration::from_millis(500);
/// A read that took this long on a disk that is otherwise quick has met a weak sector.
const WEAK_READ: Duration = Duration::from_secs(2);

/// How often work that fails quickly is tried. An I/O error that persists is blamed on a bad sector rather than on a
/// passing fault such as a loose cable.
const TRIES: usize = 4;

/// How hard a read tries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Skips the rows that are known or suspected to be slow.
    Sparing,
    /// Like `Sparing`, and also reports the blocks of an unusually slow read as `RowRead::Weak`.
    Watchful,
    /// Asks for every block, however long that takes.
    Utmost,
}

/// Selects one of the subfiles that a member may have for an object. All but `Present` may be out of date.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Generation {
    Present,
    /// The subfile that a bad sector hid, and that a substitute has replaced.
    Original,
    Predecessor,
    PredecessorsOriginal,
}

impl Generation {
    /// Every generation but `Present`, newest first.
    pub const EARLIER: [Self; 3] = [Self::Original, Self::Predecessor, Self::PredecessorsOriginal];

    pub(in crate::members) fn is_original(self) -> bool {
        matches!(self, Self::Original | Self::PredecessorsOriginal)
    }
}

#[derive(Clone)]
pub enum RowRead {
    Read(Block),
    /// The block was read, but so slowly that it or a block near it is about to become unreadable.
    Weak(Block),
    Unreadable,
    /// The block was not tried on its own, because it lies in or near a slow place. It may still be readable.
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
    /// Whether the whole disk is dead, which is assumed if neither superblock nor the start of the log can be read.
    ///
    /// The reads bypass the host's cache, which goes on answering for a dead disk. All three places have been written,
    /// and they lie far enough apart that no single scratch reaches them all.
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

    /// Runs `work`, which must be safe to repeat, and retries it after an I/O error. If a bad sector keeps it from
    /// finishing, counts one I/O error and returns `None`.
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

    /// Reads rows of an object's subfile, or of the log if the id is 0, and returns an outcome for each row. Fails as a
    /// whole only if the disk is dead or closed, or if the host is short of a resource such as memory.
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
        // Remember the place first. The member may have been failed for this very read, and must not
        // repeat it after it comes back.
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

    /// Reads the rows one at a time. Bypasses the host's cache, which would read neighbouring blocks too.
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

    /// Writes whole blocks, even next to a bad sector. The host's cache may work in units larger than a block, and then
    /// reads the rest of the unit first. If that read fails, the write is repeated past the cache.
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

    /// Writes the blocks of a repair. On a directory, they go through the host's cache, so that a rebuild can read on while
    /// the host writes. A device's store would cut a long run into short pieces, so there it goes straight to the disk.
    pub fn write_repair(&self, file: &Handle, row: u64, blocks: &[Block]) -> Result<()> {
        match caching_for(blocks.len()) {
            Caching::Bypass if self.is_device() => {
                self.write(file, row, blocks.iter().map(|block| &block[..]), Caching::Bypass)
            }
            _ => self.write_over_flaws(file, row, blocks),
        }
    }

    /// Writes a subfile's header. To write part of a block, a store first reads the rest of it. So if the header lies
    /// on a bad or slow sector, it is padded and written as whole blocks. The padding is cut off again if `trims` is set,
    /// which it must not be while a stream may extend the subfile.
    pub fn write_header(
        &self,
        id: ObjectId,
        file: &Handle,
        bytes: &[u8],
        trims: bool,
    ) -> Result<()> {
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
        if trims && len_bytes < rows * BLOCK { self.io()?.set_len(file, len_bytes) } else { Ok(()) }
    }
}

/// Whether the subfile of the given generation received every change to object `id` until a later
/// generation replaced it.
pub fn has_had_all(
    superblock: &Superblock,
    id: ObjectId,
    (slot, generation): (Slot, Generation),
) -> bool {
    let has_had_all = |old: &Predecessor| old.covers || !old.member.missed.contains(&id.0);
    matches!(generation, Generation::Present | Generation::Original)
        || superblock.predecessors.get(&slot).is_some_and(has_had_all)
}
