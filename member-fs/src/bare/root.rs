//! The root block, from which all else is found. Each transaction has it.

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
    /// The block that takes new inodes, or 0.
    pub inodes: u64,
    pub used_blocks: u64,
    /// For each class of allocation, the block after its last.
    pub next_free: [u64; 4],
    /// The grade of each span. One that has 0, or none, has never been used, and nothing of it is read.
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
