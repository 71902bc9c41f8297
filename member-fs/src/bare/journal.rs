//! The format of the journal, and its replay.
//!
//! Transactions follow one another from the start of the journal. Each is a *head* block and then whole blocks of
//! metadata. The *anchor* block holds the sequence number of the first transaction. A store with twins has an identical
//! second journal right after the first.

use super::Result;
use super::geometry::{ANCHOR, BLOCK_BYTES, JOURNAL, RIM, ROOT};
use super::label::Label;
use super::medium::{Buffer, Medium};
use super::meta::{Meta, PAYLOAD_BYTES, Role};
use super::twins::read_either;
use bytes::{Buf, BufMut};
use crc_fast::crc64_nvme;
use std::collections::BTreeMap;
use std::ops::Range;

const READ_BLOCKS: u64 = 64;
const HEAD_FIELDS_BYTES: usize = 24;
pub const MAX_REVOKED: usize = (PAYLOAD_BYTES - HEAD_FIELDS_BYTES) / 8;

/// Where the next transaction goes.
#[derive(Clone, Copy, Default)]
pub struct Journal {
    pub sequence: u64,
    /// The offset in blocks from the journal's start.
    pub position: u64,
    /// A running checksum of the journal's blocks before `position`.
    pub digest: u64,
}

/// Where each copy of the journal begins.
pub fn starts(label: &Label) -> impl Iterator<Item = u64> {
    [JOURNAL, JOURNAL + label.journal_blocks].into_iter().take(1 + usize::from(label.has_twins))
}

/// Adds `blocks` to a running checksum. Only the first 8 bytes of each block are used, which are its own checksum.
fn extend_digest(digest: u64, blocks: &[u8]) -> u64 {
    blocks
        .chunks(BLOCK_BYTES)
        .fold(digest, |digest, block| crc64_nvme(&[&digest.to_le_bytes(), &block[..8]].concat()))
}

impl Journal {
    pub fn starting_at(sequence: u64) -> Self {
        Self { sequence, ..Self::default() }
    }

    pub fn after(self, transaction: &[u8]) -> Self {
        Self {
            sequence: self.sequence + 1,
            position: self.position + (transaction.len() / BLOCK_BYTES) as u64,
            digest: extend_digest(self.digest, transaction),
        }
    }

    /// Reads the journal back, `run` blocks at a time, and returns whether it differs from what was written. Returns false if no copy is
    /// readable, because replay detects that by itself.
    pub fn has_lost_writes(self, medium: &dyn Medium, label: &Label, run: usize) -> bool {
        let digest_from = |start: u64| {
            let end = start + self.position;
            let read = |digest, first: u64| {
                medium
                    .read_blocks(first..end.min(first + run as u64))
                    .map(|blocks| extend_digest(digest, &blocks))
            };
            (start..end).step_by(run).try_fold(0, read).ok()
        };
        starts(label).find_map(digest_from).is_some_and(|digest| digest != self.digest)
    }

    /// The anchor block for a journal that starts at this sequence number. It fits in one sector, so it is written
    /// atomically. `is_at_rest` records that the journal is empty and needs no replay.
    pub fn anchor(self, is_at_rest: bool) -> Meta {
        Meta::new(Role::Anchor, &[&self.sequence.to_le_bytes()[..], &[is_at_rest.into()]].concat())
    }

    pub fn transaction(self, key: u64, blocks: &BTreeMap<u64, Meta>, revoked: &[u64]) -> Buffer {
        let mut buffer = Buffer::new(1 + blocks.len());
        let (head, rest) = buffer.split_at_mut(BLOCK_BYTES);
        let sums = blocks
            .iter()
            .zip(rest.chunks_mut(BLOCK_BYTES))
            .map(|((&address, meta), out)| meta.encode(key, address, out));
        let sums: Vec<u8> = sums.flat_map(u64::to_le_bytes).collect();
        let mut payload = Vec::new();
        [self.sequence, blocks.len() as u64, crc64_nvme(&sums)]
            .iter()
            .chain(revoked)
            .for_each(|&number| payload.put_u64_le(number));
        Meta::new(Role::Head, &payload).encode(key, JOURNAL + self.position, head);
        buffer
    }
}

struct Head {
    position: usize,
    sequence: u64,
    count: usize,
    sum: u64,
    revoked: Vec<u64>,
}

impl Head {
    /// The position just past this head's transaction.
    fn end(&self) -> usize {
        self.position + 1 + self.count
    }
}

/// A good block of metadata in the journal.
struct Image {
    sum: [u8; 8],
    address: u64,
    meta: Meta,
}

/// Reads the one or two copies of a journal. Only the heads are kept in memory, so that many stores can be opened at
/// once.
struct Copies<'a> {
    medium: &'a dyn Medium,
    label: &'a Label,
    /// The valid heads of all copies, sorted by position.
    heads: Vec<Head>,
}

impl<'a> Copies<'a> {
    fn read(medium: &'a dyn Medium, label: &'a Label) -> Result<Self> {
        let (copies, mut heads) = (Self { medium, label, heads: Vec::new() }, Vec::new());
        copies.each_block(0..label.journal_blocks as usize, |position, block| {
            heads.extend(copies.head(position, block))
        })?;
        heads.sort_by_key(|it| it.position);
        Ok(Self { heads, ..copies })
    }

    /// Calls `each` for the blocks at `positions` in the first copy, and then in the second. An unreadable block is
    /// passed as zeros.
    fn each_block(
        &self,
        positions: Range<usize>,
        mut each: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        let end = self.label.journal_blocks.min(positions.end as u64);
        for start in starts(self.label) {
            for first in (positions.start as u64..end).step_by(READ_BLOCKS as usize) {
                let (bytes, _) = self
                    .medium
                    .read_past_errors(start + first..start + end.min(first + READ_BLOCKS))?;
                (first as usize..)
                    .zip(bytes.chunks(BLOCK_BYTES))
                    .for_each(|(position, block)| each(position, block));
            }
        }
        Ok(())
    }

