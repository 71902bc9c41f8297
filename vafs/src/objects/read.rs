//! Reads an object's contents in bulk, for work that must continue even if some blocks are lost.

use super::Objects;
use super::load::Depth;
use super::view::View;
use crate::block::BLOCK;
use crate::error::{Error, Result};
use crate::members::Lane;
use crate::stripe::{OnBadBlock, copy_out};
use crate::types::{Attr, ObjectId};

/// The blocks that a read could not get.
#[derive(Clone, Default)]
pub struct Losses {
    pub offsets: Vec<u64>,
    has_erred: bool,
}

impl Losses {
    /// Fails if any block could not be read.
    pub fn check(&self, id: ObjectId) -> Result<()> {
        if self.offsets.is_empty() { Ok(()) } else { Err(Error::damage(id, self.has_erred)) }
    }
}

impl Objects {
    pub fn attr_of(&self, view: View) -> Result<Attr> {
        self.lock(view.id, Depth::Confirmed)?.attr_at(view.at)
    }

    /// Fills `buffer` from `offset`, using the bulk lane. Blocks that cannot be read are filled with zeros, and their
    /// offsets are returned.
    pub fn read_past_losses(
        &self,
        View { id, at }: View,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<Losses> {
        let mut object = self.lock(id, Depth::Confirmed)?;
        let (contents, subfiles) = object.contents()?;
        let Some(mut plan) = contents.plan(subfiles, at, offset, buffer)? else {
            return Ok(Losses::default());
        };
        let link = subfiles.link().clone();
        drop(object);
        let unlocked = self.stripes.subfiles(id, &link, OnBadBlock::Ignore);
        if let Ok(blocks) = plan.run(unlocked, Lane::Bulk) {
            copy_out(&blocks, offset, buffer);
            plan.pass(unlocked);
            return Ok(Losses::default());
        }
        let mut object = self.lock(id, Depth::Confirmed)?;
        let (contents, subfiles) = object.contents()?;
        let Some(mut plan) = contents.plan(subfiles, at, offset, buffer)? else {
            return Ok(Losses::default());
        };
        let (blocks, lost) = plan.run_past_losses(subfiles, Lane::Urgent)?;
        copy_out(&blocks, offset, buffer);
        if !lost.is_empty() {
            subfiles.lost();
        }
        let offsets =
            lost.into_iter().map(|index| (offset / BLOCK + index as u64) * BLOCK).collect();
        Ok(Losses { offsets, has_erred: plan.has_erred() })
    }

    /// Like `read_past_losses`, but fails if any block cannot be read.
    pub fn read_whole(&self, view: View, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.read_past_losses(view, offset, buffer)?.check(view.id)
    }
}
