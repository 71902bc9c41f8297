//! Spreads a log entry over the members' logs, and gathers it again.
//!
//! An entry is erasure-coded like data, or copied to M+1 members if it is short. Either way the entry can be recovered
//! after the loss of any M members. The members that get a part of an entry are its *participants*. Each writes one
//! *frame*: a head block that describes the entry, followed by that member's *share* of the blocks.

use crate::block::{BLOCK, Block};
use crate::coder::{self, first_columns};
use crate::error::Result;
use crate::format::entry::{ShareSum, Spread, sum_of};
use crate::members::{Disk, Effort, Lane, Members};
use crate::types::{ObjectId, Slot, Slots};
use member_fs::Caching;
use std::collections::BTreeMap;
use std::io;

/// An entry of up to this many blocks is copied, because involving more members would cost more than writing copies.
const MAX_COPIED_BLOCKS: usize = 16;

/// Which members get an entry that is copied.
#[derive(Clone, Copy)]
pub enum Turn {
    /// The same ones until the next checkpoint, so that their heads can stay at the log.
    OfLog,
    /// Those after the participants of the side entry before, so that members which are busy with streams share the seeks.
    Aside { number: u64 },
}

/// How many shares are needed to recover an entry.
fn needed_shares(members: &Members, entry_blocks: usize) -> usize {
    if entry_blocks <= MAX_COPIED_BLOCKS {
        return 1;
    }
    (members.superblock().members.len() - members.parity()).min(members.admitted().len()).max(1)
}

/// How many blocks of each participant's log an entry takes.
pub fn frame_blocks(members: &Members, entry_blocks: usize) -> u64 {
    1 + entry_blocks.div_ceil(needed_shares(members, entry_blocks)) as u64
}

/// Chooses the participants of an entry, and how many of their shares are needed to recover it.
pub fn plan(members: &Members, position: u64, commit: u64, entry: &[Block], turn: Turn) -> Spread {
    let superblock = members.superblock();
    let parity = members.parity();
    let (participants, needed) = if entry.len() <= MAX_COPIED_BLOCKS {
        let sound: Vec<Slot> = members.sound().iter().collect();
        let first = match turn {
            Turn::OfLog => superblock.log_nonce,
            Turn::Aside { number } => number * (parity as u64 + 1),
        };
        let in_turn = sound.iter().copied().cycle().skip(first as usize % sound.len().max(1));
        (in_turn.take(parity + 1).collect(), 1)
    } else {
        let admitted = members.admitted();
        (admitted, needed_shares(members, entry.len()).min(admitted.len()).max(1))
    };
    let nonce = superblock.log_nonce;
    let entry_blocks = entry.len();
    let entry_sum = sum_of(entry);
    Spread { nonce, position, commit, participants, needed, entry_blocks, entry_sum }
}

fn shares_of(spread: Spread, entry: &[Block]) -> BTreeMap<Slot, Vec<Block>> {
    let width = spread.participants.len().max(spread.needed);
    let mut shares = vec![Vec::with_capacity(spread.share_blocks()); width];
    for group in entry.chunks(spread.needed) {
        let data: Vec<_> =
            group.iter().chain(std::iter::repeat(Block::zeros())).take(spread.needed).collect();
        let parity = coder::encode(width, &data);
        for (share, block) in shares.iter_mut().zip(data.into_iter().chain(&parity)) {
            share.push(block.clone());
        }
    }
    spread.participants.iter().zip(shares).collect()
}

/// Writes and syncs the frames of an entry on the participants that are among `slots`.
pub fn write(members: &Members, spread: Spread, entry: &[Block], slots: Slots) -> Result<()> {
    let shares = shares_of(spread, entry);
    members.io().overwrite_each(slots & spread.participants, move |disk| {
        let share = &shares[&disk.slot()];
        let head = spread.encode(disk.slot(), ShareSum::of(share));
        let blocks = [&head].into_iter().chain(share).map(|block| &block[..]);
        disk.write(disk.log(), spread.position, blocks, Caching::Bypass)?;
        disk.io()?.sync_data(disk.log())?;
        disk.check()
    })
}

/// A member's share of an entry. An unreadable block is `None`.
type Share = Vec<Option<Block>>;

/// The frames of one entry that were found on the members.
pub struct Found {
    pub(super) spread: Spread,
    /// The shares that are complete and match their checksums.
    shares: BTreeMap<Slot, Share>,
    /// The shares with bad sectors. Their readable blocks cannot be verified until the whole entry is recovered.
    scraps: BTreeMap<Slot, Share>,
    sums: BTreeMap<Slot, ShareSum>,
}

/// What lies at one position of the members' logs.
pub struct Frames {
    /// The entries found, latest first. There are several if a commit was cut short and another took its place.
    pub(super) entries: Vec<Found>,
    /// The members whose head block is unreadable, so that it is unknown which frame they have there, if any.
    pub(super) unreadable: Slots,
}

