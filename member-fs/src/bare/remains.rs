//! Reads what is left of a store that cannot be loaded, for a salvage. It writes nothing.

use super::Result;
use super::bitmaps::SCRAPS;
use super::filesystem::{Filesystem, read_root};
use super::geometry::{BLOCK_BYTES, EXTENT, FIRST_INODES, RIM};
use super::inode::{Inode, InodeId, SLOTS, slots};
use super::journal::replay_remains;
use super::label::Label;
use super::medium::Medium;
use super::meta::{Meta, Role};
use super::root::Root;
use crate::Records;
use std::sync::Arc;

impl Filesystem {
    pub fn load_remains(medium: Arc<dyn Medium>, label: Label) -> Result<Self> {
        let replayed = replay_remains(&*medium, &label)?;
        // The top directory is always the first inode, and any span may have been used.
        let root = read_root(&*medium, &label, &replayed)?.unwrap_or_else(|| Root {
            top: InodeId { number: FIRST_INODES * SLOTS as u64, generation: 1 },
            grades: vec![SCRAPS; label.geometry().spans() as usize].into(),
            ..Root::default()
        });
        Ok(Self::new(medium, false, label, root, replayed))
    }

    /// The inode numbers and records of the files whose inodes lie in one extent, whether or not a directory leads to
    /// them.
    pub fn records_in(&self, extent: u64) -> Result<Records> {
        let start = RIM + extent * EXTENT;
        let end = self.medium.blocks()?;
        self.look(|it| {
            let (blocks, mut found) = (start..start + EXTENT, Vec::new());
            if blocks.end > it.geometry.end.min(end) {
                return Ok((found, None));
            }
            if it.geometry.holds(&blocks) && it.count_used(blocks.clone())? > 0 {
                let bytes = self.medium.read_past_errors(blocks.clone())?.0;
                for (at, block) in blocks.zip(bytes.chunks(BLOCK_BYTES)) {
                    // A twin holds the address of its original, so it yields the same inode numbers.
                    let logged = it.state.unplaced(at).cloned().map(|meta| (at, meta));
                    let meta = logged.or_else(|| Meta::decode(it.state.label.keys[0], block));
                    let Some((address, meta)) = meta.filter(|it| it.1.role == Role::Inodes) else {
                        continue;
                    };
                    let inodes = (address * SLOTS as u64..).zip(slots(&meta.payload));
                    let inodes = inodes.filter_map(|(number, slot)| Inode::decode(number, slot));
                    let files = inodes.filter(|inode| !inode.is_directory() && inode.links > 0);
                    if it.count_used(at..at + 1)? > 0
                        && it.geometry.holds(&(address..address.saturating_add(1)))
                    {
                        found.extend(files.filter_map(|file| Some((file.id.number, file.record?))));
                    }
                }
            }
            Ok((found, Some(extent + 1)))
        })
    }
}
