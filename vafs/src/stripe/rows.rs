//! Hands out the rows of a striped object's subfiles, and takes them back.
//!
//! The header lists only the largest free extents, so the others are forgotten when the object is unloaded. They are
//! found again from the trees before the subfiles grow. That keeps a subfile's length in proportion to the data in use,
//! and within the limit of the member's filesystem.

use super::Subfiles;
use super::striped::Striped;
use super::tree::Tree;
use crate::error::Result;
use crate::format::header::{MAX_FREE_EXTENTS, Root};
use crate::members::Members;
use crate::ranges::{all_in, count_of, without};
use crate::space::Need;
use rangemap::RangeSet;
use rustix::io::Errno;
use std::ops::Range;

/// How many rows a new segment may skip past the end of the subfile, to avoid rows that are still being freed.
const MAX_DETOUR_ROWS: u64 = 1 << 18;
/// Segments stay this many rows below a member's file size limit, to leave space for their index nodes.
const INDEX_ROWS: u64 = 32;
/// Subfiles with version layers may grow to this many rows before all their trees are read to find free rows.
const MAX_LOOSE_ROWS: u64 = 1 << 30;

#[derive(Clone, Copy)]
pub struct RowBounds {
    /// How many rows a subfile can have.
    pub max_rows: u64,
    /// The fewest rows that a segment can take.
    least_extent: u64,
}

impl RowBounds {
    pub fn of(members: &Members) -> Self {
        let least_extent = (members.sizing().segment_blocks / members.staying().len()) as u64;
        Self { max_rows: members.disks().max_rows(), least_extent }
    }
}

/// Tracks which rows of an object's subfiles are in use. The present contents and all version layers share it.
pub struct RowAllocator {
    /// The rows before `first_row` belong to the header.
    first_row: u64,
    /// No row from here on is in use.
    end_row: u64,
    free_rows: RangeSet<u64>,
    /// Whether `free_rows` lists every free row.
    is_complete: bool,
}

impl RowAllocator {
    pub fn stored_in(root: &Root, first_row: u64) -> Self {
        let end_row = root.end_row.max(first_row);
        let is_complete = end_row == first_row;
        Self { first_row, end_row, free_rows: root.free_rows.clone(), is_complete }
    }

    /// Frees all of the header's rows except the first. This is for contents that are no longer stuffed.
    pub fn shorten_header(&mut self) {
        let first_row = std::mem::replace(&mut self.first_row, 1);
        if first_row > 1 {
            self.release(1..first_row);
        }
    }

    /// The root of `tree` as a header stores it, together with the end row and the largest free extents.
    pub fn root_of(&self, tree: &Tree) -> Root {
        Root { end_row: self.end_row, free_rows: self.largest_free_rows(), ..tree.bare_root() }
    }

    pub fn first_row(&self) -> u64 {
        self.first_row
    }

    pub fn end_row(&self) -> u64 {
        self.end_row
    }

    pub fn free_rows(&self) -> &RangeSet<u64> {
        &self.free_rows
    }

    pub fn weight_bytes(&self) -> usize {
        self.free_rows.len() * 32
    }

    /// The largest free extents, as many as fit in a header.
    fn largest_free_rows(&self) -> RangeSet<u64> {
        let mut free: Vec<_> = self.free_rows.iter().cloned().collect();
        if free.len() > MAX_FREE_EXTENTS {
            let largest_first = |rows: &Range<u64>| (rows.start.wrapping_sub(rows.end), rows.start);
            free.select_nth_unstable_by_key(MAX_FREE_EXTENTS, largest_first);
            free.truncate(MAX_FREE_EXTENTS);
        }
        free.into_iter().collect()
    }

    /// Frees every row that is not in `used`, and returns all the free rows.
    pub fn complete(&mut self, used: &RangeSet<u64>) -> RangeSet<u64> {
        let free = without(&all_in(self.first_row..self.end_row), used);
        for rows in free.iter() {
            self.release(rows.clone());
        }
        self.is_complete = true;
        free
    }

    /// Finds the first run of `rows` free rows that lies before `end_row` and outside `avoided`, and returns its start.
    fn gap(&self, rows: u64, avoided: &RangeSet<u64>) -> Option<u64> {
        let mut usable = self.free_rows.iter().flat_map(|free| avoided.gaps(free));
        usable.find(|gap| gap.end - gap.start >= rows).map(|gap| gap.start)
    }

