//! A file's map, which says where its blocks lie on the device. Each item of the map's tree is a *stretch*, keyed by
//! the number of its last block in the file.

use super::Result;
use super::allocator::{BULK_BLOCKS, Class, Role};
use super::change::Change;
use super::geometry::Geometry;
use super::inode::Inode;
use super::node::ALL_KEYS;
use super::tree::Item;
use bytes::{Buf, BufMut};
use std::ops::Range;

/// The longest stretch. Freeing a longer one would change too many bitmaps in one step.
const MAX_STRETCH_BLOCKS: u64 = 1 << 17;
const AT_A_TIME: usize = 32;

/// Blocks that follow one another both in a file and on the device.
#[derive(Clone, Debug, PartialEq)]
pub struct Stretch {
    pub blocks: Range<u64>,
    pub address: u64,
    /// False for preallocated blocks, which read as zeros.
    pub is_written: bool,
}

impl Stretch {
    pub fn len(&self) -> u64 {
        self.blocks.end - self.blocks.start
    }

    pub fn addresses(&self) -> Range<u64> {
        self.address..self.address.saturating_add(self.len())
    }

    pub fn part(&self, blocks: Range<u64>) -> Option<Self> {
        let blocks = blocks.start.max(self.blocks.start)..blocks.end.min(self.blocks.end);
        (!blocks.is_empty()).then(|| Self {
            address: self.address + (blocks.start - self.blocks.start),
            blocks,
            ..*self
        })
    }

    fn joined(&self, next: &Self) -> Option<Self> {
        let follows = (self.blocks.end, self.addresses().end, self.is_written)
            == (next.blocks.start, next.address, next.is_written);
        (follows && self.len() + next.len() <= MAX_STRETCH_BLOCKS)
            .then_some(Self { blocks: self.blocks.start..next.blocks.end, ..*self })
    }

    pub fn decode((last, value): &Item, geometry: Geometry) -> Option<Self> {
        let mut from = &value[..];
        let (address, len) = (from.try_get_u64_le().ok()?, u64::from(from.try_get_u32_le().ok()?));
        let stretch = Self {
            blocks: (last + 1).checked_sub(len)?..last + 1,
            address,
            is_written: from.try_get_u8().ok()? != 0,
        };
        (len <= MAX_STRETCH_BLOCKS && geometry.holds(&stretch.addresses())).then_some(stretch)
    }
}

/// Where on the device the first part of a write will go.
pub struct Target {
    pub stretch: Stretch,
    /// Whether the blocks are a hole in the file, so that `stretch` is free space that has yet to be allocated.
    pub is_new: bool,
}

