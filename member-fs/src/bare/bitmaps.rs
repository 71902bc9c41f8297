//! Tracks free space, with a bit for each block and a summary bit for each extent.
//!
//! Each span has a table that gives, for each group, which extents are in use and how many blocks. A group's bitmap is
//! read or written only while the group is neither empty nor full.

use super::Result;
use super::change::Change;
use super::geometry::{
    EXTENT, GROUP, GROUP_EXTENTS, SPAN_GROUPS, bitmap_address, group_of, group_start, table_address,
};
use super::meta::{Meta, Role};
use bytes::{Buf, BufMut};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const ENTRY_BYTES: usize = 18;
pub const TABLE_BYTES: usize = SPAN_GROUPS as usize * ENTRY_BYTES;
pub const EXTENT_WORDS: usize = EXTENT as usize / 64;
const WORDS: usize = GROUP as usize / 64;

/// A *grade* describes the best free space in a group or span: none (`FULL`), only parts of extents (`SCRAPS`), or a
/// run of free extents. `RUNS` pairs each higher grade with the length of its run.
pub const FULL: u8 = 1;
pub const SCRAPS: u8 = 2;
pub const RUNS: [(u8, u64); 4] = [(3, 1), (4, 2), (5, 8), (6, 32)];

/// A mask of the positions in `bits` that fall within a 64-bit word whose lowest bit is at position `first`.
pub fn mask(bits: &Range<u64>, first: u64) -> u64 {
    let below = |bit: u64| u64::MAX.unbounded_shr(64 - bit.saturating_sub(first).min(64) as u32);
    below(bits.end) & !below(bits.start)
}

/// The allocation bitmap of one group. A set bit means that the block is in use.
#[derive(Clone, PartialEq)]
pub struct Bitmap(pub [u64; WORDS]);

impl Bitmap {
    pub const EMPTY: Self = Self([0; WORDS]);

    pub fn set(&mut self, bits: Range<u64>, is_used: bool) {
        for index in bits.start / 64..bits.end.div_ceil(64) {
            let (word, mask) = (&mut self.0[index as usize], mask(&bits, index * 64));
            *word = if is_used { *word | mask } else { *word & !mask };
        }
    }

    pub fn count(&self, bits: Range<u64>) -> u64 {
        let words = bits.start / 64..bits.end.div_ceil(64);
        words
            .map(|index| u64::from((self.0[index as usize] & mask(&bits, index * 64)).count_ones()))
            .sum()
    }

    /// The first position in `bits` whose bit equals `is_used`, or `bits.end` if there is none.
    pub fn find(&self, bits: Range<u64>, is_used: bool) -> u64 {
        let found = (bits.start / 64..bits.end.div_ceil(64)).find_map(|index| {
            let word = if is_used { self.0[index as usize] } else { !self.0[index as usize] }
                & mask(&bits, index * 64);
            (word != 0).then(|| index * 64 + u64::from(word.trailing_zeros()))
        });
        found.unwrap_or(bits.end)
    }
}

/// How many blocks at the start of a group hold its span's table and bitmaps. Their bits are never set.
fn head_blocks(group: u64) -> u64 {
    if group.is_multiple_of(SPAN_GROUPS) { EXTENT } else { 0 }
}

/// What a table says of a group.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Entry {
    /// A bit for each extent that is not wholly free.
    touched: u128,
    pub used_blocks: u64,
}

impl Entry {
    pub fn of(bitmap: &Bitmap) -> Self {
        let extents = bitmap.0.as_chunks::<EXTENT_WORDS>().0.iter().rev();
        Self {
            touched: extents
                .fold(0, |bits, words| bits << 1 | u128::from(*words != [0; EXTENT_WORDS])),
            used_blocks: bitmap.0.iter().map(|word| u64::from(word.count_ones())).sum(),
        }
    }

    pub fn read(table: &[u8], group: u64) -> Self {
        let mut from = &table[(group % SPAN_GROUPS) as usize * ENTRY_BYTES..];
        Self { touched: from.get_u128_le(), used_blocks: u64::from(from.get_u16_le()).min(GROUP) }
    }

    fn write(self, table: &mut [u8], group: u64) {
        let mut out = &mut table[(group % SPAN_GROUPS) as usize * ENTRY_BYTES..];
        out.put_u128_le(self.touched);
        out.put_u16_le(self.used_blocks as u16);
    }

    /// A mask with a bit for each extent at which a run of `extents` free extents starts. `extents` must be a power of
    /// two.
    pub fn runs(self, group: u64, extents: u64) -> u128 {
        let free = !self.touched
            & ((1 << GROUP_EXTENTS) - 1)
            & !u128::from(group.is_multiple_of(SPAN_GROUPS));
        (0..extents.ilog2()).fold(free, |starts, step| starts & starts >> (1 << step))
    }

