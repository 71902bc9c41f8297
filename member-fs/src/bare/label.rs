//! The label, which identifies a device as a member. The first and the last block of a device each hold a copy. A store
//! with twins has more copies further in, where a partition table cannot overwrite them.

use super::Result;
use super::geometry::{
    BLOCK, BLOCK_BYTES, Geometry, INNER_LABELS, MAX_JOURNAL_BLOCKS, MIN_DEVICE_BYTES, RIM,
};
use super::medium::{Buffer, Medium};
use super::signatures;
use crate::Owner;
use bytes::{Buf, BufMut};
use crc_fast::crc64_nvme;
use rustix::io::Errno;

const MAGIC: &[u8; 8] = b"vafs dev";
const VERSION: u32 = 1;
/// The feature bits.
const SHARED: u64 = 1;
const TWINS: u64 = 2;
/// The offset at which an inner copy stores its own address. This keeps a partition's label from being mistaken for
/// that of the whole disk.
const ADDRESS_AT: usize = 78;
/// A label is one sector, so that it is written atomically.
const LABEL_BYTES: usize = 512;
/// This many blocks at each end of the device are zeros, apart from the label and vafs's signature. Any program that
/// takes over a device writes there, so a takeover can be detected.
const END_BLOCKS: u64 = 32;
pub const MIN_JOURNAL_BLOCKS: u64 = 96;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Label {
    pub owner: Owner,
    /// Random keys that are chosen at each format: the first for metadata checksums, the second for hashes of names.
    pub keys: [u64; 2],
    pub device_blocks: u64,
    pub journal_blocks: u64,
    pub is_ruined: bool,
    /// Whether several hosts can reach the device. It may then be written only with a fence set.
    pub is_shared: bool,
    /// Whether the store has twins of its metadata, two journals, inner labels, and a signature for other programs.
    pub has_twins: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Found {
    Known(Label),
    /// A label with another version, or with an unknown feature.
    Newer,
}

/// What the copies of a device's label say.
pub struct Labels {
    pub label: Option<Found>,
    /// Whether all copies are readable, and exactly as vafs writes them.
    pub are_pristine: bool,
    /// Whether another program may have taken over the device: something else lies where a copy belongs, or the device
    /// is larger than the label says.
    pub are_doubtful: bool,
    pub has_first: bool,
}

impl Label {
    pub fn geometry(&self) -> Geometry {
        Geometry::new(self.device_blocks)
    }

    /// Whether a device of `blocks` blocks is large enough to hold this store's files. It may be slightly smaller than
    /// the label says, because some adapters hide a little of the end.
    pub fn fits(&self, blocks: u64) -> bool {
        self.device_blocks < blocks + RIM / 2
    }

    pub fn upgraded(self) -> Self {
        Self {
            has_twins: true,
            journal_blocks: self.journal_blocks.min(MAX_JOURNAL_BLOCKS / 2),
            ..self
        }
    }

    /// Tells this store from any other, also from an earlier one of the same member.
    pub fn fingerprint(&self) -> u64 {
        crc64_nvme(&(self.keys[0] ^ self.keys[1]).to_le_bytes())
    }

    pub fn encode(&self) -> Vec<u8> {
        self.encode_at(0)
    }

    fn encode_at(&self, address: u64) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32_le(VERSION);
        out.put_u64_le(
            if self.is_shared { SHARED } else { 0 } | if self.has_twins { TWINS } else { 0 },
        );
        out.put_u128_le(self.owner.array);
        out.put_u8(self.owner.slot);
        for number in [self.keys[0], self.keys[1], self.device_blocks, self.journal_blocks] {
            out.put_u64_le(number);
        }
        out.put_u8(self.is_ruined.into());
        out.resize(ADDRESS_AT, 0);
        out.put_u64_le(address);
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
        if version != VERSION || features & !(SHARED | TWINS) != 0 {
            return Some(Found::Newer);
        }
        let label = Self {
            owner: Owner { array: from.get_u128_le(), slot: from.get_u8() },
            keys: [from.get_u64_le(), from.get_u64_le()],
            device_blocks: from.get_u64_le(),
            journal_blocks: from.get_u64_le(),
            is_ruined: from.get_u8() != 0,
            is_shared: features & SHARED != 0,
            has_twins: features & TWINS != 0,
        };
        let is_sound = label.device_blocks >= MIN_DEVICE_BYTES / BLOCK
            && (MIN_JOURNAL_BLOCKS..=MAX_JOURNAL_BLOCKS >> u8::from(label.has_twins))
                .contains(&label.journal_blocks);
        is_sound.then_some(Found::Known(label))
    }

    /// The runs of blocks that hold the copies of this label, each with its address. The run at address 0 comes last.
    fn copies(&self, blocks: u64) -> Vec<(u64, Buffer)> {
        let blocks = self.device_blocks.min(blocks).max(2 * END_BLOCKS);
        let mut copies = blank_copies(blocks, self.has_twins);
        for (address, bytes) in &mut copies {
            let (at, label) = match *address {
                0 => (0, self.encode()),
                _ if bytes.len() == BLOCK_BYTES => (0, self.encode_at(*address)),
                _ => (bytes.len() - BLOCK_BYTES, self.encode()),
            };
            bytes[at..][..label.len()].copy_from_slice(&label);
            if *address == 0 && self.has_twins {
                signatures::put_own(self.owner.array, bytes);
            }
        }
        copies
    }

    pub fn write(&self, medium: &dyn Medium) -> Result<()> {
        write_copies(medium, &self.copies(medium.blocks()?))
    }
}