    fn head(&self, position: usize, block: &[u8]) -> Option<Head> {
        let meta = Meta::decode_at(self.label.keys[0], JOURNAL + position as u64, block)
            .filter(|it| it.role == Role::Head)?;
        let (mut fields, revoked) = meta.payload.split_at_checked(HEAD_FIELDS_BYTES)?;
        let revoked = revoked.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        let (sequence, count, sum) =
            (fields.get_u64_le(), fields.get_u64_le(), fields.get_u64_le());
        Some(Head {
            position,
            sequence,
            count: count.min(self.label.journal_blocks) as usize,
            sum,
            revoked,
        })
    }

    fn heads_at(&self, position: usize) -> impl Iterator<Item = &Head> {
        let first = self.heads.partition_point(|it| it.position < position);
        self.heads[first..].iter().take_while(move |it| it.position == position)
    }

    /// For each of `positions`, the distinct valid blocks that the copies hold there.
    fn images(&self, positions: Range<usize>) -> Result<Vec<Vec<Image>>> {
        let mut images: Vec<Vec<Image>> = positions.clone().map(|_| Vec::new()).collect();
        let is_possible = |(address, _): &(u64, Meta)| {
            *address == ROOT || (RIM..self.label.geometry().end).contains(address)
        };
        self.each_block(positions.clone(), |position, block| {
            let decoded = Meta::decode(self.label.keys[0], block)
                .filter(is_possible)
                .zip(block.first_chunk());
            let own = &mut images[position - positions.start];
            if let Some(((address, meta), &sum)) =
                decoded.filter(|it| own.iter().all(|other| other.sum != *it.1))
            {
                own.push(Image { sum, address, meta });
            }
        })?;
        Ok(images)
    }

    /// The blocks of a transaction, or `None` if it is incomplete. Each block comes from one copy of the journal, or
    /// from the other if it is bad in that one.
    fn transaction(&self, head: &Head) -> Result<Option<Vec<(u64, Meta)>>> {
        let images = self.images(head.position + 1..head.end())?;
        Ok([<[Image]>::first, <[Image]>::last].into_iter().find_map(|choose| {
            let images: Vec<_> = images.iter().map(|it| choose(it)).collect::<Option<_>>()?;
            let sums: Vec<u8> = images.iter().flat_map(|it| it.sum).collect();
            (crc64_nvme(&sums) == head.sum)
                .then(|| images.iter().map(|it| (it.address, it.meta.clone())).collect())
        }))
    }
}

/// What the journal holds.
#[derive(Default)]
pub struct Replayed {
    pub logged: BTreeMap<u64, Meta>,
    /// The sequence number of the first transaction that is not in the journal.
    pub sequence: u64,
    /// Whether parts of transaction `sequence` may have been written. If so, that number is not used again.
    pub may_be_torn: bool,
}

/// The sequence number of the first transaction, and whether the store is at rest.
fn read_anchor(medium: &dyn Medium, label: &Label) -> Result<Option<(u64, bool)>> {
    let anchor = read_either(medium, label, ANCHOR)?.filter(|it| it.role == Role::Anchor);
    Ok(anchor.and_then(|it| {
        let (&first, rest) = it.payload.split_first_chunk()?;
        Some((u64::from_le_bytes(first).min(u64::MAX / 2), *rest.first()? != 0))
    }))
}

/// Reads the complete transactions of the journal into memory. Returns `None` if the anchor block or a durable
/// transaction has been lost.
pub fn replay(medium: &dyn Medium, label: &Label) -> Result<Option<Replayed>> {
    let Some((mut sequence, is_at_rest)) = read_anchor(medium, label)? else { return Ok(None) };
    let (mut logged, mut position) = (BTreeMap::new(), 0);
    if is_at_rest {
        return Ok(Some(Replayed { logged, sequence, may_be_torn: false }));
    }
    let copies = Copies::read(medium, label)?;
    while let Some(head) = copies.heads_at(position).find(|it| it.sequence == sequence)
        && let Some(metas) = copies.transaction(head)?
    {
        head.revoked.iter().for_each(|address| _ = logged.remove(address));
        logged.extend(metas);
        (sequence, position) = (sequence + 1, head.end());
    }
    // The next transaction may be torn, which can leave its sectors unreadable. But a later one is begun only once that
    // one is durable, so finding a later head proves damage.
    let has_gap = copies.heads.iter().any(|it| it.sequence > sequence);
    Ok((!has_gap).then_some(Replayed { logged, sequence, may_be_torn: true }))
}

/// Collects whatever can still be read from a journal that `replay` rejects. If the anchor block is lost, the newest
/// transactions are applied anyway: that is harmless if they have already been checkpointed.
pub fn replay_remains(medium: &dyn Medium, label: &Label) -> Result<Replayed> {
    let (first, is_at_rest) = read_anchor(medium, label)?.unwrap_or((0, false));
    let copies = Copies::read(medium, label)?;
    let last = copies
        .heads
        .iter()
        .filter(|it| it.sequence >= first && !is_at_rest)
        .max_by_key(|it| it.sequence);
    let mut logged = BTreeMap::new();
    for (position, images) in
        copies.images(0..last.map_or(0, |it| it.end()))?.into_iter().enumerate()
    {
        let revoked = copies.heads_at(position).flat_map(|head| &head.revoked);
        revoked.for_each(|address| _ = logged.remove(address));
        logged.extend(images.into_iter().next().map(|it| (it.address, it.meta)));
    }
    Ok(Replayed { logged, ..Replayed::default() })
}