    pub fn grade(self, group: u64) -> u8 {
        let usable_blocks = GROUP - head_blocks(group);
        let best = RUNS.iter().rfind(|it| self.runs(group, it.1) != 0);
        best.map_or(if self.used_blocks < usable_blocks { SCRAPS } else { FULL }, |it| it.0)
    }
}

impl Change<'_> {
    pub fn is_untouched(&self, span: u64) -> bool {
        self.root.grades.get(span as usize).is_none_or(|&grade| grade == 0)
    }

    /// Reads a table or a bitmap. If it is bad, returns `None` and notes that the store needs an audit.
    fn account(&mut self, address: u64, role: Role) -> Result<Option<Arc<[u8]>>> {
        let payload = self.past_bad_blocks(|it| it.get(address, role, 0))?;
        if payload.is_none() {
            self.filesystem.needs_audit.store(true, Relaxed);
        }
        Ok(payload)
    }

    pub fn table(&mut self, span: u64) -> Result<Arc<[u8]>> {
        if self.is_untouched(span) {
            return Ok([0; TABLE_BYTES].into());
        }
        Ok(self
            .account(table_address(span), Role::Table)?
            .unwrap_or_else(|| [u8::MAX; TABLE_BYTES].into()))
    }

    pub fn entry(&mut self, group: u64) -> Result<Entry> {
        Ok(Entry::read(&self.table(group / SPAN_GROUPS)?, group))
    }

    pub fn bitmap(&mut self, group: u64) -> Result<Bitmap> {
        let payload = match self.entry(group)?.used_blocks {
            0 => return Ok(Bitmap::EMPTY),
            GROUP => None,
            _ => self.account(bitmap_address(group), Role::Bitmap)?,
        };
        let mut bitmap = Bitmap([u64::MAX; WORDS]);
        for (word, bytes) in
            bitmap.0.iter_mut().zip(payload.as_deref().unwrap_or_default().as_chunks().0)
        {
            *word = u64::from_le_bytes(*bytes);
        }
        // A bad bitmap reads as all ones. Clear the bits of the span's table and bitmaps, or they would count as used
        // blocks and cancel out blocks that are freed later.
        bitmap.set(0..head_blocks(group), false);
        Ok(bitmap)
    }

    pub fn set_bitmap(&mut self, group: u64, bitmap: &Bitmap) -> Result<()> {
        let span = group / SPAN_GROUPS;
        let mut table = self.table(span)?.to_vec();
        let (old, new) = (Entry::read(&table, group), Entry::of(bitmap));
        if (1..GROUP).contains(&new.used_blocks) {
            self.put(
                bitmap_address(group),
                Meta::new(Role::Bitmap, bitmap.0.map(u64::to_le_bytes).as_flattened()),
            );
        }
        new.write(&mut table, group);
        self.put(table_address(span), Meta::new(Role::Table, &table));
        let old_blocks = old.used_blocks.min(GROUP - head_blocks(group));
        self.root.used_blocks =
            self.root.used_blocks.saturating_add(new.used_blocks).saturating_sub(old_blocks);
        if self.is_untouched(span) || old.grade(group) != new.grade(group) {
            self.regrade(span, &table);
        }
        Ok(())
    }

    pub fn regrade(&mut self, span: u64, table: &[u8]) {
        let mut grades = self.root.grades.to_vec();
        grades.resize(grades.len().max(span as usize + 1), 0);
        grades[span as usize] = (0..SPAN_GROUPS)
            .map(|group| Entry::read(table, group).grade(group))
            .fold(FULL, u8::max);
        self.root.grades = grades.into();
    }

    fn set_bits(&mut self, blocks: Range<u64>, is_used: bool) -> Result<()> {
        debug_assert!(self.geometry.holds(&blocks), "{blocks:?} cannot be allocated");
        for group in group_of(blocks.start)..=group_of(blocks.end - 1) {
            let (mut bitmap, start) = (self.bitmap(group)?, group_start(group));
            bitmap
                .set(blocks.start.saturating_sub(start)..(blocks.end - start).min(GROUP), is_used);
            self.set_bitmap(group, &bitmap)?;
        }
        Ok(())
    }

    pub fn take(&mut self, blocks: Range<u64>) -> Result<()> {
        self.effects.taken.push(blocks.clone());
        self.set_bits(blocks, true)
    }

    /// Marks `blocks` as free. They are not reused until the transaction that frees them is durable.
    pub fn free(&mut self, blocks: Range<u64>) -> Result<()> {
        self.note_freed(blocks.clone());
        self.set_bits(blocks, false)
    }

    /// How many of these blocks are in use.
    pub fn count_used(&mut self, blocks: Range<u64>) -> Result<u64> {
        let count = |group| {
            let start = group_start(group);
            match blocks.start.saturating_sub(start)..(blocks.end - start).min(GROUP) {
                Range { start: 0, end: GROUP } => Ok(self.entry(group)?.used_blocks),
                bits => Ok(self.bitmap(group)?.count(bits)),
            }
        };
        (group_of(blocks.start)..=group_of(blocks.end - 1)).map(count).sum()
    }
}
