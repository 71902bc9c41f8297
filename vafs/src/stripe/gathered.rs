//! What is known so far of the columns of one parity group.

use super::layout::{Column, Group};
use crate::block::Block;
use crate::members::{Generation, RowRead};
use smallvec::SmallVec;

/// One parity group on its way into memory. The sets are of columns.
pub struct Gathered {
    pub(super) group: Group,
    pub(super) wanted: u32,
    /// Holes stay `None`.
    pub(super) blocks: SmallVec<[Option<Block>; 6]>,
    /// Held in `blocks`, or a hole.
    pub(super) known: u32,
    /// Wrong on their member.
    pub(super) bad: u32,
    /// Computed from the others.
    pub(super) solved: u32,
    /// Those for which a member gave an error in place of any answer.
    pub(super) erred: u32,
    /// Not known to be bad, but at or near a slow sector, and so to be written again.
    pub(super) weak: u32,
    /// Among those, the ones that were not read.
    pub(super) skipped: u32,

    /// Data that was given up for lost. Parity counts it as zeros.
    pub(super) given_up: u32,
    pub(super) looked_up: u32,
    pub(super) asked: u32,
    pub(super) read: u32,
}

impl Gathered {
    pub fn missing(&self) -> u32 {
        self.wanted & !self.known
    }

    /// Whether nothing that is missing can turn up later.
    pub fn is_beyond_hope(&self) -> bool {
        self.erred == 0 && self.missing() & !(self.bad | self.given_up) == 0
    }

    pub fn is_cut_short_by_errors(&self) -> bool {
        self.missing() != 0 && self.erred != 0
    }

    /// The columns that others can be computed from.
    pub(super) fn usable(&self) -> u32 {
        self.known | self.given_up
    }

    pub(super) fn learn(&mut self, column: Column, block: Block) {
        self.blocks[column] = Some(block);
        self.known |= 1 << column;
    }

    /// Takes in what a member has said of a column. `None` stands for a wrong block.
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
