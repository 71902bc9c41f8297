//! Reads objects as they were after some commit, and gives those of snapshots their inode numbers.

use super::listing::{Directory, Listing, ListingPages};
use super::{Array, COVER, Child, Depth, Locked};
use crate::block::BLOCK;
use crate::error::{Error, Result, require};
use crate::format::annex::{Role, Version};
use crate::format::catalog::Snap;
use crate::format::header::{XattrMap, Xattrs};
use crate::members::Lane;
use crate::stripe::{OnBadBlock, PRESENT, Subfiles, copy_out};
use crate::types::{Attr, Id, Kind};
use rustix::io::Errno;
use std::borrow::Cow;

/// An inode number has an id in so many bits, and above them the *slot* of a snapshot, or 0.
const ID_BITS: u32 = 49;
/// Snapshots take the slots from 1 up to this one in turn.
pub const SLOTS: u64 = (1 << (64 - ID_BITS)) - 2;

pub const SNAPSHOTS_NAME: &str = ".snapshots";

pub const fn in_slot(slot: u64, id: Id) -> Id {
    Id(slot << ID_BITS | id.0)
}

pub fn split_slot(Id(number): Id) -> (u64, Id) {
    (number >> ID_BITS, Id(number % (1 << ID_BITS)))
}

/// The directory in a volume's root that is not listed, and has an entry for each of its snapshots.
pub fn snapshots_dir(volume: Id) -> Id {
    in_slot(SLOTS + 1, volume)
}

/// The volume that an inode number is the `.snapshots` of.
pub fn volume_of_dir(number: Id) -> Option<Id> {
    let (slot, id) = split_slot(number);
    (slot == SLOTS + 1).then_some(id)
}

pub fn slot_of(snapshot: &Snap) -> u64 {
    snapshot.serial % SLOTS + 1
}

/// An object as it was after a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct View {
    pub id: Id,
    pub at: u64,
}

impl View {
    /// Another object at the same commit.
    pub fn of(self, id: Id) -> Self {
        Self { id, ..self }
    }
}

impl From<Id> for View {
    fn from(id: Id) -> Self {
        Self { id, at: PRESENT }
    }
}

