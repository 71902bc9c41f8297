//! The bytes of the journal, and its replay.
//!
//! Transactions follow one another from its start, each a *head* and then whole blocks of metadata. The
//! *anchor* has the sequence number of the first.

use super::Result;
use super::geometry::{ANCHOR, BLOCK_BYTES, JOURNAL, RIM, ROOT};
use super::label::Label;
use super::medium::{Buffer, Medium};
use super::meta::{Meta, PAYLOAD_BYTES, Role};
use bytes::{Buf, BufMut};
use crc_fast::crc64_nvme;
use std::collections::BTreeMap;

const READ_BLOCKS: u64 = 256;
const HEAD_FIELDS_BYTES: usize = 24;
pub const MAX_REVOKED: usize = (PAYLOAD_BYTES - HEAD_FIELDS_BYTES) / 8;

/// Where the next transaction goes.
#[derive(Clone, Copy, Default)]
pub struct Journal {
    pub sequence: u64,
    /// In blocks from the journal's start.
    pub position: u64,
    /// Of the blocks before that.
    pub digest: u64,
}

/// Each block begins with its checksum.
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

    /// Whether the device is seen to lack a transaction. If it is unreadable, replay would say so.
    pub fn has_lost_writes(self, medium: &dyn Medium) -> bool {
        let end = JOURNAL + self.position;
        let read = |digest, first: u64| {
            medium
                .read_blocks(first..end.min(first + READ_BLOCKS))
                .map(|blocks| extend_digest(digest, &blocks))
        };
        (JOURNAL..end)
            .step_by(READ_BLOCKS as usize)
            .try_fold(0, read)
            .is_ok_and(|digest| digest != self.digest)
    }

    /// It fits one sector, and so is written whole. If it `is_at_rest`, no transaction follows it.
    pub fn anchor(self, key: u64, is_at_rest: bool) -> Buffer {
        let mut block = Buffer::new(1);
        let payload = [&self.sequence.to_le_bytes()[..], &[is_at_rest.into()]].concat();
        Meta::new(Role::Anchor, &payload).encode(key, ANCHOR, &mut block);
        block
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
    sequence: u64,
    count: usize,
    sum: u64,
    revoked: Vec<u64>,
}

fn head_at(key: u64, blocks: &[[u8; BLOCK_BYTES]], position: usize) -> Option<Head> {
    let meta = Meta::decode_at(key, JOURNAL + position as u64, blocks.get(position)?)
        .filter(|it| it.role == Role::Head)?;
    let (mut fields, revoked) = meta.payload.split_at_checked(HEAD_FIELDS_BYTES)?;
    let revoked = revoked.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
    Some(Head {
        sequence: fields.get_u64_le(),
        count: fields.get_u64_le() as usize,
        sum: fields.get_u64_le(),
        revoked,
    })
}

/// With the positions that cannot be read.
fn read_all(medium: &dyn Medium, label: &Label) -> Result<(Buffer, Vec<usize>)> {
    if let Ok(bytes) = medium.read_blocks(JOURNAL..JOURNAL + label.journal_blocks) {
        return Ok((bytes, Vec::new()));
    }
    let (mut bytes, mut unreadable) = (Buffer::new(label.journal_blocks as usize), Vec::new());
    for (position, out) in bytes.chunks_mut(BLOCK_BYTES).enumerate() {
        match medium.read_block(JOURNAL + position as u64)? {
            Some(block) => out.copy_from_slice(&block),
            None => unreadable.push(position),
        }
    }
    Ok((bytes, unreadable))
}

/// What the journal holds.
#[derive(Default)]
pub struct Replayed {
    pub logged: BTreeMap<u64, Meta>,
    /// Of the first transaction that is not there.
    pub sequence: u64,
    /// Parts of that one may be, so its number is not used again.
    pub may_be_torn: bool,
}

/// `None` if it has lost transactions that were durable.
pub fn replay(medium: &dyn Medium, label: &Label) -> Result<Option<Replayed>> {
    let key = label.keys[0];
    let anchor = medium.read_meta(key, ANCHOR)?.filter(|it| it.role == Role::Anchor);
    let Some((&first, &[is_at_rest, ..])) =
        anchor.as_ref().and_then(|it| it.payload.split_first_chunk())
    else {
        return Ok(None);
    };
    let (mut sequence, mut logged) = (u64::from_le_bytes(first).min(u64::MAX / 2), BTreeMap::new());
    if is_at_rest != 0 {
        return Ok(Some(Replayed { logged, sequence, may_be_torn: false }));
    }
    let (bytes, unreadable) = read_all(medium, label)?;
    let (blocks, mut position) = (bytes.as_chunks().0, 0);
    let is_possible = |(address, _): &(u64, Meta)| {
        *address == ROOT || (RIM..label.geometry().end).contains(address)
    };
    while let Some(head) = head_at(key, blocks, position).filter(|it| it.sequence == sequence) {
        let Some(images) = blocks[position + 1..].get(..head.count) else { break };
        let sums: Vec<u8> = images.iter().flat_map(|image| &image[..8]).copied().collect();
        let metas: Option<Vec<_>> =
            images.iter().map(|image| Meta::decode(key, image).filter(is_possible)).collect();
        let Some(metas) = metas.filter(|_| crc64_nvme(&sums) == head.sum) else { break };
        head.revoked.iter().for_each(|address| _ = logged.remove(address));
        logged.extend(metas);
        (sequence, position) = (sequence + 1, position + 1 + head.count);
    }
    // The next may be torn. A later one was only begun once that was durable.
    let has_gap = (0..blocks.len())
        .filter_map(|position| head_at(key, blocks, position))
        .any(|it| it.sequence > sequence);
    let next = position
        ..position
            .saturating_add(head_at(key, blocks, position).map_or(0, |it| it.count))
            .saturating_add(1);
    let is_lost = has_gap || unreadable.iter().any(|position| next.contains(position));
    Ok((!is_lost).then_some(Replayed { logged, sequence, may_be_torn: true }))
}
