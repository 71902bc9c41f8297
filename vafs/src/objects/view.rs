//! Reads objects as they were after a given commit, such as a snapshot's. The `at` arguments are that commit, or
//! `PRESENT` or `STUB`.

use super::load::Depth;
use super::locked::Locked;
use crate::directory::{Child, Directory, Listing, ListingPages};
use crate::error::{Error, Result, require};
use crate::format::annex::{Role, Version};
use crate::format::header::{XattrMap, Xattrs};
use crate::stripe::{OnBadBlock, PRESENT};
use crate::types::{Attr, Kind, ObjectId};
use rustix::io::Errno;
use std::borrow::Cow;

/// An object as it was after a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct View {
    pub id: ObjectId,
    pub at: u64,
}

impl View {
    /// Another object at the same commit.
    pub fn of(self, id: ObjectId) -> Self {
        Self { id, ..self }
    }
}

impl From<ObjectId> for View {
    fn from(id: ObjectId) -> Self {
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
        if at == PRESENT || at == STUB {
            return Ok(false);
        }
        self.deepen(Depth::Confirmed)?;
        Ok(self.contents()?.0.changed() > at)
    }

    /// Calls `look` with the version that was current at commit `at`. The object must have changed since then, and a
    /// snapshot must show that commit. A missing version counts as lost.
    fn version_at<T>(&mut self, at: u64, look: impl FnOnce(&Version) -> T) -> Result<T> {
        let (contents, subfiles) = self.contents()?;
        contents.version_at(subfiles, at)?.map(look).ok_or_else(|| subfiles.lost())
    }

    pub fn attr_at(&mut self, at: u64) -> Result<Attr> {
        if let Some(entry) = (at == STUB).then(|| self.objects.quotas.entry(self.id())).flatten() {
            return Ok(entry.stub);
        }
        if self.is_untouched_since(at)? || !self.has_changed_since(at)? {
            return Ok(self.attr());
        }
        self.version_at(at, |version| version.attr)
    }

    /// The object's attributes at commit `at`, or `None` if it had no name then.
    pub fn named_at(&mut self, at: u64) -> Result<Option<Attr>> {
        if at == STUB {
            return self.attr_at(at).map(Some);
        }
        self.deepen(Depth::Confirmed)?;
        let attr = self.attr();
        let (contents, subfiles) = self.contents()?;
        Ok(match contents.role() {
            Role::Ordinary if contents.changed() <= at => Some(attr).filter(|attr| attr.links > 0),
            Role::Ordinary => contents.version_at(subfiles, at)?.map(|version| version.attr),
            Role::Spill | Role::Index => None,
        })
    }

    /// The first commit of the version that was current at `at`, or `PRESENT` if that is still the current version. Two
    /// commits with the same result show the same version.
    pub fn first_commit_at(&mut self, at: u64) -> u64 {
        match self.has_changed_since(at) {
            Ok(true) => self.version_at(at, |version| version.span.start).unwrap_or(at),
            _ => PRESENT,
        }
    }

    pub fn parent_at(&mut self, at: u64) -> Result<ObjectId> {
        match self.has_changed_since(at)? {
            true => self.version_at(at, |version| version.parent),
            false => Ok(self.parent()),
        }
    }

    /// The object's xattrs at commit `at`. This may lock a spill, so the caller must not have a transaction open.
    pub fn xattrs_at(&mut self, at: u64) -> Result<Cow<'_, XattrMap>> {
        if at == STUB {
            let entry = self.objects.quotas.entry(self.id());
            return Ok(Cow::Owned(entry.map(|it| it.stub_xattrs.clone()).unwrap_or_default()));
        }
        let has_none = self.is_untouched_since(at)? && !self.record.has_xattrs;
        if !has_none && self.has_changed_since(at)? {
            self.version_at(at, |_| ())?;
            let id = self.id();
            let (contents, subfiles) = self.contents()?;
            match contents.xattrs_at(subfiles, at)? {
                Some(Xattrs::Inline(map)) => return Ok(Cow::Owned(map)),
                Some(Xattrs::Spilled(spill)) if spill != id => {
                    let spill =
                        self.objects.lock(spill, Depth::Confirmed).map_err(lost_if_gone(id));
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
        let (inner, subfiles) = self.guard.parts(&self.objects.stripes, OnBadBlock::Repair)?;
        Ok((&mut inner.past_listing, ListingPages::of(&mut inner.contents, subfiles, &attr, at)))
    }

    pub fn find_at(&mut self, at: u64, name: &[u8]) -> Result<Option<(ObjectId, Kind)>> {
        if at == STUB {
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
        Directory::new(&mut known.insert((first, listing)).1, pages).get(name)
    }

    pub fn children_at(&mut self, at: u64, offset: u64, most: usize) -> Result<Vec<Child>> {
        match self.has_changed_since(at)? {
            _ if at == STUB => Ok(Vec::new()),
            true => self.past_pages(at)?.1.after(offset, most),
            false => self.children(offset, most),
        }
    }
}

/// Returns a function that turns `ENOENT` into `Error::Lost`. An object that a snapshot refers to cannot have been
/// deleted, so if it is missing, it is lost.
pub fn lost_if_gone(id: ObjectId) -> impl Fn(Error) -> Error {
    move |error| if error.is(Errno::NOENT) { Error::Lost(id.into()) } else { error }
}

/// A pseudo commit number that selects a volume's stub directory: the empty directory that snapshots of the parent
/// volume show in its place.
pub const STUB: u64 = 0;