impl Locked<'_> {
    /// Whether the record alone shows that nothing has changed since a commit.
    fn is_untouched_since(&mut self, at: u64) -> Result<bool> {
        self.deepen(Depth::Record)?;
        Ok(at == PRESENT || !self.is_essential && self.record.commit <= at)
    }

    fn has_changed_since(&mut self, at: u64) -> Result<bool> {
        if at == PRESENT || at == COVER {
            return Ok(false);
        }
        self.deepen(Depth::Confirmed)?;
        Ok(self.contents()?.0.changed > at)
    }

    /// Looks at the version of a commit before the last change, which a snapshot shows.
    fn version_at<T>(&mut self, at: u64, look: impl FnOnce(&Version) -> T) -> Result<T> {
        let (contents, subfiles) = self.contents()?;
        contents.version_at(subfiles, at)?.map(look).ok_or_else(|| subfiles.lost())
    }

    pub fn attr_at(&mut self, at: u64) -> Result<Attr> {
        if let Some(entry) =
            (at == COVER).then(|| self.array.catalog().volumes.get(&self.id()).cloned()).flatten()
        {
            return Ok(entry.cover);
        }
        if self.is_untouched_since(at)? || !self.has_changed_since(at)? {
            return Ok(self.attr());
        }
        self.version_at(at, |version| version.attr)
    }

    /// Its attributes, if it had a name after a commit.
    pub fn named_at(&mut self, at: u64) -> Result<Option<Attr>> {
        if at == COVER {
            return self.attr_at(at).map(Some);
        }
        self.deepen(Depth::Confirmed)?;
        let attr = self.attr();
        let (contents, subfiles) = self.contents()?;
        Ok(match contents.role {
            Role::Ordinary if contents.changed <= at => Some(attr).filter(|attr| attr.links > 0),
            Role::Ordinary => contents.version_at(subfiles, at)?.map(|version| version.attr),
            Role::Spill | Role::Index => None,
        })
    }

    /// Two commits that give the same number show the same version.
    pub fn first_commit_at(&mut self, at: u64) -> u64 {
        match self.has_changed_since(at) {
            Ok(true) => self.version_at(at, |version| version.span.start).unwrap_or(at),
            _ => PRESENT,
        }
    }

    pub fn parent_at(&mut self, at: u64) -> Result<Id> {
        match self.has_changed_since(at)? {
            true => self.version_at(at, |version| version.parent),
            false => Ok(self.parent()),
        }
    }

    /// No transaction may be open, since it may lock a spill.
    pub fn xattrs_at(&mut self, at: u64) -> Result<Cow<'_, XattrMap>> {
        if at == COVER {
            let entry = self.array.catalog().volumes.get(&self.id()).cloned();
            return Ok(Cow::Owned(entry.map(|it| it.cover_xattrs.clone()).unwrap_or_default()));
        }
        let has_none = self.is_untouched_since(at)? && !self.record.has_xattrs;
        if !has_none && self.has_changed_since(at)? {
            self.version_at(at, |_| ())?;
            let id = self.id();
            let (contents, subfiles) = self.contents()?;
            match contents.xattrs_at(subfiles, at)? {
                Some(Xattrs::Inline(map)) => return Ok(Cow::Owned(map)),
                Some(Xattrs::Spilled(spill)) if spill != id => {
                    let spill = self.array.lock(spill, Depth::Confirmed).map_err(lost_if_gone(id));
                    return spill?.spilled_xattrs(id).map(Cow::Owned);
                }
                _ => {}
            }
        }
        self.xattrs().map(Cow::Borrowed)
    }

    fn past_pages(&mut self, at: u64) -> Result<(&mut Option<(u64, Listing)>, ListingPages<'_>)> {
        let attr = self.attr_at(at)?;
        require(attr.kind == Kind::Directory, Errno::NOTDIR)?;
        let (inner, subfiles) = self.guard.parts(&self.array.stripes, OnBadBlock::Repair)?;
        Ok((&mut inner.past_listing, ListingPages::of(&mut inner.contents, subfiles, &attr, at)))
    }

    pub fn find_at(&mut self, at: u64, name: &[u8]) -> Result<Option<(Id, Kind)>> {
        if at == COVER {
            return Ok(None);
        }
        if !self.has_changed_since(at)? {
            return self.find(name);
        }
        let first = self.version_at(at, |version| version.span.start)?;
        let (known, mut pages) = self.past_pages(at)?;
        let listing = match known.take().filter(|known| known.0 == first) {
            Some((_, listing)) => listing,
            None => Listing::read(&mut pages)?,
        };
        Directory { listing: &mut known.insert((first, listing)).1, pages }.get(name)
    }

    pub fn children_at(&mut self, at: u64, offset: u64, most: usize) -> Result<Vec<Child>> {
        match self.has_changed_since(at)? {
            _ if at == COVER => Ok(Vec::new()),
            true => self.past_pages(at)?.1.after(offset, most),
            false => self.children(offset, most),
        }
    }
}

/// The blocks that a read could not get.
#[derive(Default)]
pub struct Losses {
    pub offsets: Vec<u64>,
    has_erred: bool,
}

impl Losses {
    /// Fails if there are any.
    pub fn check(&self, id: Id) -> Result<()> {
        if self.offsets.is_empty() { Ok(()) } else { Err(Error::damage(id, self.has_erred)) }
    }
}

/// What a snapshot names cannot have been deleted.
pub fn lost_if_gone(id: Id) -> impl Fn(Error) -> Error {
    move |error| if error.is(Errno::NOENT) { Error::Lost(id) } else { error }
}

impl Array {
    pub fn attr_of(&self, view: View) -> Result<Attr> {
        self.lock(view.id, Depth::Confirmed)?.attr_at(view.at)
    }

    /// Reads in bulk. Blocks that are lost read as zeros.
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
        let link = subfiles.link.clone();
        drop(object);
        let unlocked =
            Subfiles { stripes: &self.stripes, id, link: &link, on_bad: OnBadBlock::Ignore };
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

    /// The same, but fails if any is.
    pub fn read_whole(&self, view: View, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.read_past_losses(view, offset, buffer)?.check(view.id)
    }
}
