//! The label, of which the first and the last block of a device each have a copy.

use super::Result;
use super::geometry::{BLOCK, BLOCK_BYTES, Geometry, MAX_JOURNAL_BLOCKS, MIN_DEVICE_BYTES, RIM};
use super::medium::{Buffer, Medium};
use crate::Owner;
use bytes::{Buf, BufMut};
use crc_fast::crc64_nvme;

const MAGIC: &[u8; 8] = b"vafs dev";
const VERSION: u32 = 1;
/// The one feature.
const SHARED: u64 = 1;
/// One sector, so that it is written whole.
const LABEL_BYTES: usize = 512;
/// So many blocks at each end are zeros but for the label. Whatever takes a device over writes there.
const END_BLOCKS: u64 = 32;
pub const MIN_JOURNAL_BLOCKS: u64 = 96;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Label {
    pub owner: Owner,
    /// Drawn anew at each format: one for the checksums of metadata, and one for the hashes of names.
    pub keys: [u64; 2],
    pub device_blocks: u64,
    pub journal_blocks: u64,
    pub is_ruined: bool,
    /// Several hosts can reach it, so it is only written behind a fence.
    pub is_shared: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Found {
    Known(Label),
    /// Of another version, or with an unknown feature.
    Newer,
}

/// What the two ends of a device say.
pub struct Ends {
    pub label: Option<Found>,
    /// Both are just as vafs writes them.
    pub are_pristine: bool,
    /// The device is longer than the label says. It has grown, or another is built on it.
    pub has_more: bool,
}

impl Label {
    pub fn geometry(&self) -> Geometry {
        Geometry::new(self.device_blocks)
    }

    /// Whether a device of this size has all its files. Some adapters hide a little of the end.
    pub fn fits(&self, blocks: u64) -> bool {
        self.device_blocks < blocks + RIM / 2
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32_le(VERSION);
        out.put_u64_le(if self.is_shared { SHARED } else { 0 });
        out.put_u128_le(self.owner.array);
        out.put_u8(self.owner.slot);
        for number in [self.keys[0], self.keys[1], self.device_blocks, self.journal_blocks] {
            out.put_u64_le(number);
        }
        out.put_u8(self.is_ruined.into());
        out.resize(LABEL_BYTES - 8, 0);
        out.put_u64_le(crc64_nvme(&out));
        out
    }

    pub fn decode(block: &[u8]) -> Option<Found> {
        let (fields, sum) = block.get(..LABEL_BYTES)?.split_last_chunk()?;
        let mut from = fields
            .strip_prefix(MAGIC)
            .filter(|_| crc64_nvme(fields) == u64::from_le_bytes(*sum))?;
        let (version, features) = (from.get_u32_le(), from.get_u64_le());
        if version != VERSION || features & !SHARED != 0 {
            return Some(Found::Newer);
        }
        let label = Self {
            owner: Owner { array: from.get_u128_le(), slot: from.get_u8() },
            keys: [from.get_u64_le(), from.get_u64_le()],
            device_blocks: from.get_u64_le(),
            journal_blocks: from.get_u64_le(),
            is_ruined: from.get_u8() != 0,
            is_shared: features == SHARED,
        };
        let is_sound = label.device_blocks >= MIN_DEVICE_BYTES / BLOCK
            && (MIN_JOURNAL_BLOCKS..=MAX_JOURNAL_BLOCKS).contains(&label.journal_blocks);
        is_sound.then_some(Found::Known(label))
    }

    /// The last copy goes first, so the first never tells of an end that has none.
    pub fn write(&self, medium: &dyn Medium) -> Result<()> {
        write_ends(
            medium,
            self.device_blocks.min(medium.blocks()?).max(2 * END_BLOCKS),
            &self.encode(),
        )
    }
}

/// Each end with the offset of the label in it, in bytes.
fn ends(device_blocks: u64) -> [(u64, usize); 2] {
    [(0, 0), (device_blocks - END_BLOCKS, (END_BLOCKS - 1) as usize * BLOCK_BYTES)]
}

fn end_with(label: &[u8], offset_bytes: usize) -> Buffer {
    let mut buffer = Buffer::new(END_BLOCKS as usize);
    buffer[offset_bytes..][..label.len()].copy_from_slice(label);
    buffer
}

pub fn write_ends(medium: &dyn Medium, device_blocks: u64, label: &[u8]) -> Result<()> {
    ends(device_blocks).into_iter().rev().try_for_each(|(address, offset_bytes)| {
        medium.write_blocks(address, &end_with(label, offset_bytes)).and_then(|()| medium.flush())
    })
}

pub fn read_ends(medium: &dyn Medium) -> Result<Ends> {
    let blocks = medium.blocks()?;
    if blocks < 2 * END_BLOCKS {
        return Ok(Ends { label: None, are_pristine: false, has_more: false });
    }
    let read = |address| medium.read_blocks(address..address + END_BLOCKS);
    let first = read(0);
    let in_first = first.as_ref().ok().and_then(|bytes| Label::decode(bytes));
    // The device may have grown.
    let known_blocks = match in_first {
        Some(Found::Known(label)) => label.device_blocks.min(blocks),
        _ => blocks,
    };
    let [_, (address, offset_bytes)] = ends(known_blocks);
    let last = read(address);
    // A whole disk may end in the label of its last partition.
    let is_own = |found: &Found| !matches!(found, Found::Known(it) if it.device_blocks < blocks || !it.fits(blocks));
    let in_last = || {
        last.as_ref().ok().and_then(|bytes| Label::decode(&bytes[offset_bytes..])).filter(is_own)
    };
    let label = in_first.or_else(in_last);
    let are_pristine = match (label, first, last) {
        (Some(Found::Known(label)), Ok(first), Ok(last)) => {
            let bytes = label.encode();
            *first == *end_with(&bytes, 0) && *last == *end_with(&bytes, offset_bytes)
        }
        (None, Err(errno), _) | (None, _, Err(errno)) => return Err(errno),
        _ => false,
    };
    Ok(Ends { label, are_pristine, has_more: known_blocks < blocks })
}
