//! The part of a patch that changes the contents of files. Where it can, it moves a version's segments back into the
//! file instead of copying their data.

use super::patch::Patcher;
use crate::array::Array;
use crate::block::BLOCK;
use crate::commit::Touch;
use crate::error::Result;
use crate::format::superblock::Features;
use crate::objects::{Depth, View};
use crate::space::Need;
use crate::stripe::{Contents, Subfiles, blocks_of};
use crate::types::{Kind, ObjectId};
use rustix::io::Errno;
use std::ops::Range;

const MIN_PIECE_BYTES: u64 = 64 << 10;

/// A write to a file that leaves the file's attributes unchanged.
#[derive(Clone, Copy)]
pub struct Patchwork<'a> {
    pub id: ObjectId,
    pub offset_bytes: u64,
    pub bytes: &'a [u8],
    /// If the bytes come from a version of the same file, the commit of that version.
    pub source: Option<u64>,
}

impl Patchwork<'_> {
    pub fn write(self, array: &Array, need: Need) -> Result<()> {
        self.write_in_pieces(
            array,
            need,
            array.committer().write_piece_bytes(MIN_PIECE_BYTES) as usize,
        )
    }

    fn write_in_pieces(self, array: &Array, need: Need, piece_bytes: usize) -> Result<()> {
        let offsets = (self.offset_bytes..).step_by(piece_bytes);
        for (offset_bytes, bytes) in offsets.zip(self.bytes.chunks(piece_bytes)) {
            let piece = Self { offset_bytes, bytes, ..self };
            match piece.write_at_once(array, need) {
                // A smaller piece may fit. Writing it frees its source, which makes space for the next piece.
                Err(error)
                    if error.is(Errno::NOSPC)
                        && need == Need::Revert
                        && bytes.len() > BLOCK as usize =>
                {
                    piece.write_in_pieces(
                        array,
                        need,
                        (bytes.len() / 4).next_multiple_of(BLOCK as usize),
                    )?
                }
                result => result?,
            }
        }
        Ok(())
    }

    fn write_at_once(self, array: &Array, need: Need) -> Result<()> {
        // Wait for the batch as an ordinary write does. If this fails, the change below reports the error.
        _ = array.committer().await_batch_for_data();
        let range = self.offset_bytes..self.offset_bytes + self.bytes.len() as u64;
        edit_contents(array, self.id, need, |contents, subfiles, size_bytes| {
            // Contents stuffed in the header cannot have holes, so convert a large file to segments first.
            if size_bytes > array.members().sizing().stuffed_bytes as u64 {
                contents.grow(subfiles, size_bytes, need)?;
            }
            contents.prepare(subfiles, range.clone(), need)?;
            contents.write(range.start, self.bytes);
            // Free the version's copies of these blocks. If this fails, they only waste space.
            _ = self.source.map(|at| contents.release_copies(subfiles, at, blocks_of(&range)));
            Ok(())
        })
    }
}

