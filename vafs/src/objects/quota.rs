//! Computes how much an object counts against its volume's quota, and takes quota before a change grows the object.
//!
//! The number of blocks charged is computed from the record alone, so it is still known if the header is lost.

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
    /// The object's storage class. Without a header, this is the volume given to `note_volume` with the default policy,
    /// or `None` if no volume was given.
    pub fn class(&self) -> Option<StorageClass> {
        let told = || Some(StorageClass { volume: self.volume?, ..StorageClass::default() });
        self.inner.as_ref().map(|inner| inner.contents.class()).or_else(told)
    }

    /// Records which volume the object is in, so that the volume is known even if the header is lost.
    pub fn note_volume(&mut self, volume: ObjectId) {
        if self.volume.is_none() {
            self.volume = Some(volume);
            if self.batch.is_some() && self.charges.is_empty() {
                self.open_charges();
            }
        }
    }

    fn own_blocks(&self) -> u64 {
        // Charge a directory by its length, because an empty last page may or may not be stored.
        let attr = self.attr();
        if attr.kind == Kind::Directory {
            attr.size_bytes.div_ceil(BLOCK)
        } else {
            attr.used_blocks
        }
    }

    /// How many blocks the object counts against its volume's quota. A deleted or retired object counts for none.
    pub fn charged_blocks(&self) -> u64 {
        let is_live = self.knowledge != Knowledge::Gone && !self.record.is_retired;
        if is_live { counted(self.own_blocks(), self.record.has_xattrs) } else { 0 }
    }

    /// Records the object's charge as it joins a batch, as the baseline against which its changes are measured.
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

/// These methods need an object that is part of a transaction. The quota that they take is given back when the object
/// is unlocked, and the real growth is charged instead.
impl Locked<'_> {
    /// Takes `blocks` from the quota of the object's volume. Fails with `EDQUOT` if that would exceed the quota.
    pub fn take_quota(&mut self, blocks: u64) -> Result<()> {
        self.guard.charges.take(&self.objects.quotas, blocks)
    }

    /// Subtracts `excess` from the volume's account, to correct a charge that belongs to no object.
    pub fn write_off(&mut self, excess: Balance) {
        self.charges.write_off(excess);
    }

    /// Like `take_quota`, for growing the object's contents by `blocks`. Takes only as much as the object's charge
    /// would rise.
    pub(super) fn take_quota_to_grow(&mut self, blocks: u64) -> Result<()> {
        let grown = counted(self.own_blocks() + blocks, self.record.has_xattrs);
        self.take_quota(grown.saturating_sub(self.charged_blocks()))
    }

    /// Takes the quota that writing or preallocating the range `bytes` may need. The root volume has no quota.
    pub fn take_quota_to_fill(&mut self, bytes: &Range<u64>, how: Filling) -> Result<()> {
        let (contents, subfiles) = self.contents()?;
        if contents.class().volume == ObjectId::ROOT {
            return Ok(());
        }
        let blocks = contents.growth(subfiles, bytes, how)?;
        self.take_quota_to_grow(blocks)
    }

    /// Takes the quota needed to replace the object's xattrs with `new`. `spill` is the object's current spill, if any.
    pub fn take_quota_for_xattrs(&mut self, new: &XattrMap, spill: Option<&Self>) -> Result<()> {
        let old_blocks = self.charged_blocks() + spill.map_or(0, |spill| spill.charged_blocks());
        let blocks = counted(self.own_blocks(), !new.is_empty()) + spill_blocks(new);
        self.take_quota(blocks.saturating_sub(old_blocks))
    }
}
