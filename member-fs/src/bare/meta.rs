//! A block of metadata. Its header holds a checksum, its address, its owner and its role.

use super::geometry::BLOCK_BYTES;
use super::node::Node;
use super::{bitmaps, inode};
use bytes::{Buf, BufMut};
use crc_fast::crc64_nvme;
use std::sync::Arc;

pub const HEAD_BYTES: usize = 32;
pub const PAYLOAD_BYTES: usize = BLOCK_BYTES - HEAD_BYTES;
/// A flag in the header's length field.
const HAS_TWIN: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Anchor = 1,
    Head = 2,
    Root = 3,
    Table = 4,
    Bitmap = 5,
    Inodes = 6,
    Node = 7,
    Lease = 8,
}

impl Role {
    const ALL: [Self; 8] = [
        Self::Anchor,
        Self::Head,
        Self::Root,
        Self::Table,
        Self::Bitmap,
        Self::Inodes,
        Self::Node,
        Self::Lease,
    ];

    /// Whether `payload` is well-formed for this role. Tables, bitmaps, inodes and nodes that pass are later read
    /// without further checks.
    fn allows(self, payload: &[u8]) -> bool {
        match self {
            Self::Anchor | Self::Head | Self::Root | Self::Lease => true,
            Self::Table => payload.len() == bitmaps::TABLE_BYTES,
            Self::Bitmap => payload.len() == PAYLOAD_BYTES,
            Self::Inodes => inode::are_sound(payload),
            Self::Node => Node::is_sound(payload),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Meta {
    pub role: Role,
    /// For a tree node, identifies the tree that it belongs to.
    pub owner: u64,
    pub payload: Arc<[u8]>,
    /// Whether a second block was allocated to hold a copy of this one.
    pub has_twin: bool,
}

impl Meta {
    pub fn new(role: Role, payload: &[u8]) -> Self {
        Self { role, owner: 0, payload: payload.into(), has_twin: false }
    }

    /// Encodes into `block`, which must be all zeros, and returns the checksum. `key` is mixed into the checksum so
    /// that file data, or leftovers of an earlier format, cannot be mistaken for metadata.
    pub fn encode(&self, key: u64, address: u64, block: &mut [u8]) -> u64 {
        let (front, rest) = block.split_at_mut(8);
        let covered = &mut rest[..HEAD_BYTES - 8 + self.payload.len()];
        let mut out = &mut *covered;
        out.put_u64_le(address);
        out.put_u64_le(self.owner);
        out.put_u32_le(self.role as u32);
        out.put_u32_le(self.payload.len() as u32 | if self.has_twin { HAS_TWIN } else { 0 });
        out.put_slice(&self.payload);
        let sum = crc64_nvme(covered) ^ key;
        front.copy_from_slice(&sum.to_le_bytes());
        sum
    }

    /// Decodes a block, and also returns the address in its header. Returns `None` if the block is not valid.
    pub fn decode(key: u64, block: &[u8]) -> Option<(u64, Self)> {
        let mut from = block.get(..BLOCK_BYTES)?;
        let (sum, address, owner) = (from.get_u64_le(), from.get_u64_le(), from.get_u64_le());
        let (role, len) = (from.get_u32_le(), from.get_u32_le());
        let (has_twin, len) = (len & HAS_TWIN != 0, (len & !HAS_TWIN) as usize);
        let role = Role::ALL.into_iter().find(|&it| it as u32 == role)?;
        let payload = from.get(..len)?;
        let is_intact =
            crc64_nvme(&block[8..HEAD_BYTES + len]) ^ key == sum && role.allows(payload);
        is_intact.then(|| (address, Self { role, owner, payload: payload.into(), has_twin }))
    }

    pub fn decode_at(key: u64, address: u64, block: &[u8]) -> Option<Self> {
        Self::decode(key, block).filter(|it| it.0 == address).map(|it| it.1)
    }
}
