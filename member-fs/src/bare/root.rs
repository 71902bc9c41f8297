//! The root block, from which everything else in the store is found. A transaction includes it whenever it has changed.

use super::geometry::MAX_SPANS;
use super::inode::InodeId;
use super::node::Node;
use bytes::{Buf, BufMut};
use std::sync::Arc;

pub const ORPHANS_BYTES: usize = 500;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Root {
    pub top: InodeId,
    pub last_generation: u32,
    /// The address of the block in which new inodes are created, or 0 if there is none.
    pub inodes: u64,
    pub used_blocks: u64,
    /// For each allocation class, the address just past its last allocation.
    pub next_free: [u64; 4],
    /// The grade of each span. A span with grade 0, or past the end of this list, has never been used and is not read.
    pub grades: Arc<[u8]>,
    /// The root of a tree of the inodes that have no name, with their generations.
    pub orphans: Arc<[u8]>,
}

impl Root {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.top.write(&mut out);
        out.put_u32_le(self.last_generation);
        [self.inodes, self.used_blocks]
            .into_iter()
            .chain(self.next_free)
            .for_each(|number| out.put_u64_le(number));
        out.put_u16_le(self.grades.len() as u16);
        [&out, &*self.grades, &*self.orphans].concat()
    }

    pub fn decode(mut from: &[u8]) -> Option<Self> {
        let (top, last_generation) = (InodeId::read(&mut from)?, from.try_get_u32_le().ok()?);
        let [inodes, used_blocks, next_free @ ..] =
            [(); 6].map(|()| from.try_get_u64_le().unwrap_or(0));
        let spans = from.try_get_u16_le().ok().filter(|&spans| u64::from(spans) <= MAX_SPANS)?;
        let (grades, orphans) = from.split_at_checked(spans.into())?;
        (Node::is_sound(orphans) && orphans.len() <= ORPHANS_BYTES).then(|| Self {
            top,
            last_generation,
            inodes,
            used_blocks,
            next_free,
            grades: grades.into(),
            orphans: orphans.into(),
        })
    }
}
