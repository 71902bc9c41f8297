//! A log entry, and the frame in which each member holds its share of it.
//!
//! An entry is a run of blocks: a description of the changes, then the blocks that it mentions.

use super::change::{Change, Changes, HeaderFact, NameFact, SpaceFact};
use super::header::MAX_HEADER_BYTES;
use super::record::Record;
use super::storage_class::Balances;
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
            out.number(fact.members.0).range(&fact.rows).number(fact.preallocated);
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
    let keeping = changes.iter().filter(|(_, change)| change.added.kept_bytes != 0);
    out.list(keeping, |out, (id, change)| _ = out.number(id.0).signed(change.added.kept_bytes));
    let mut charging = changes.iter().filter(|(_, change)| !change.charged.is_empty()).peekable();
    if charging.peek().is_some() {
        out.list(charging, |out, (id, change)| change.charged.write(out.number(id.0)));
    }
    out.enveloped(ENTRY_MAGIC).chunks(BLOCK_BYTES).map(Block::padded).chain(blocks).collect()
}

pub fn decode(entry: &[Block]) -> Option<Changes> {
    let len = envelope_len(ENTRY_MAGIC, entry.first()?)?;
    let (description, blocks) = entry.split_at_checked(len.div_ceil(BLOCK_BYTES))?;
    let description = description.iter().map(|block| &block[..]).collect::<Vec<_>>().concat();
    let mut blocks = blocks.iter();
    let mut from = Reader::open(ENTRY_MAGIC, &description)?;
    let mut changes: Changes = from.list(|from| {
        let id = from.id()?;
        let mut change = Change { born: from.flag()?, ..Change::default() };
        change.added = Usage::read(from)?;
        change.record = from.optional(|from| {
            Record::read_attributes(from).filter(|it| it.attr.object_id() == id)
        })?;
        change.header = from.optional(|from| {
            let bytes = from.bytes().filter(|bytes| bytes.len() <= MAX_HEADER_BYTES)?.into();
            Some(HeaderFact { bytes, end_row: from.counter()? })
        })?;
        change.spaces = from.list(|from| {
            Some(SpaceFact {
                members: from.slots()?,
                rows: from.range()?,
                preallocated: from.flag()?,
            })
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
    })?;
    from.added(|from| {
        from.list::<(), ()>(|from| {
            let change = Arc::make_mut(changes.get_mut(&from.id()?)?);
            change.added.kept_bytes = from.signed()?;
            Some(())
        })
    })?;
    from.added(|from| {
        from.list::<(), ()>(|from| {
            let change = Arc::make_mut(changes.get_mut(&from.id()?)?);
            change.charged = Balances::read(from)?;
            Some(())
        })
    })?;
    Some(changes)
}

/// How one log entry is spread over the members. Every frame of the entry repeats these fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    pub nonce: u64,
    /// Where in the log the frames begin, in blocks. It is the same on every member.
    pub position: u64,
    pub commit: u64,
    /// The members that get a frame. In slot order, each holds one column of the Reed-Solomon code.
    pub participants: Slots,
    /// How many frames are needed to recover the entry. If it is 1, each frame holds a full copy.
    pub needed: usize,
    pub entry_blocks: usize,
    pub entry_sum: u64,
}

impl Spread {
    /// The size of each member's share, in blocks. In a frame, the share follows one block that holds the `Spread`.
    pub fn share_blocks(&self) -> usize {
        self.entry_blocks.div_ceil(self.needed)
    }

    /// Encodes the first block of a member's frame.
    pub fn encode(&self, slot: Slot, share_sum: ShareSum) -> Block {
        let mut out = Writer::default();
        out.word(self.nonce).number(self.position).number(self.commit).number(self.participants.0);
        out.number(self.needed as u64).number(self.entry_blocks as u64).word(self.entry_sum);
        out.number(slot.0).word(share_sum.crc64);
        if let Some(crc32c) = share_sum.crc32c {
            out.number(crc32c);
        }
        Block::padded(&out.enveloped(FRAME_MAGIC))
    }

    pub fn decode(bytes: &[u8]) -> Option<(Self, Slot, ShareSum)> {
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
        let crc64 = from.word()?;
        Some((spread, slot, ShareSum { crc64, crc32c: from.number() }))
    }
}

/// The checksums that a frame stores for its share of the entry.
///
/// The CRC-64 is not enough. An entry's description ends in its own CRC-64, so all descriptions of one length have the
/// same CRC-64. Only the CRC32C tells a share from an older one that a torn write has left in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShareSum {
    crc64: u64,
    /// `None` in frames from an older release.
    crc32c: Option<u32>,
}

impl ShareSum {
    pub fn of(share: &[Block]) -> Self {
        let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi);
        for block in share {
            digest.update(block);
        }
        Self { crc64: sum_of(share), crc32c: Some(digest.finalize() as u32) }
    }

    pub fn matches(self, share: &[Block]) -> bool {
        let found = Self::of(share);
        self.crc64 == found.crc64 && self.crc32c.is_none_or(|it| found.crc32c == Some(it))
    }
}

/// The CRC-64 of a run of blocks.
pub fn sum_of(blocks: &[Block]) -> u64 {
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
    for block in blocks.iter() {
        digest.update(block);
    }
    digest.finalize()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::ObjectId;

    fn removal_of(id: u64) -> Vec<Block> {
        encode(&[(ObjectId(id), Arc::default())].into())
    }

    #[test]
    fn a_frame_does_not_vouch_for_another_entry_of_the_same_length() {
        let (old, new) = (removal_of(2), removal_of(3));
        assert_eq!(sum_of(&old), sum_of(&new), "the CRC-64 alone cannot tell them apart");
        let spread = Spread {
            nonce: 7,
            position: 0,
            commit: 5,
            participants: Slot(0).into(),
            needed: 1,
            entry_blocks: new.len(),
            entry_sum: sum_of(&new),
        };
        let read_back = |sum| Spread::decode(&spread.encode(Slot(0), sum)).unwrap().2;
        let sum = read_back(ShareSum::of(&new));
        assert!(sum.matches(&new) && !sum.matches(&old));
        assert!(read_back(ShareSum { crc32c: None, ..sum }).matches(&new));
    }
}
