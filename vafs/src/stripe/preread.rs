//! Blocks that have been read before their checksums were known: by a rebuild or scrub in disk order, or as a whole segment.
//!
//! A preread block is used only if it matches its checksum, and then it proves that its member held the right data. Any
//! other block is read again. That proof soon gets out of date, so no block is kept beyond one step of the job.

use crate::block::BLOCK;
use crate::error::found;
use crate::members::{Disk, Effort, RowRead};
use crate::ranges::runs;
use crate::types::{ObjectId, Slot};
use member_fs::{Caching, Extent};
use std::collections::BTreeMap;
use std::io;
use threads::{RwLock, RwLockReadGuard};

/// The blocks of one member, in runs that are keyed by object and first row.
#[derive(Default)]
pub struct MemberBlocks(BTreeMap<(ObjectId, u64), Vec<RowRead>>);

impl MemberBlocks {
    pub(super) fn add(&mut self, id: ObjectId, first_row: u64, run: Vec<RowRead>) {
        self.0.insert((id, first_row), run);
    }

    /// Returns one row, if it was preread. The caller must verify its checksum.
    pub fn row(&self, id: ObjectId, row: u64) -> Option<&RowRead> {
        let ((_, first_row), run) = self.0.range((id, 0)..=(id, row)).next_back()?;
        run.get((row - first_row) as usize)
    }
}

#[derive(Default)]
pub struct Preread(RwLock<BTreeMap<Slot, MemberBlocks>>);

impl Preread {
    pub fn clear(&self) {
        self.0.write().clear();
    }

    pub fn add(&self, slot: Slot, blocks: MemberBlocks) {
        self.0.write().insert(slot, blocks);
    }

    pub(super) fn blocks(&self) -> RwLockReadGuard<'_, BTreeMap<Slot, MemberBlocks>> {
        self.0.read()
    }

    /// Returns `count` rows from `row` on, if all of them were preread. The caller must verify their checksums.
    pub(super) fn run(
        &self,
        slot: Slot,
        id: ObjectId,
        row: u64,
        count: usize,
    ) -> Option<Vec<RowRead>> {
        let members = self.blocks();
        let blocks = members.get(&slot)?;
        (row..).take(count).map(|row| blocks.row(id, row).cloned()).collect()
    }
}

/// Reads extents in the order of their disk addresses, bypassing the host's page cache, until `may_go_on` returns
/// false. Runs on the member's thread.
pub fn read_in_disk_order(
    disk: &Disk,
    mut extents: Vec<(ObjectId, Extent)>,
    may_go_on: impl Fn() -> bool,
) -> io::Result<MemberBlocks> {
    extents.sort_by_key(|(_, extent)| extent.address_bytes);
    let mut blocks = MemberBlocks::default();
    for (id, extent) in extents.into_iter().take_while(|_| may_go_on()) {
        let Some(file) = found(disk.subfile(id, None))? else { continue };
        let rows = extent.bytes.start / BLOCK..extent.bytes.end.div_ceil(BLOCK);
        let reads = disk.read_rows((id, &file), rows.clone(), Caching::Bypass, Effort::Watchful)?;
        let good = rows.zip(reads).filter(|(_, read)| matches!(read, RowRead::Read(_)));
        for (row, run) in runs(good) {
            blocks.add(id, row, run);
        }
    }
    Ok(blocks)
}