/// The addresses of all copies of the label, on a device of `blocks` blocks whose first block is `first`.
pub fn label_places(first: &[u8], blocks: u64) -> Vec<u64> {
    let has_inner = matches!(Label::decode(first), Some(Found::Known(label)) if label.has_twins);
    inner_labels(blocks).filter(|_| has_inner).chain([0, blocks - 1]).collect()
}

fn inner_labels(blocks: u64) -> impl Iterator<Item = u64> {
    INNER_LABELS.into_iter().filter(move |&address| address < Geometry::new(blocks).end.min(blocks))
}

fn blank_copies(blocks: u64, has_inner: bool) -> Vec<(u64, Buffer)> {
    let inner = inner_labels(blocks).filter(|_| has_inner).map(|address| (address, Buffer::new(1)));
    let ends = [blocks - END_BLOCKS, 0].map(|address| (address, Buffer::new(END_BLOCKS as usize)));
    inner.chain(ends).collect()
}

/// Writes the copies of a label. The copy at address 0 is written only once the others are durable, so it never refers
/// to an end of the device that has no label yet.
fn write_copies(medium: &dyn Medium, copies: &[(u64, Buffer)]) -> Result<()> {
    for (address, bytes) in copies {
        if *address == 0 {
            medium.flush()?;
        }
        medium.write_blocks(*address, bytes)?;
    }
    medium.flush()
}

pub fn erase_labels(medium: &dyn Medium) -> Result<()> {
    write_copies(medium, &blank_copies(medium.blocks()?, true))
}

/// Returns the first good copy of the label, and whether it is the one in block 0. Fails if no copy is found and one of
/// the places is unreadable, because such a device must not be mistaken for a blank one.
fn find_label(medium: &dyn Medium, blocks: u64) -> Result<Option<(Found, bool)>> {
    let mut has_unreadable = false;
    for address in [0, blocks - 1].into_iter().chain(inner_labels(blocks)) {
        let Some(block) = medium.read_block(address)? else {
            has_unreadable = true;
            continue;
        };
        let is_own = |found: &Found| match found {
            _ if address == 0 => true,
            Found::Newer => address == blocks - 1,
            // Check the size, because a disk and its last partition may end in the same block, so that this label may
            // belong to either.
            Found::Known(it) if address == blocks - 1 => {
                it.device_blocks == blocks
                    || !it.has_twins && it.device_blocks > blocks && it.fits(blocks)
            }
            Found::Known(it) => block.starts_with(&it.encode_at(address)),
        };
        if let Some(found) = Label::decode(&block).filter(is_own) {
            return Ok(Some((found, address == 0)));
        }
    }
    if has_unreadable { Err(Errno::IO) } else { Ok(None) }
}

pub fn read_labels(medium: &dyn Medium) -> Result<Labels> {
    let blocks = medium.blocks()?;
    let found = if blocks < 2 * END_BLOCKS { None } else { find_label(medium, blocks)? };
    let (label, has_first) = (found.map(|it| it.0), found.is_some_and(|it| it.1));
    let mut labels = Labels { label, are_pristine: false, are_doubtful: false, has_first };
    if let Some(Found::Known(label)) = label {
        labels.are_pristine = true;
        for (address, expected) in label.copies(blocks) {
            let found = medium
                .read_past_errors(address..address + (expected.len() / BLOCK_BYTES) as u64)?;
            let (bytes, unreadable) = found;
            let mut pairs =
                (address..).zip(bytes.chunks(BLOCK_BYTES).zip(expected.chunks(BLOCK_BYTES)));
            labels.are_doubtful |=
                pairs.any(|(at, pair)| pair.0 != pair.1 && !unreadable.contains(&at));
            labels.are_pristine &= unreadable.is_empty() && !labels.are_doubtful;
        }
        labels.are_doubtful |= label.device_blocks < blocks;
    }
    Ok(labels)
}
