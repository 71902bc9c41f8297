//! Finds the data and the holes of a striped object.

use super::Subfiles;
use super::segment_key::SegmentKey;
use super::striped::Striped;
use crate::error::Result;
use crate::format::node::Pointer;
use crate::types::Seek;

impl Striped {
    /// Finds the first data block or the first hole, as `what` says, at or after block `from`.
    pub fn seek(
        &mut self,
        subfiles: Subfiles<'_>,
        mut from: u64,
        what: Seek,
    ) -> Result<Option<u64>> {
        let per = self.segment_blocks();
        loop {
            if let Some(dense) = self.dense.get(&(from / per)) {
                match what {
                    Seek::Data => return Ok(Some(from)),
                    Seek::Hole => from = dense.end * per,
                }
            }
            let next = self.tree.next(subfiles, from / per)?;
            if what == Seek::Hole && next.is_none_or(|(number, _)| number != from / per) {
                return Ok(Some(from));
            }
            let Some((number, pointer)) = next else { return Ok(None) };
            from = from.max(number * per);
            if self.is_dense(number, pointer) {
                self.dense.insert(number..number + 1);
                continue;
            }
            let segment = self
                .segment(subfiles, SegmentKey::present(number))?
                .ok_or_else(|| subfiles.lost())?;
            let is_data =
                |block: u64| self.is_data(SegmentKey::present(number), &segment, block % per);
            let end = (number + 1) * per;
            if let Some(block) = (from..end).find(|&block| is_data(block) == (what == Seek::Data)) {
                return Ok(Some(block));
            }
            if what == Seek::Hole && from == number * per {
                self.dense.insert(number..number + 1);
            }
            from = end;
        }
    }

    /// Whether a segment can be reported as all data without reading its checksums. A pointer counts preallocated
    /// blocks like written ones, so this may report a hole as data, which does no harm.
    fn is_dense(&self, number: u64, pointer: Pointer) -> bool {
        u64::from(pointer.used_blocks) == self.segment_blocks()
            && pointer.leaves > 0
            && !self.dirty.contains_key(&SegmentKey::present(number))
            && self
                .segments
                .get(&SegmentKey::present(number))
                .is_none_or(|segment| segment.preallocated.is_empty())
    }
}
