//! Reads runs of blocks from one subfile, and keeps those that match their checksums. Runs on the
//! member's thread.

use crate::block::{BLOCK, Sum, Summer};
use crate::members::{Disk, Effort, Lane, RowRead, caching_for};
use crate::types::ObjectId;
use member_fs::{Caching, Handle};
use std::io;

/// Why blocks are being read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadPurpose {
    /// The caller needs the data. The blocks are cached.
    Use(Lane),
    /// The caller checks that the members hold the blocks. No cache is used, not even the host's page cache.
    Verify,
}

/// Reads runs, each given as its first row and its checksums. Returns a result for each block, which is `None` if the
/// block was read but does not match its checksum.
pub fn read_runs(
    disk: &Disk,
    (id, file): (ObjectId, &Handle),
    runs: &[(u64, Vec<Sum>)],
    (summer, purpose, effort): (Summer, ReadPurpose, Effort),
) -> io::Result<Vec<Option<RowRead>>> {
    let caching = |sums: &[Sum]| match purpose {
        ReadPurpose::Verify => Caching::Bypass,
        ReadPurpose::Use(_) => caching_for(sums.len()),
    };
    let announces = runs.len() > 1 && !disk.meter().slow_places().has_any(id);
    for (first, sums) in runs.iter().filter(|run| announces && caching(&run.1) == Caching::Keep) {
        disk.io()?.announce_read(file, first * BLOCK, sums.len() as u64 * BLOCK);
    }
    let mut reads = Vec::with_capacity(runs.iter().map(|run| run.1.len()).sum());
    for (first, sums) in runs {
        let read =
            disk.read_rows((id, file), *first..first + sums.len() as u64, caching(sums), effort)?;
        reads.extend(read.into_iter().zip(sums).map(|(read, &sum)| {
            Some(read).filter(|it| it.block().is_none_or(|block| summer.matches(block, sum)))
        }));
    }
    if reads.iter().any(Option::is_none) {
        disk.forget(id);
    }
    Ok(reads)
}