    /// Like `gap`, but falls back on rows past the end. There it stays outside `avoided` too, unless that means
    /// skipping more than `MAX_DETOUR_ROWS`.
    fn place(&self, rows: u64, avoided: &RangeSet<u64>) -> u64 {
        let end_row = self.end_row;
        self.gap(rows, avoided).unwrap_or_else(|| {
            let past_the_end = end_row..end_row + MAX_DETOUR_ROWS + rows;
            let mut gaps = avoided.gaps(&past_the_end);
            gaps.find(|gap| gap.end - gap.start >= rows).map_or(end_row, |gap| gap.start)
        })
    }

    pub fn take(&mut self, rows: Range<u64>) {
        let Self { free_rows, end_row, .. } = self;
        if rows.start > *end_row {
            free_rows.insert(*end_row..rows.start);
        }
        *end_row = rows.end.max(*end_row);
        free_rows.remove(rows);
    }

    /// Allocates a row for an index node. The node is logged and not streamed, so it may take a row that is still being
    /// freed. A gap large enough for a segment is used only if the subfile cannot grow.
    pub fn take_row(&mut self, bounds: RowBounds) -> u64 {
        let Self { free_rows, end_row, .. } = &*self;
        let scrap = free_rows.iter().find(|rows| rows.end - rows.start < bounds.least_extent);
        let choices = [scrap.map(|rows| rows.start), Some(*end_row)];
        let row = choices.into_iter().flatten().find(|&row| row < bounds.max_rows);
        let row = row.unwrap_or_else(|| self.place(1, &RangeSet::new()));
        self.take(row..row + 1);
        row
    }

    pub fn release(&mut self, rows: Range<u64>) {
        let Self { free_rows, end_row, .. } = self;
        free_rows.insert(rows);
        if let Some(last) = free_rows.last().filter(|last| last.end >= *end_row).cloned() {
            *end_row = last.start;
            free_rows.remove(last);
        }
    }
}

impl Striped {
    /// Finds the forgotten free rows by reading all index nodes. If an index node is lost, the rows in use below it are
    /// unknown, so nothing is freed.
    pub fn find_free_rows(&mut self, subfiles: Subfiles<'_>) {
        if !self.rows.is_complete
            && let Ok(pointers) = self.tree.pointers(subfiles)
        {
            self.rows.complete(&pointers.iter().map(|it| it.1.extent()).collect());
        }
    }

    /// The rows that the next checkpoint will free. Nothing may be streamed to them: the stream would overwrite data
    /// that is still committed, and the checkpoint would then punch out the streamed blocks.
    pub fn freed_rows(&self, subfiles: Subfiles<'_>) -> RangeSet<u64> {
        let overlay = subfiles.overlay();
        let facts = overlay.changes().flat_map(|change| &change.spaces).chain(&self.spaces);
        facts.filter(|fact| !fact.preallocated).map(|fact| fact.rows.clone()).collect()
    }

    /// Whether the data and the known free rows account for nearly all rows, so that a search for forgotten free rows
    /// is not worth it.
    fn is_tight(&self, subfiles: Subfiles<'_>) -> bool {
        let members = subfiles.members();
        // Version layers are sparse, so their block count says nothing about their rows. A forgotten row takes no disk
        // space and only makes the subfile longer, so just limit the length.
        if self.tree.top().root().is_some() {
            return self.rows.end_row <= (members.disks().max_rows() / 4).min(MAX_LOOSE_ROWS);
        }
        let listed = count_of(&self.rows.free_rows);
        let most_data = members.staying().len().saturating_sub(members.parity()).max(1) as u64;
        self.rows.end_row
            <= listed + self.used_blocks / most_data * 9 / 8 + 2 * self.segment_blocks()
    }

    /// Finds `rows` consecutive rows for a segment, and returns the first without allocating any. Fails with `EFBIG` if
    /// a member's file size limit is in the way, and with `ENOSPC` if the rows would be available after a checkpoint.
    pub fn find_rows(&mut self, subfiles: Subfiles<'_>, rows: u64, need: Need) -> Result<u64> {
        let limit = subfiles.members().disks().max_rows().saturating_sub(INDEX_ROWS);
        let avoided = self.freed_rows(subfiles);
        let fits = |row: u64| row + rows <= limit;
        if !self.rows.is_complete {
            let row = self.rows.place(rows, &avoided);
            if !fits(row) || row >= self.rows.end_row && !self.is_tight(subfiles) {
                self.find_free_rows(subfiles);
            }
        }
        let row = self.rows.place(rows, &avoided);
        if fits(row) {
            return Ok(row);
        }
        match self.rows.place(rows, &RangeSet::new()) {
            row if !fits(row) => Err(Errno::FBIG.into()),
            row if need == Need::Relief => Ok(row),
            _ => Err(Errno::NOSPC.into()),
        }
    }
}
