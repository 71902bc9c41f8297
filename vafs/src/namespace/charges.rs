//! Charges each object to its volume and its policy.
//!
//! What a change adds is posted to the volume's account when the object is let go of, which is what a
//! quota is held against. The seal puts the same difference in the commit, so a crash undoes both or
//! neither. The blocks that count follow from the record alone, and so outlast a lost header.

use super::object::Knowledge;
use super::{Locked, ObjectState};
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::header::{MAX_INLINE_XATTR_BYTES, XattrMap, encode_xattrs};
use crate::format::terms::{Balance, Balances, Terms};
use crate::format::usage::Usage;
use crate::members::Members;
use crate::stripe::Filling;
use crate::types::{Id, Kind, Policy};
use std::ops::Range;

#[derive(Clone, Copy, Default, PartialEq)]
struct Charge {
    terms: Terms,
    balance: Balance,
    /// For its policy.
    usage: Usage,
}

/// Of an object in a batch. One on the array's own terms has none.
#[derive(Default)]
pub struct Charges {
    sealed: Charge,
    posted: Charge,
    /// Of the quota, by the change that is under way.
    taken_blocks: u64,
}

/// Xattrs count as a block, and so does an object with nothing at all.
fn counted(blocks: u64, has_xattrs: bool) -> u64 {
    (blocks + u64::from(has_xattrs)).max(1)
}

fn spill_blocks(xattrs: &XattrMap) -> u64 {
    let len = if xattrs.is_empty() { 0 } else { encode_xattrs(xattrs).len() };
    if len > MAX_INLINE_XATTR_BYTES { (len as u64).div_ceil(BLOCK) } else { 0 }
}

/// What a quota counts of a new object.
pub fn blocks_of_new(contents_bytes: u64, xattrs: &XattrMap) -> u64 {
    counted(contents_bytes.div_ceil(BLOCK), !xattrs.is_empty()) + spill_blocks(xattrs)
}

fn negated(Balance { blocks, kept_bytes }: Balance) -> Balance {
    Balance { blocks: blocks.saturating_neg(), kept_bytes: kept_bytes.saturating_neg() }
}

impl ObjectState {
    /// Without its header, an object has only the volume that its directory has told of.
    pub fn terms(&self) -> Option<Terms> {
        let told = || Some(Terms { volume: self.volume?, ..Terms::default() });
        self.inner.as_ref().map(|inner| inner.contents.terms).or_else(told)
    }

    /// Says which volume an object is in, in case its header is lost.
    pub fn note_volume(&mut self, volume: Id) {
        if self.volume.is_none() {
            self.volume = Some(volume);
            if self.batch.is_some() && self.charges.is_none() {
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

    fn charge(&self) -> Charge {
        let terms = self.terms().unwrap_or_default();
        if terms == Terms::default() || self.knowledge == Knowledge::Gone {
            return Charge::default();
        }
        let (attr, kept) = (self.attr(), self.kept_usage());
        let balance = Balance { blocks: self.charged_blocks() as i64, kept_bytes: kept.kept_bytes };
        let is_mirrored = attr.kind == Kind::Directory;
        Charge {
            terms,
            balance,
            usage: if is_mirrored { Usage::default() } else { Usage::of(&attr) + kept },
        }
    }

    /// Notes what it is charged with as it joins a batch.
    pub(super) fn open_charges(&mut self) {
        let sealed = if self.is_born { Charge::default() } else { self.charge() };
        let charges = || Box::new(Charges { sealed, posted: sealed, taken_blocks: 0 });
        self.charges = (sealed != Charge::default()).then(charges);
    }

    /// Brings its volume's account up to date.
    pub(super) fn post_charge(&mut self, members: &Members) {
        let new = self.charge();
        if self.charges.is_none() && new == Charge::default() {
            return;
        }
        let charges = self.charges.get_or_insert_default();
        let old = std::mem::replace(&mut charges.posted, new);
        let taken_blocks = std::mem::take(&mut charges.taken_blocks);
        let (mut added, mut volume) = (negated(old.balance), old.terms.volume);
        if volume != new.terms.volume {
            if volume != Id::ROOT {
                members.post(volume, added, taken_blocks);
            }
            (added, volume) = (Balance::default(), new.terms.volume);
        }
        added.add(new.balance);
        let taken_blocks = if volume == old.terms.volume { taken_blocks } else { 0 };
        if volume != Id::ROOT && (added != Balance::default() || taken_blocks > 0) {
            members.post(volume, added, taken_blocks);
        }
    }

    /// What its changes in a batch have added. It ends the seal.
    pub(super) fn seal_charges(&mut self, members: &Members) -> Balances {
        self.post_charge(members);
        let mut added = Balances::default();
        let Some(Charges { sealed, posted, .. }) = self.charges.take().map(|it| *it) else {
            return added;
        };
        let old = Charge {
            balance: negated(sealed.balance),
            usage: Usage::default() - sealed.usage,
            ..sealed
        };
        for Charge { terms, balance, usage } in [old, posted] {
            if terms.volume != Id::ROOT {
                added.add_to_volume(terms.volume, balance);
            }
            if terms.policy != Policy::Inherit {
                added.add_to_policy(terms.policy, usage);
            }
        }
        added
    }
}

/// These are for an object that is part of a transaction. What they take is given back with its lock.
impl Locked<'_> {
    /// Fails with `EDQUOT` unless its volume may hold so many more blocks.
    pub fn take_quota(&mut self, blocks: u64) -> Result<()> {
        let members = &self.array.members;
        match self
            .guard
            .charges
            .as_mut()
            .filter(|it| blocks > 0 && it.posted.terms.volume != Id::ROOT)
        {
            Some(it) => members
                .take_quota(it.posted.terms.volume, blocks)
                .map(|()| it.taken_blocks += blocks),
            None => Ok(()),
        }
    }

    /// The same for so many more of its own contents.
    pub(super) fn take_quota_to_grow(&mut self, blocks: u64) -> Result<()> {
        let grown = counted(self.own_blocks() + blocks, self.record.has_xattrs);
        self.take_quota(grown.saturating_sub(self.charged_blocks()))
    }

    pub fn take_quota_to_fill(&mut self, bytes: &Range<u64>, how: Filling) -> Result<()> {
        let (contents, subfiles) = self.contents()?;
        if contents.terms.volume == Id::ROOT {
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

    /// Takes something off its volume's account that no object stands for.
    pub fn write_off(&mut self, excess: Balance) {
        let Some(charges) = self.charges.as_mut() else { return };
        charges.sealed.balance.add(excess);
        charges.posted.balance.add(excess);
    }
}
