//! Blocks that have been read before their checksums were known: by a rebuild or scrub in disk order, or as a whole segment.
//!
//! A preread block is used only if it matches its checksum, and then it proves that its member held the right data. Any
//! other block is read again. That proof soon gets out of date, so no block is kept beyond one step of the job.

use crate::block::BLOCK;
use crate::error::found;
use crate::members::{Disk, Effort, RowRead};
use crate::types::{ObjectId, Slot};
use member_fs::{Caching, Extent};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::io;
use threads::Mutex;

/// The blocks of one member, by object and row.
pub type MemberBlocks = FxHashMap<(ObjectId, u64), RowRead>;

#[derive(Default)]
pub struct Preread(Mutex<BTreeMap<Slot, MemberBlocks>>);

impl Preread {
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    pub fn add(&self, slot: Slot, blocks: MemberBlocks) {
        self.0.lock().insert(slot, blocks);
    }

    /// Returns `count` rows from `row` on, if all of them were preread. The caller must verify their checksums.
    pub(super) fn run(
        &self,
        slot: Slot,
        id: ObjectId,
        row: u64,
        count: usize,
    ) -> Option<Vec<RowRead>> {
        let members = self.0.lock();
        let blocks = members.get(&slot)?;
        (row..).take(count).map(|row| blocks.get(&(id, row)).cloned()).collect()
    }

    /// Returns one row, if it was preread. The caller must verify its checksum.
    pub(super) fn row(&self, slot: Slot, id: ObjectId, row: u64) -> Option<RowRead> {
        self.0.lock().get(&slot)?.get(&(id, row)).cloned()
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
        let reads = rows.map(|row| (id, row)).zip(reads);
        blocks.extend(reads.filter(|(_, read)| matches!(read, RowRead::Read(_))));
    }
    Ok(blocks)
}
