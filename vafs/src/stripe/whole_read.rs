//! Reads a full segment with one request to each member, before its node has been read.
//!
//! A segment's node and leaves lie just in front of its data. Fetching them first would cost a disk one seek there and
//! one back. So the segment's pointer alone decides what is read, and the blocks are kept as a [`Preread`]. The node and
//! then the data are taken from that. A wrong guess costs only time, because each block still has to match its checksum.

use super::preread::MemberBlocks;
use super::{Preread, Subfiles};
use crate::format::node::Pointer;
use crate::members::{Disk, Effort, Generation, Lane};
use crate::types::{Slot, Slots};
use member_fs::{Caching, Handle};
use std::sync::atomic::Ordering::Relaxed;

/// What a whole segment is read for.
#[derive(Clone, Copy)]
pub enum WholeRead {
    /// A program wants the data.
    Data,
    /// These members hold nothing of the segment, and are to get their part.
    Rebuild(Slots),
    Scrub,
}

/// The members of a segment in the order of its columns. A node's `holders` are the member of the first column and those
/// of the last columns. New segments list their members in rotation, so the first column is on the holder that is not
/// followed by another holder.
fn in_column_order(members: Slots, holders: Slots) -> Vec<Slot> {
    let mut order: Vec<Slot> = members.iter().collect();
    let is_first = |&index: &usize| {
        holders.has(order[index]) && !holders.has(order[(index + 1) % order.len()])
    };
    let first = (0..order.len()).find(is_first).unwrap_or(0);
    order.rotate_left(first);
    order
}

impl Subfiles<'_> {
    /// The members from which to read a segment whole. `None` unless the segment is full, has parity, and seems to lie on
    /// all members.
    fn members_for(&self, pointer: Pointer, purpose: WholeRead) -> Option<Slots> {
        let members = self.members();
        let (all, segment_blocks) = (members.staying(), members.sizing().segment_blocks);
        let data = (all.len() + 1).saturating_sub(pointer.holders.len());
        let is_plain = data > 1
            && pointer.used_blocks as usize == segment_blocks
            && pointer.rows as usize == 1 + pointer.leaves as usize + segment_blocks.div_ceil(data);
        if !is_plain {
            return None;
        }
        let has_turns = self.stripes.has_met_turns.load(Relaxed);
        let quick = members.current_for(self.id).iter().filter(|&it| !members.health().is_slow(it));
        let quick: Slots = quick.collect();
        let (usable, most) = match purpose {
            WholeRead::Scrub => return Some(members.admitted()),
            WholeRead::Rebuild(targets) => {
                (quick - targets, if has_turns { all.len() } else { data })
            }
            WholeRead::Data if has_turns => return None,
            WholeRead::Data => (quick, data),
        };
        let order = in_column_order(all, pointer.holders).into_iter();
        let chosen: Slots = order.filter(|&slot| usable.has(slot)).take(most).collect();
        (chosen.len() >= data).then_some(chosen)
    }

    /// Whether `read_whole` would read this segment.
    pub fn can_read_whole(&self, pointer: Pointer, purpose: WholeRead) -> bool {
        self.members_for(pointer, purpose).is_some()
    }

    /// Reads what `purpose` probably needs of a segment. Only a scrub waits for a slow member. It would otherwise have to
    /// wait later, while it holds the object's lock.
    pub fn read_whole(&self, pointer: Pointer, purpose: WholeRead) -> Option<Preread> {
        let (id, io) = (self.id, self.members().io());
        let is_scrub = matches!(purpose, WholeRead::Scrub);
        let effort = if is_scrub { Effort::Watchful } else { Effort::Sparing };
        let first_group = pointer.row + 1 + u64::from(pointer.leaves);
        let start = |slot| {
            // The node is read on its own, so that a bad sector in the data is not held against it.
            let node = pointer.holders.has(slot).then_some(pointer.row..first_group);
            let parts = node.into_iter().chain(std::iter::once(first_group..pointer.extent().end));
            let read = move |disk: &Disk, file: &Handle| {
                let mut blocks = MemberBlocks::default();
                for rows in parts {
                    let reads =
                        disk.read_rows((id, file), rows.clone(), Caching::Bypass, effort)?;
                    blocks.add(id, rows.start, reads);
                }
                Ok(blocks)
            };
            let place = (id, self.hint(slot), pointer.row);
            io.start_reading((slot, Generation::Present), Lane::Bulk, place, read)
        };
        let tickets: Vec<_> = self.members_for(pointer, purpose)?.iter().map(start).collect();
        let preread = Preread::default();
        for ticket in tickets {
            let slot = ticket.slot();
            if let Ok(Ok(Some(blocks))) = io.wait(ticket, is_scrub) {
                preread.add(slot, blocks);
            }
        }
        Some(preread)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_holders_of_a_node_tell_the_order_of_the_columns() {
        let order = |members, holders| -> Vec<u8> {
            in_column_order(Slots(members), Slots(holders)).iter().map(|it| it.0).collect()
        };
        assert_eq!(order(0b111111, 0b110001), [0, 1, 2, 3, 4, 5]);
        assert_eq!(order(0b111111, 0b001110), [3, 4, 5, 0, 1, 2]);
        assert_eq!(order(0b101101, 0b100001), [0, 2, 3, 5]);
    }
}
