//! What an object counts for in its volume, and how a change of it takes from the quota.
//!
//! The blocks that count follow from the record alone, so they are still known if the header is lost.

use super::locked::Locked;
use super::state::{Knowledge, ObjectState};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::header::XattrMap;
use crate::format::storage_class::{Balance, StorageClass};
use crate::format::usage::Usage;
use crate::stripe::Filling;
use crate::types::{Kind, ObjectId};
use crate::volumes::{Charge, Charges, counted, spill_blocks};
use std::ops::Range;

impl ObjectState {
    /// Without its header, an object has only the volume that its directory has told of.
    pub fn class(&self) -> Option<StorageClass> {
        let told = || Some(StorageClass { volume: self.volume?, ..StorageClass::default() });
        self.inner.as_ref().map(|inner| inner.contents.class()).or_else(told)
    }

    /// Says which volume an object is in, in case its header is lost.
    pub fn note_volume(&mut self, volume: ObjectId) {
        if self.volume.is_none() {
            self.volume = Some(volume);
            if self.batch.is_some() && self.charges.is_empty() {
                self.open_charges();
            }
        }
    }

    fn own_blocks(&self) -> u64 {
        // A directory's last page may be empty, and is then stored or not as it happens.
        let attr = self.attr();
        if attr.kind == Kind::Directory {
            attr.size_bytes.div_ceil(BLOCK)
        } else {
            attr.used_blocks
        }
    }

    /// What its volume's quota counts of it.
    pub fn charged_blocks(&self) -> u64 {
        let is_live = self.knowledge != Knowledge::Gone && !self.record.is_retired;
        if is_live { counted(self.own_blocks(), self.record.has_xattrs) } else { 0 }
    }

    /// Notes what the object counts for as it joins a batch.
    pub(super) fn open_charges(&mut self) {
        self.charges =
            Charges::starting_from(if self.is_born { Charge::default() } else { self.charge() });
    }

    pub(super) fn charge(&self) -> Charge {
        let class = self.class().unwrap_or_default();
        if class == StorageClass::default() || self.knowledge == Knowledge::Gone {
            return Charge::default();
        }
        let (attr, kept) = (self.attr(), self.kept_usage());
        let balance = Balance { blocks: self.charged_blocks() as i64, kept_bytes: kept.kept_bytes };
        let is_mirrored = attr.kind == Kind::Directory;
        Charge {
            class,
            balance,
            usage: if is_mirrored { Usage::default() } else { Usage::of(&attr) + kept },
        }
    }
}

/// These are for an object that is part of a transaction. What they take is given back with its lock.
impl Locked<'_> {
    /// Fails with `EDQUOT` unless the object's volume may hold so many more blocks.
    pub fn take_quota(&mut self, blocks: u64) -> Result<()> {
        self.guard.charges.take(&self.objects.quotas, blocks)
    }

    /// Takes an amount off the volume's account that no object stands for.
    pub fn write_off(&mut self, excess: Balance) {
        self.charges.write_off(excess);
    }

    /// The same for so many more of its own contents.
    pub(super) fn take_quota_to_grow(&mut self, blocks: u64) -> Result<()> {
        let grown = counted(self.own_blocks() + blocks, self.record.has_xattrs);
        self.take_quota(grown.saturating_sub(self.charged_blocks()))
    }

    pub fn take_quota_to_fill(&mut self, bytes: &Range<u64>, how: Filling) -> Result<()> {
        let (contents, subfiles) = self.contents()?;
        if contents.class().volume == ObjectId::ROOT {
            return Ok(());
        }
        let blocks = contents.growth(subfiles, bytes, how)?;
        self.take_quota_to_grow(blocks)
    }

    /// `spill` holds those that it has now, if any object does.
    pub fn take_quota_for_xattrs(&mut self, new: &XattrMap, spill: Option<&Self>) -> Result<()> {
        let old_blocks = self.charged_blocks() + spill.map_or(0, |spill| spill.charged_blocks());
        let blocks = counted(self.own_blocks(), !new.is_empty()) + spill_blocks(new);
        self.take_quota(blocks.saturating_sub(old_blocks))
    }
}
