//! Stores extended attributes. Small xattrs are kept in the header. Large ones are the contents of a nameless object,
//! the *spill*, which is as redundant as any file.

use super::load::Depth;
use super::locked::Locked;
use crate::error::{Error, Result};
use crate::format::header::{
    MAX_INLINE_XATTR_BYTES, XattrMap, Xattrs, decode_xattrs, encode_xattrs,
};
use crate::format::wire::Reader;
use crate::space::Need;
use crate::stripe::{Cost, OnBadBlock};
use crate::types::ObjectId;
use rustix::io::Errno;

static NONE: XattrMap = XattrMap::new();

impl<'a> Locked<'a> {
    /// Locks the object that holds this one's xattrs, if there is one.
    pub fn spill(&self, depth: Depth) -> Result<Option<Locked<'a>>> {
        match self.inner.as_ref().map(|inner| &inner.xattrs) {
            Some(Xattrs::Spilled(id)) if *id != self.id() => {
                let mut spill = self.objects.lock(*id, depth)?;
                self.class().into_iter().for_each(|class| spill.note_volume(class.volume));
                Ok(Some(spill))
            }
            _ => Ok(None),
        }
    }

    /// Like `spill`, for a change that will delete the spill. Returns `None` if the spill no longer exists.
    pub fn spill_to_end(&self) -> Result<Option<Locked<'a>>> {
        match self.spill(Depth::ConfirmedOrRecord) {
            Err(error) if error.is(Errno::NOENT) => Ok(None),
            spill => spill,
        }
    }

    /// Decodes this spill's contents as the xattrs of `owner`.
    pub(super) fn spilled_xattrs(&mut self, owner: ObjectId) -> Result<XattrMap> {
        decode_xattrs(&mut Reader(&self.bytes()?)).ok_or(Error::Lost(owner.into()))
    }

    /// The object's xattrs. This may lock the spill, so call it before beginning a transaction.
    pub fn xattrs(&mut self) -> Result<&XattrMap> {
        let id = self.id();
        if !self.record.has_xattrs {
            return Ok(&NONE);
        }
        self.deepen(Depth::Confirmed)?;
        let is_read = self.inner.as_ref().is_some_and(|inner| inner.spilled.is_some());
        let spill = if is_read { None } else { self.spill(Depth::Confirmed)? };
        let read = spill.map(|mut spill| spill.spilled_xattrs(id)).transpose()?;
        let inner = self.inner.as_mut().ok_or(Error::Lost(id.into()))?;
        Ok(match &inner.xattrs {
            Xattrs::Inline(map) => map,
            Xattrs::Spilled(_) => inner.spilled.get_or_insert(read.unwrap_or_default()),
        })
    }

    /// Locks the spill that held this object's xattrs at commit `at`, if that spill is now retired and so is kept only
    /// for snapshots.
    pub fn former_spill(&mut self, at: u64) -> Result<Option<Locked<'a>>> {
        let (id, present) = (self.id(), self.inner.as_ref().map(|inner| inner.xattrs.clone()));
        let (contents, subfiles) = self.contents()?;
        let xattrs = contents.xattrs_at(subfiles, at)?.filter(|it| Some(it) != present.as_ref());
        let Some(Xattrs::Spilled(spill)) = xattrs.filter(|it| *it != Xattrs::Spilled(id)) else {
            return Ok(None);
        };
        let spill = self.objects.lock(spill, Depth::Confirmed)?;
        Ok(Some(spill).filter(|it| it.record.is_retired && it.class() == self.class()))
    }

    /// Saves the current xattrs for the snapshots that show them. Call this before each change to the xattrs.
    pub fn keep_xattrs(&mut self, need: Need) -> Result<()> {
        let (inner, subfiles) = self.guard.parts(&self.objects.stripes, OnBadBlock::Repair)?;
        inner.contents.keep_xattrs(subfiles, &inner.xattrs, need)
    }

    /// Obtains the space by which new xattrs, `len` bytes when encoded, make the header grow. Returns how many of the
    /// `len` bytes the old inline xattrs already account for.
    pub fn prepare_xattrs(&mut self, map: &XattrMap, len: usize, need: Need) -> Result<usize> {
        let (inner, subfiles) = self.guard.parts(&self.objects.stripes, OnBadBlock::Repair)?;
        // Xattrs that move back into the header free their spill, and so may use the margin.
        let (old_len, need) = match &inner.xattrs {
            Xattrs::Inline(old) => (encode_xattrs(old).len(), need),
            Xattrs::Spilled(_) => (0, need.max(Need::Removal)),
        };
        if !map.is_empty() && (old_len + 1..=MAX_INLINE_XATTR_BYTES).contains(&len) {
            inner.contents.grow_header(subfiles, (len - old_len) as u64, need)?;
        }
        Ok(old_len.min(len))
    }

    /// Stores `map` in the header, or points the header to `spill` if that holds the xattrs. `kept_bytes` is the result
    /// of `prepare_xattrs`.
    pub fn replace_xattrs(
        &mut self,
        map: XattrMap,
        spill: Option<ObjectId>,
        kept_bytes: usize,
    ) -> Result<()> {
        let id = self.id();
        // The header's own cost leaves out its xattrs, and `prepare_xattrs` has counted only what is new.
        self.objects.costs.add_cost(Cost::of_header(if spill.is_some() {
            0
        } else {
            kept_bytes as u64
        }));
        self.record.has_xattrs = !map.is_empty();
        let inner = self.inner.as_mut().ok_or(Error::Lost(id.into()))?;
        (inner.xattrs, inner.spilled) = match spill {
            Some(spill) => (Xattrs::Spilled(spill), Some(map)),
            None => (Xattrs::Inline(map), None),
        };
        Ok(())
    }

    /// Points the header to another spill, whose xattrs are read when they are first needed.
    pub fn point_to_spill(&mut self, spill: ObjectId) -> Result<()> {
        let id = self.id();
        let inner = self.inner.as_mut().ok_or(Error::Lost(id.into()))?;
        (inner.xattrs, inner.spilled) = (Xattrs::Spilled(spill), None);
        self.record.has_xattrs = true;
        Ok(())
    }
}