impl Change<'_> {
    /// The mapped parts of the file's `blocks`, in order. Stops once it has found `most`.
    pub fn stretches(
        &mut self,
        inode: &Inode,
        mut blocks: Range<u64>,
        most: usize,
    ) -> Result<Vec<Stretch>> {
        let mut stretches = Vec::new();
        while !blocks.is_empty() && stretches.len() < most {
            // Stretches are keyed by their last block. Of those that end past the range, only the first can overlap it.
            let mut items = self.scan_inode(inode, blocks.clone(), AT_A_TIME.min(most))?.items;
            if items.is_empty() {
                items.extend(self.first_item(inode, blocks.end..ALL_KEYS.end)?);
            }
            if items.is_empty() {
                break;
            }
            for item in items {
                stretches.extend(
                    Stretch::decode(&item, self.geometry).and_then(|it| it.part(blocks.clone())),
                );
                blocks.start = item.0 + 1;
            }
        }
        Ok(stretches)
    }

    fn stretch_from(&mut self, inode: &Inode, block: u64) -> Result<Option<Stretch>> {
        Ok(self
            .first_item(inode, block..ALL_KEYS.end)?
            .and_then(|item| Stretch::decode(&item, self.geometry)))
    }

    /// Chooses where the first of the file's `blocks` will be written: in place if it is mapped, and otherwise in free
    /// space.
    pub fn target(&mut self, inode: &Inode, blocks: Range<u64>, role: Role) -> Result<Target> {
        let hole = match self.stretches(inode, blocks.clone(), 1)?.into_iter().next() {
            Some(stretch) if stretch.blocks.start == blocks.start => {
                return Ok(Target { stretch, is_new: false });
            }
            next => blocks.start..next.map_or(blocks.end, |it| it.blocks.start),
        };
        let len = hole.end - hole.start;
        let is_kept = role == Role::Kept;
        let class = if is_kept {
            Class::Kept
        } else if len >= BULK_BLOCKS {
            Class::Bulk
        } else {
            Class::Small
        };
        // Try to continue right after the file's previous stretch. A bulk write does so even across a short hole, but
        // not after a stretch of only a few blocks.
        let reach = if class == Class::Bulk { BULK_BLOCKS } else { 1 };
        let before = self.stretch_from(inode, hole.start.saturating_sub(reach))?;
        let goal = before.filter(|it| it.blocks.end <= hole.start && it.len() >= reach && !is_kept);
        let is_parity = role == Role::Parity && len >= self.long_write_blocks();
        let room = match is_parity.then(|| self.find_room_for_parity(len)).transpose()?.flatten() {
            Some(room) => room,
            None => self.find_room(class, goal.map(|it| it.addresses().end), len)?,
        };
        let blocks = hole.start..hole.start + (room.end - room.start);
        Ok(Target {
            stretch: Stretch { blocks, address: room.start, is_written: false },
            is_new: true,
        })
    }

    fn put_stretch(&mut self, inode: &mut Inode, stretch: &Stretch) -> Result<()> {
        let mut value = Vec::new();
        value.put_u64_le(stretch.address);
        value.put_u32_le(stretch.len() as u32);
        value.put_u8(stretch.is_written.into());
        self.set_item_of(inode, stretch.blocks.end - 1, Some(&value))
    }

    /// Enters a target in the file's map, and allocates its blocks if they are new. They are marked as preallocated
    /// unless `is_written`.
    pub fn map(&mut self, inode: &mut Inode, target: &Target, is_written: bool) -> Result<()> {
        let mut stretch = Stretch { is_written, ..target.stretch.clone() };
        if target.is_new {
            self.take(stretch.addresses())?;
        } else if target.stretch.is_written == is_written
            || self.stretches(inode, stretch.blocks.clone(), 1)? != [target.stretch.clone()]
        {
            return Ok(());
        }
        self.effects.maps_new_data |= is_written;
        // Another thread may have filled the hole meanwhile.
        while let Some(old) = self.cut_out(inode, &stretch.blocks)? {
            old.filter(|_| target.is_new).map_or(Ok(()), |old| self.free(old.addresses()))?;
        }
        if let Some(last) = stretch.blocks.start.checked_sub(1)
            && let Some(joined) =
                self.stretch_from(inode, last)?.and_then(|before| before.joined(&stretch))
        {
            self.set_item_of(inode, last, None)?;
            stretch = joined;
        }
        let after = self.stretch_from(inode, stretch.blocks.end)?;
        self.put_stretch(inode, &after.and_then(|after| stretch.joined(&after)).unwrap_or(stretch))
    }

    /// Removes from the map the part of the first stretch that overlaps `blocks`, and returns that part. Returns `None`
    /// if no stretch overlaps, and `Some(None)` if it removed a corrupt item instead.
    fn cut_out(
        &mut self,
        inode: &mut Inode,
        blocks: &Range<u64>,
    ) -> Result<Option<Option<Stretch>>> {
        let Some(item) = self.first_item(inode, blocks.start..ALL_KEYS.end)? else {
            return Ok(None);
        };
        let Some(old) = Stretch::decode(&item, self.geometry) else {
            return self.set_item_of(inode, item.0, None).map(|()| Some(None));
        };
        let Some(cut) = old.part(blocks.clone()) else { return Ok(None) };
        self.set_item_of(inode, item.0, None)?;
        for rest in [old.part(0..blocks.start), old.part(blocks.end..u64::MAX)].iter().flatten() {
            self.put_stretch(inode, rest)?;
        }
        Ok(Some(Some(cut)))
    }

    /// Frees as many of the file's `blocks` as fit in one step. Returns whether all are now free.
    pub fn unmap_some(&mut self, inode: &mut Inode, blocks: Range<u64>) -> Result<bool> {
        self.may_use_reserve = true;
        while !self.is_large() {
            let Some(cut) = self.cut_out(inode, &blocks)? else { return Ok(true) };
            cut.map_or(Ok(()), |cut| self.free(cut.addresses()))?;
        }
        Ok(false)
    }
}
