//! A log entry, and the frame in which each member holds its share of it.
//!
//! An entry is a run of blocks: a description of the changes, then the blocks that it mentions.

use super::change::{Change, Changes, HeaderFact, NameFact, SpaceFact};
use super::header::MAX_HEADER_BYTES;
use super::record::Record;
use super::usage::Usage;
use super::wire::{Reader, Writer, envelope_len, require};
use crate::block::{BLOCK_BYTES, Block};
use crate::types::{Slot, Slots};
use std::sync::Arc;

const ENTRY_MAGIC: &[u8; 4] = b"vafE";
const FRAME_MAGIC: &[u8; 4] = b"vafF";

pub fn encode(changes: &Changes) -> Vec<Block> {
    let mut out = Writer::default();
    let mut blocks = Vec::new();
    out.list(changes, |out, (id, change)| {
        change.added.write(out.number(id.0).number(change.born));
        out.optional(change.record.as_ref(), |out, record| record.write_attributes(out));
        out.optional(change.header.as_ref(), |out, header| {
            out.bytes(&header.bytes).number(header.end_row);
        });
        out.list(&change.spaces, |out, fact| {
            out.number(fact.members.0).range(&fact.rows).number(fact.reserved);
        });
        let copies =
            change.blocks.iter().flat_map(|(&row, at)| at.iter().map(move |copy| (row, copy)));
        out.list(copies, |out, (row, (members, block))| {
            out.number(members.0).number(row);
            blocks.push(block.clone());
        });
        out.list(&change.names, |out, (name, fact)| {
            out.bytes(name).number(fact.displaces);
            out.optional(fact.target, |out, (id, kind)| _ = out.number(id.0).number(kind as u8));
        });
    });
    out.enveloped(ENTRY_MAGIC).chunks(BLOCK_BYTES).map(Block::padded).chain(blocks).collect()
}

pub fn decode(entry: &[Block]) -> Option<Changes> {
    let len = envelope_len(ENTRY_MAGIC, entry.first()?)?;
    let (description, blocks) = entry.split_at_checked(len.div_ceil(BLOCK_BYTES))?;
    let description = description.iter().map(|block| &block[..]).collect::<Vec<_>>().concat();
    let mut blocks = blocks.iter();
    Reader::open(ENTRY_MAGIC, &description)?.list(|from| {
        let id = from.id()?;
        let mut change = Change { born: from.flag()?, ..Change::default() };
        change.added = Usage::read(from)?;
        change.record =
            from.optional(|from| Record::read_attributes(from).filter(|it| it.attr.id == id))?;
        change.header = from.optional(|from| {
            let bytes = from.bytes().filter(|bytes| bytes.len() <= MAX_HEADER_BYTES)?.into();
            Some(HeaderFact { bytes, end_row: from.counter()? })
        })?;
        change.spaces = from.list(|from| {
            Some(SpaceFact { members: from.slots()?, rows: from.range()?, reserved: from.flag()? })
        })?;
        from.list::<(), ()>(|from| {
            change.put(from.slots()?, from.counter()?, blocks.next()?.clone());
            Some(())
        })?;
        change.names = from.list(|from| {
            let name = from.name()?.into();
            let displaces = from.flag()?;
            let target = from.optional(|from| Some((from.id()?, from.kind()?)))?;
            Some((name, NameFact { target, displaces }))
        })?;
        Some((id, Arc::new(change)))
    })
}

/// What all frames of one entry have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    pub nonce: u64,
    /// Where in the log the frames begin, in blocks. It is the same on every member.
    pub position: u64,
    pub commit: u64,
    /// One column of the code each, in slot order.
    pub participants: Slots,
    /// How many frames determine the entry. With 1, each is a copy.
    pub needed: usize,
    pub entry_blocks: usize,
    pub entry_sum: u64,
}

impl Spread {
    /// The blocks that follow the first one of a frame.
    pub fn share_blocks(&self) -> usize {
        self.entry_blocks.div_ceil(self.needed)
    }

    /// The first block of a member's frame.
    pub fn encode(&self, slot: Slot, share_sum: u64) -> Block {
        let mut out = Writer::default();
        out.word(self.nonce).number(self.position).number(self.commit).number(self.participants.0);
        out.number(self.needed as u64).number(self.entry_blocks as u64).word(self.entry_sum);
        Block::padded(&out.number(slot.0).word(share_sum).enveloped(FRAME_MAGIC))
    }

    pub fn decode(bytes: &[u8]) -> Option<(Self, Slot, u64)> {
        let mut from = Reader::open(FRAME_MAGIC, bytes)?;
        let spread = Self {
            nonce: from.word()?,
            position: from.counter()?,
            commit: from.counter()?,
            participants: from.slots()?,
            needed: from.number()?,
            entry_blocks: from.at_most(u32::MAX.into())? as usize,
            entry_sum: from.word()?,
        };
        let slot = from.slot().filter(|&slot| spread.participants.has(slot))?;
        require((1..=spread.participants.len()).contains(&spread.needed))?;
        Some((spread, slot, from.word()?))
    }
}

/// The checksum of a run of blocks.
pub fn sum_of(blocks: &[Block]) -> u64 {
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
    for block in blocks.iter() {
        digest.update(block);
    }
    digest.finalize()
}
