//! Where extended attributes are kept: in the header while they are small, and otherwise as the
//! contents of a nameless object, which is as redundant as any file.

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

    /// The same, for a change that ends it. One that has vanished needs no ending.
    pub fn spill_to_end(&self) -> Result<Option<Locked<'a>>> {
        match self.spill(Depth::ConfirmedOrRecord) {
            Err(error) if error.is(Errno::NOENT) => Ok(None),
            spill => spill,
        }
    }

    /// The xattrs that this object holds for another.
    pub(super) fn spilled_xattrs(&mut self, owner: ObjectId) -> Result<XattrMap> {
        decode_xattrs(&mut Reader(&self.bytes()?)).ok_or(Error::Lost(owner.into()))
    }

    /// Called before the transaction begins, since it may lock the spill.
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

    /// Locks the object that held this one's xattrs after a commit, if only snapshots have it now.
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

    /// Keeps the present xattrs for the snapshots that show them. It precedes each change of them.
    pub fn keep_xattrs(&mut self, need: Need) -> Result<()> {
        let (inner, subfiles) = self.guard.parts(&self.objects.stripes, OnBadBlock::Repair)?;
        inner.contents.keep_xattrs(subfiles, &inner.xattrs, need)
    }

    /// Takes the space that new xattrs of `len` encoded bytes add to the header. Returns how many of these bytes
    /// the header has room for already.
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

    /// Puts xattrs in the header, or points to the `spill` that has them. `kept_bytes` is from `prepare_xattrs`.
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

    /// Has the object take its xattrs from a spill that is not read yet.
    pub fn point_to_spill(&mut self, spill: ObjectId) -> Result<()> {
        let id = self.id();
        let inner = self.inner.as_mut().ok_or(Error::Lost(id.into()))?;
        (inner.xattrs, inner.spilled) = (Xattrs::Spilled(spill), None);
        self.record.has_xattrs = true;
        Ok(())
    }
}
