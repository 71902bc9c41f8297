//! What is known so far of the columns of one parity group.

use super::layout::{Column, Group};
use crate::block::Block;
use crate::members::{Generation, RowRead};
use smallvec::SmallVec;

/// One parity group while it is being read. Each `u32` field is a set of columns, as a bit mask.
pub struct Gathered {
    pub(super) group: Group,
    pub(super) wanted: u32,
    /// The blocks obtained so far, by column. Holes stay `None`.
    pub(super) blocks: SmallVec<[Option<Block>; 6]>,
    /// The columns that are in `blocks` or are holes.
    pub(super) known: u32,
    /// The columns that are wrong or unreadable on their member.
    pub(super) bad: u32,
    /// The columns that were reconstructed from the other columns.
    pub(super) solved: u32,
    /// The columns for which a member gave an I/O error.
    pub(super) erred: u32,
    /// The columns that are not known to be bad, but lie at or near a slow sector and so should be rewritten.
    pub(super) weak: u32,
    /// The weak columns that were not read.
    pub(super) skipped: u32,

    /// The data columns that were given up as lost. Parity counts them as zeros.
    pub(super) given_up: u32,
    /// The columns that have been looked for in memory.
    pub(super) looked_up: u32,
    /// The columns that their member's present subfile has been asked for.
    pub(super) asked: u32,
    /// The columns that were read from a member and matched their checksums.
    pub(super) read: u32,
}

impl Gathered {
    pub fn missing(&self) -> u32 {
        self.wanted & !self.known
    }

    /// Whether all missing columns are permanently lost, so that trying again later cannot help.
    pub fn is_beyond_hope(&self) -> bool {
        self.erred == 0 && self.missing() & !(self.bad | self.given_up) == 0
    }

    pub fn is_cut_short_by_errors(&self) -> bool {
        self.missing() != 0 && self.erred != 0
    }

    /// The columns that can serve as input for reconstructing the rest.
    pub(super) fn usable(&self) -> u32 {
        self.known | self.given_up
    }

    pub(super) fn learn(&mut self, column: Column, block: Block) {
        self.blocks[column] = Some(block);
        self.known |= 1 << column;
    }

    /// Records the result of reading a column from a member. A `read` of `None` means that the block failed its
    /// checksum.
    pub(super) fn hear(
        &mut self,
        column: Column,
        read: Option<RowRead>,
        generation: Generation,
        is_attached: bool,
    ) {
        let bit = 1 << column;
        if generation == Generation::Present {
            self.asked |= bit;
            self.weak &= !bit;
            match read {
                None | Some(RowRead::Unreadable) => self.bad |= u32::from(is_attached) << column,
                Some(RowRead::Skipped) => {
                    (self.weak, self.skipped) = (self.weak | bit, self.skipped | bit)
                }
                Some(RowRead::Weak(_)) => self.weak |= bit,
                Some(RowRead::Read(_)) => {}
            }
        }
        match read {
            Some(RowRead::Read(block) | RowRead::Weak(block)) => {
                self.learn(column, block);
                self.read |= bit;
            }
            Some(RowRead::Unreadable) => self.erred |= bit,
            Some(RowRead::Skipped) | None => {}
        }
    }
}