fn edit_contents(
    array: &Array,
    id: ObjectId,
    need: Need,
    edit: impl Fn(&mut Contents, Subfiles<'_>, u64) -> Result<()>,
) -> Result<()> {
    array.change(need, || {
        let mut object = array.lock(id, Depth::Confirmed)?;
        let _transaction = array.committer().begin_for(need, &mut [&mut object], Touch::Visible)?;
        let size_bytes = object.attr().size_bytes;
        let (contents, subfiles) = object.contents()?;
        edit(contents, subfiles, size_bytes)
    })
}

/// Estimates how many blocks must be copied to return a file to one of its versions.
pub fn blocks_to_copy(array: &Array, View { id, at }: View) -> Result<u64> {
    let (mut count, mut from) = (0, 0);
    loop {
        array.closing().check()?;
        let mut object = array.lock(id, Depth::Confirmed)?;
        let attr = object.attr();
        let (contents, subfiles) = object.contents()?;
        // A deleted file with no later version needs no space: no other version has to be preserved, and each copied
        // block frees its source.
        let last = contents.last_kept_commit(subfiles)?;
        let is_last =
            contents.version_at(subfiles, at)?.is_none_or(|it| Some(it.span.end - 1) == last);
        let takes_room = attr.kind == Kind::File && (attr.links > 0 || !is_last);
        let next = takes_room.then(|| contents.next_changed(subfiles, at, from)).transpose()?;
        let Some(number) = next.flatten() else { return Ok(count) };
        count += contents.plan_homecoming(subfiles, at, number)?.copied_blocks();
        from = number + 1;
    }
}

impl Patcher<'_> {
    /// Makes a range of a file unreadable.
    pub(super) fn lose(&self, id: ObjectId, bytes: Range<u64>) -> Result<()> {
        edit_contents(self.array, id, self.need, |contents, subfiles, _| {
            contents.lose(subfiles, bytes.clone(), self.need)
        })
    }

    /// Punches a hole in a file. If the hole covers only part of a segment, the blocks that versions still read are
    /// copied before they are freed. If there is no space for those copies, the range is split and punched in pieces.
    pub(super) fn punch(&self, id: ObjectId, bytes: &Range<u64>) -> Result<()> {
        let segment_bytes = self.array.members().sizing().segment_bytes();
        let middle = bytes.start.midpoint(bytes.end) / BLOCK * BLOCK;
        let cuts = [
            bytes.start.next_multiple_of(segment_bytes),
            bytes.end / segment_bytes * segment_bytes,
        ];
        let is_whole = cuts == [bytes.start, bytes.end];
        let cut = cuts
            .into_iter()
            .chain([middle])
            .find(|&cut| !is_whole && bytes.start < cut && cut < bytes.end);
        match (self.punch_at_once(id, bytes), cut) {
            (Err(error), Some(cut)) if error.is(Errno::NOSPC) => {
                self.punch(id, &(cut..bytes.end)).and_then(|()| self.punch(id, &(bytes.start..cut)))
            }
            (result, _) => result,
        }
    }

    fn punch_at_once(&self, id: ObjectId, bytes: &Range<u64>) -> Result<()> {
        edit_contents(self.array, id, self.need, |contents, subfiles, size_bytes| {
            // A hole that reaches the end of the file also frees the last, partly used block.
            let end =
                if bytes.end < size_bytes { bytes.end } else { bytes.end.next_multiple_of(BLOCK) };
            contents.punch(subfiles, bytes.start..end, self.need)
        })
    }

    /// Returns a file to one of its versions as far as shortcuts allow, such as moving a kept segment back by its
    /// pointer. A segment whose shortcut meets damage or lacks space is left to be copied.
    pub(super) fn bring_back(&mut self, view: View) -> Result<()> {
        let array = self.array;
        let mut from = 0;
        loop {
            self.check_goes_on()?;
            let mut object = array.lock(view.id, Depth::Confirmed)?;
            let is_file = object.attr().kind == Kind::File;
            let (contents, subfiles) = object.contents()?;
            let next = is_file.then(|| contents.next_changed(subfiles, view.at, from));
            let Some(Ok(Some(number))) = next else { return Ok(()) };
            let is_worth_it = contents
                .plan_homecoming(subfiles, view.at, number)
                .is_ok_and(|it| it.has_shortcut());
            drop(object);
            from = number + 1;
            if !is_worth_it {
                continue;
            }
            if !array.members().has_feature(Features::SKIPS)
                || !std::mem::replace(&mut self.may_skip, true)
            {
                array.committer().require_feature(Features::SKIPS)?;
            }
            self.hold_jobs(view.id)?;
            match self.take_shortcut(view, number) {
                Err(error)
                    if error.is(Errno::NOSPC) || error.is(Errno::FBIG) || error.is_damage() => {}
                has_losses => self.partial.extend(has_losses?.then_some(view.id)),
            }
        }
    }

    /// Takes the shortcut for the segment `number`. Returns whether the restored data includes lost blocks.
    fn take_shortcut(&self, View { id, at }: View, number: u64) -> Result<bool> {
        let array = self.array;
        _ = array.committer().await_batch_for_data();
        array.change(self.need, || {
            let mut object = array.lock(id, Depth::Confirmed)?;
            let _transaction =
                array.committer().begin_for(self.need, &mut [&mut object], Touch::Visible)?;
            let (contents, subfiles) = object.contents()?;
            if contents.next_changed(subfiles, at, number)? != Some(number) {
                return Ok(false);
            }
            let plan = contents.plan_homecoming(subfiles, at, number)?;
            let has_losses = plan.has_losses();
            let size_bytes = contents.take_shortcut(subfiles, number, plan, self.need)?;
            object.attr_mut().size_bytes = size_bytes.max(object.attr().size_bytes);
            Ok(has_losses)
        })
    }
}
