//! Finds, adds and removes the names in a locked directory.

use super::load::Depth;
use super::locked::Locked;
use super::state::ObjectState;
use crate::block::{BLOCK, BLOCK_BYTES};
use crate::directory::{Child, Directory, Listing};
use crate::error::Result;
use crate::format::change::NameFact;
use crate::format::header::Place;
use crate::space::Need;
use crate::stripe::{Cost, OnBadBlock};
use crate::types::{Kind, ObjectId, Slots, Time};

/// A generous estimate of the bytes that a directory entry takes on a member, besides the name itself.
const NAME_OVERHEAD_BYTES: u64 = 32;

impl Locked<'_> {
    pub fn listing(&mut self) -> Result<Directory<'_>> {
        let (listing, mut pages) = self.guard.pages(&self.objects.stripes, OnBadBlock::Repair)?;
        let listing = match listing {
            Some(listing) => listing,
            None => listing.insert(Listing::read(&mut pages)?),
        };
        Ok(Directory::new(listing, pages))
    }

    /// What a name in a directory leads to.
    pub fn find(&mut self, name: &[u8]) -> Result<Option<(ObjectId, Kind)>> {
        match self.listing().and_then(|mut listing| listing.get(name)) {
            Err(_) if !self.is_confirmed() => self.deepen(Depth::Confirmed)?,
            found => return found,
        }
        self.listing()?.get(name)
    }

    /// Up to `most` entries of a directory that follow an offset.
    pub fn children(&mut self, offset: u64, most: usize) -> Result<Vec<Child>> {
        self.guard.children_in(&self.objects.stripes, OnBadBlock::Repair, offset, most)
    }

    /// Does every step of changing a name that can fail: loads the page, and obtains quota and space. Call this before
    /// `set_name`, which then cannot fail.
    pub fn prepare_name(&mut self, name: &[u8], need: Need) -> Result<()> {
        let start = self.listing()?.prepare(name)? as u64 * BLOCK;
        // Only a new page takes quota, and only for `Need::Names`: a patch is exempt from the quota.
        if need == Need::Names && start >= self.attr().size_bytes {
            self.take_quota_to_grow(1)?;
        }
        let (contents, subfiles) = self.contents()?;
        // Promise four times the size: on a device, the name lies in a tree node that may be half empty and is stored
        // twice.
        subfiles.space().promise_on(
            Slots::ALL,
            4 * (name.len() as u64 + NAME_OVERHEAD_BYTES),
            0,
            contents.placing(need),
        )?;
        contents.prepare(subfiles, start..start + BLOCK, need)
    }

    /// Points a name at `target`, or removes the name if `target` is `None`. Call `prepare_name` first.
    pub fn set_name(&mut self, name: &[u8], target: Option<(ObjectId, Kind)>, now: Time) {
        self.assert_in_transaction();
        let ObjectState { inner, record, .. } = &mut *self.guard;
        let inner = inner.as_mut().expect("`prepare_name` has loaded the header");
        let listing = inner.listing.as_mut().expect("`prepare_name` has loaded the listing");
        let (number, entries, mut displaces) = listing.set(name, target);
        let mut page = [0; BLOCK_BYTES];
        page[..entries.len()].copy_from_slice(entries);
        inner.contents.write(number as u64 * BLOCK, &page);
        displaces |= inner.names.get(name).is_some_and(|earlier| earlier.displaces);
        inner.names.insert(name.into(), NameFact { target, displaces });
        let attr = &mut record.attr;
        attr.size_bytes = attr.size_bytes.max((number as u64 + 1) * BLOCK);
        attr.mtime = now;
        attr.ctime = now;
        let bytes = name.len() as u64 + NAME_OVERHEAD_BYTES;
        self.objects.costs.add_cost(Cost { memory_bytes: 4 * bytes, log_bytes: bytes });
    }

    pub fn parent(&self) -> ObjectId {
        self.inner
            .as_ref()
            .and_then(|inner| inner.place.as_ref())
            .map_or(ObjectId::ROOT, |place| place.parent)
    }

    pub fn set_place(&mut self, parent: ObjectId, name: &[u8]) {
        self.assert_in_transaction();
        let is_directory = self.record.attr.kind == Kind::Directory;
        if let Some(inner) = self.inner.as_mut().filter(|_| is_directory) {
            inner.place = Some(Place { parent, name: name.into() });
        }
    }

    /// Records that a directory has no parent.
    pub fn clear_place(&mut self) {
        self.assert_in_transaction();
        if let Some(inner) = &mut self.inner {
            inner.place = None;
        }
    }

    /// Drops the pages of a directory that has no entry and no versions.
    pub fn empty_listing(&mut self) {
        self.assert_in_transaction();
        // Without versions this reads nothing, and so cannot fail.
        _ = self
            .contents()
            .and_then(|(contents, subfiles)| contents.truncate(subfiles, 0, Need::Removal));
        self.inner.iter_mut().for_each(|inner| inner.listing = None);
        self.attr_mut().size_bytes = 0;
    }
}