enum Frame {
    None,
    Unreadable,
    Some(Spread, ShareSum, Share),
}

/// Reads blocks of a member's log. Bypasses the host's page cache, which may hold a frame that never reached the disk.
fn read_log(disk: &Disk, first: u64, count: usize) -> io::Result<Share> {
    let rows = first..first + count as u64;
    let reads = disk.read_rows((ObjectId(0), disk.log()), rows, Caching::Bypass, Effort::Utmost)?;
    Ok(reads.iter().map(|read| read.block().cloned()).collect())
}

fn read_share(disk: &Disk, spread: Spread) -> io::Result<Share> {
    let (first, count) = (spread.position + 1, spread.share_blocks());
    let fits = (first + count as u64) * BLOCK <= disk.io()?.stat(disk.log())?.len_bytes;
    if fits { read_log(disk, first, count) } else { Ok(Vec::new()) }
}

fn read_frame(disk: &Disk, nonce: u64, position: u64) -> io::Result<Frame> {
    let Some(head) = read_log(disk, position, 1)?.remove(0) else { return Ok(Frame::Unreadable) };
    let belongs = |(spread, slot, _): &(Spread, Slot, ShareSum)| {
        (spread.nonce, spread.position, *slot) == (nonce, position, disk.slot())
    };
    let Some((spread, _, sum)) = Spread::decode(&head).filter(belongs) else {
        return Ok(Frame::None);
    };
    Ok(Frame::Some(spread, sum, read_share(disk, spread)?))
}

pub fn read(members: &Members, nonce: u64, position: u64) -> Result<Frames> {
    let frames = members
        .io()
        .each(members.admitted(), Lane::Urgent, move |disk| read_frame(disk, nonce, position));
    let (mut entries, mut unreadable) = (Vec::<Found>::new(), Slots::NONE);
    for (slot, frame) in frames {
        match frame {
            Ok(Frame::None) => {}
            Ok(Frame::Unreadable) => unreadable |= slot,
            Err(error) if error.is_shortage() => return Err(error),
            Err(_) => _ = members.health().detach(slot),
            Ok(Frame::Some(spread, sum, share)) => {
                let index =
                    entries.iter().position(|found| found.spread == spread).unwrap_or_else(|| {
                        entries.push(Found::nothing_of(spread));
                        entries.len() - 1
                    });
                entries[index].add(slot, sum, share);
            }
        }
    }
    for found in &mut entries {
        let spread = found.spread;
        let shares =
            members.io().each(unreadable & spread.participants, Lane::Urgent, move |disk| {
                read_share(disk, spread)
            });
        found
            .scraps
            .extend(shares.into_iter().map(|(slot, share)| (slot, share.unwrap_or_default())));
    }
    entries.sort_by_key(|found| std::cmp::Reverse(found.spread.commit));
    Ok(Frames { entries, unreadable })
}

impl Found {
    fn nothing_of(spread: Spread) -> Self {
        Self { spread, shares: BTreeMap::new(), scraps: BTreeMap::new(), sums: BTreeMap::new() }
    }

    fn add(&mut self, slot: Slot, sum: ShareSum, share: Share) {
        self.sums.insert(slot, sum);
        match share.iter().cloned().collect::<Option<Vec<_>>>() {
            None => _ = self.scraps.insert(slot, share),
            Some(blocks) if sum.matches(&blocks) => _ = self.shares.insert(slot, share),
            Some(_) => {}
        }
    }

    /// The members whose frames are intact.
    pub fn holders(&self) -> Slots {
        self.shares.keys().copied().collect()
    }

    /// The members whose frames have bad sectors, and so may or may not have been written completely.
    pub fn doubtful(&self) -> Slots {
        self.scraps.keys().copied().collect()
    }

    /// Recovers the entry. Returns `None` if a row has too few readable blocks, or if the result fails its checksums.
    pub fn entry(&self) -> Option<Vec<Block>> {
        let Spread { participants, needed, .. } = self.spread;
        let mut entry = Vec::new();
        for row in 0..self.spread.share_blocks() {
            let column = |slot| participants.iter().position(|it| it == slot);
            let held = self.shares.iter().chain(&self.scraps);
            let held =
                held.filter_map(|(&slot, share)| Some((column(slot)?, share.get(row)?.as_ref()?)));
            let held: BTreeMap<_, _> = held.take(needed).collect();
            if held.len() < needed {
                return None;
            }
            let known = held.keys().fold(0, |set, column| set | 1 << column);
            let blocks: Vec<_> = held.into_values().collect();
            entry.extend(coder::solve(participants.len(), known, &blocks, first_columns(needed))?);
        }
        entry.truncate(self.spread.entry_blocks);
        let is_vouched_for = self.shares.len() >= needed || {
            let shares = shares_of(self.spread, &entry);
            self.sums.iter().all(|(slot, sum)| sum.matches(&shares[slot]))
        };
        (is_vouched_for && sum_of(&entry) == self.spread.entry_sum).then_some(entry)
    }
}
