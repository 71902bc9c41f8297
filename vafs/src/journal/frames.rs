//! Spreads a log entry over the members' logs, and gathers it again.
//!
//! An entry is erasure-coded like data, or copied to M+1 members if it is short. Either way any
//! M members may be lost, and the rest still hold all of it.

use crate::block::{BLOCK, Block};
use crate::coder::{self, first_columns};
use crate::error::Result;
use crate::format::entry::{ShareSum, Spread, sum_of};
use crate::members::{Lane, Members};
use crate::types::{Slot, Slots};
use member_fs::Caching;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Up to here, waking more members costs more than writing copies does.
const MAX_COPIED_BLOCKS: usize = 16;

pub fn plan(members: &Members, position: u64, commit: u64, entry: &[Block]) -> Spread {
    let superblock = members.superblock();
    let parity = members.parity();
    let (participants, needed) = if entry.len() <= MAX_COPIED_BLOCKS {
        let sound: Vec<Slot> = members.sound().iter().collect();
        let in_turn =
            sound.iter().copied().cycle().skip(superblock.log_nonce as usize % sound.len().max(1));
        (in_turn.take(parity + 1).collect(), 1)
    } else {
        let admitted = members.admitted();
        (admitted, (superblock.members.len() - parity).min(admitted.len()).max(1))
    };
    let nonce = superblock.log_nonce;
    let entry_blocks = entry.len();
    let entry_sum = sum_of(entry);
    Spread { nonce, position, commit, participants, needed, entry_blocks, entry_sum }
}

/// Makes the frames of an entry durable on `slots`.
pub fn write(members: &Members, spread: Spread, entry: &[Block], slots: Slots) -> Result<()> {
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
    let shares: Arc<BTreeMap<Slot, Vec<Block>>> =
        Arc::new(spread.participants.iter().zip(shares).collect());
    members.overwrite_each(slots & spread.participants, move |disk| {
        let share = &shares[&disk.stamp.slot];
        let head = spread.encode(disk.stamp.slot, ShareSum::of(share));
        let blocks = [&head].into_iter().chain(share).map(|block| &block[..]);
        disk.write(&disk.log, spread.position, blocks, Caching::Bypass)?;
        disk.io()?.sync_data(&disk.log)?;
        disk.check()
    })
}

/// The intact frames of one entry.
pub struct Found {
    pub spread: Spread,
    shares: BTreeMap<Slot, Vec<Block>>,
}

/// The entries that have frames at a position, latest first. There are several if a commit was
/// cut short and another took its place.
pub fn read(members: &Members, position: u64) -> Result<Vec<Found>> {
    let nonce = members.superblock().log_nonce;
    let frames = members.each(members.admitted(), Lane::Urgent, move |disk| {
        // Past the host's cache, which may hold a frame that never reached the disk.
        let head = disk.read(&disk.log, position, 1, Caching::Bypass)?;
        let belongs = |(spread, slot, _): &(Spread, Slot, ShareSum)| {
            (spread.nonce, spread.position, *slot) == (nonce, position, disk.stamp.slot)
        };
        let Some((spread, _, sum)) = Spread::decode(&head[0]).filter(belongs) else {
            return Ok(None);
        };
        let fits = (position + 1 + spread.share_blocks() as u64) * BLOCK
            <= disk.io()?.stat(&disk.log)?.len_bytes;
        let share = fits
            .then(|| disk.read(&disk.log, position + 1, spread.share_blocks(), Caching::Bypass));
        Ok(Some((spread, share.transpose()?.filter(|share| sum.matches(share)))))
    });
    let mut entries: Vec<Found> = Vec::new();
    for (slot, frame) in frames {
        match frame {
            Ok(None) => {}
            // A log that cannot be read may hold anything, so its member counts as absent.
            Err(_) => _ = members.detach(slot),
            Ok(Some((spread, share))) => {
                let index =
                    entries.iter().position(|found| found.spread == spread).unwrap_or_else(|| {
                        entries.push(Found { spread, shares: BTreeMap::new() });
                        entries.len() - 1
                    });
                entries[index].shares.extend(share.map(|share| (slot, share)));
            }
        }
    }
    entries.sort_by_key(|found| std::cmp::Reverse(found.spread.commit));
    Ok(entries)
}

impl Found {
    pub fn holders(&self) -> Slots {
        self.shares.keys().copied().collect()
    }

    /// The entry, if enough frames are there.
    pub fn entry(&self) -> Option<Vec<Block>> {
        let Spread { participants, needed, .. } = self.spread;
        let held = participants
            .iter()
            .enumerate()
            .filter_map(|(column, slot)| Some((column, self.shares.get(&slot)?)));
        let held: Vec<_> = held.take(needed).collect();
        if held.len() < needed {
            return None;
        }
        let known = held.iter().fold(0, |set, (column, _)| set | 1 << column);
        let mut entry = Vec::new();
        for row in 0..self.spread.share_blocks() {
            let blocks: Vec<_> = held.iter().map(|(_, share)| &share[row]).collect();
            entry.extend(coder::solve(participants.len(), known, &blocks, first_columns(needed))?);
        }
        entry.truncate(self.spread.entry_blocks);
        (sum_of(&entry) == self.spread.entry_sum).then_some(entry)
    }
}
