//! Reads runs of blocks from one subfile, and keeps those that match their checksums. Runs on the
//! member's thread.

use crate::block::{BLOCK, Block, Sum};
use crate::error::{found, is_shortage};
use crate::format::record::Hint;
use crate::members::{Disk, Lane, caching_for};
use crate::types::Id;
use member_fs::Caching;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

/// A disk that fails this many single blocks in a row is not asked for the rest.
const MAX_BAD_SECTORS: usize = 8;

/// Why blocks are gathered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadPurpose {
    /// For their bytes, which are then cached.
    Use(Lane),
    /// To see whether the members have them. No cache is used, not even the host's.
    Verify,
}

/// Returns each block that matches its checksum, and `None` for each that does not. A short
/// result means the same for the rest.
pub fn read_runs(
    disk: &Disk,
    id: Id,
    hint: Option<Hint>,
    runs: &[(u64, Vec<Sum>)],
    purpose: ReadPurpose,
) -> io::Result<Vec<Option<Block>>> {
    let Some(file) = found(disk.subfile(id, hint))? else {
        disk.forget(id);
        return disk.check().map(|()| Vec::new());
    };
    let mut blocks = Vec::with_capacity(runs.iter().map(|run| run.1.len()).sum());
    let is_cached = |run: &&(u64, Vec<Sum>)| {
        purpose != ReadPurpose::Verify && caching_for(run.1.len()) == Caching::Keep
    };
    for (first, sums) in runs.iter().filter(|_| runs.len() > 1).filter(is_cached) {
        disk.io()?.announce_read(&file, first * BLOCK, sums.len() as u64 * BLOCK);
    }
    for (first, sums) in runs {
        let caching =
            if purpose == ReadPurpose::Verify { Caching::Bypass } else { caching_for(sums.len()) };
        let read = match disk.read(&file, *first, sums.len(), caching) {
            Ok(read) => read,
            Err(error) if is_shortage(&error) => return Err(error),
            Err(error) => read_singly(disk, &file, *first, sums.len(), caching, error)?,
        };
        blocks.extend(
            read.into_iter()
                .zip(sums)
                .map(|(block, &sum)| Some(block).filter(|it| it.sum() == sum)),
        );
    }
    if blocks.iter().any(Option::is_none) {
        disk.forget(id);
    }
    Ok(blocks)
}

/// One bad sector fails a whole read, and must not cost its neighbours. Bad blocks become zeros.
fn read_singly(
    disk: &Disk,
    file: &member_fs::Handle,
    first: u64,
    count: usize,
    caching: Caching,
    error: io::Error,
) -> io::Result<Vec<Block>> {
    let mut blocks = Vec::with_capacity(count);
    let mut in_a_row = 0;
    for row in (first..).take(count) {
        let read = disk.read(file, row, 1, caching).ok().and_then(|mut read| read.pop());
        in_a_row = if read.is_some() { 0 } else { in_a_row + 1 };
        if in_a_row == count.min(MAX_BAD_SECTORS) {
            return Err(error);
        }
        blocks.push(read.unwrap_or_else(|| Block::zeros().clone()));
    }
    disk.meter.io_errors.fetch_add(1, Relaxed);
    Ok(blocks)
}
