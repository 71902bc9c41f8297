//! Where extended attributes are kept: in the header while they are small, and otherwise as the
//! contents of a nameless object, which is as redundant as any file.

use super::object::Locked;
use super::{Depth, Touch, Transaction};
use crate::error::{Error, Result};
use crate::format::header::{
    MAX_INLINE_XATTR_BYTES, MAX_XATTR_BYTES_IN_ALL, XattrMap, Xattrs, decode_xattrs, encode_xattrs,
};
use crate::format::wire::Reader;
use crate::members::space::Need;
use crate::stripe::{Cost, OnBadBlock};
use crate::types::{Id, Kind};
use rustix::io::Errno;

static NONE: XattrMap = XattrMap::new();

impl<'a> Locked<'a> {
    /// Locks the object that holds this one's xattrs, if there is one.
    pub fn spill(&self, depth: Depth) -> Result<Option<Locked<'a>>> {
        match self.inner.as_ref().map(|inner| &inner.xattrs) {
            Some(Xattrs::Spilled(id)) if *id != self.id() => {
                let mut spill = self.array.lock(*id, depth)?;
                self.terms().into_iter().for_each(|terms| spill.note_volume(terms.volume));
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
    pub(super) fn spilled_xattrs(&mut self, owner: Id) -> Result<XattrMap> {
        decode_xattrs(&mut Reader(&self.bytes()?)).ok_or(Error::Lost(owner))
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
        let inner = self.inner.as_mut().ok_or(Error::Lost(id))?;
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
        let spill = self.array.lock(spill, Depth::Confirmed)?;
        Ok(Some(spill).filter(|it| it.record.is_retired && it.terms() == self.terms()))
    }

    /// Has that object hold its xattrs again, in place of `spill`.
    pub fn take_back_xattrs(
        &mut self,
        transaction: &Transaction<'a>,
        mut spill: Option<Locked<'a>>,
        mut former: Locked<'a>,
    ) -> Result<()> {
        for spill in spill.iter_mut().chain([&mut former]) {
            transaction.include_spill(spill, Touch::Visible)?;
        }
        let (inner, subfiles) = self.guard.parts(&self.array.stripes, OnBadBlock::Repair)?;
        inner.contents.keep_xattrs(subfiles, &inner.xattrs, transaction.need)?;
        (inner.xattrs, inner.spilled) = (Xattrs::Spilled(former.id()), None);
        self.record.has_xattrs = true;
        (former.attr_mut().links, former.record.is_retired) = (1, false);
        spill.iter_mut().for_each(|spill| transaction.end_spill(spill));
        Ok(())
    }

    /// Replaces all xattrs, or on an error none. `spill` was locked before the transaction began.
    pub fn set_xattrs(
        &mut self,
        transaction: &Transaction<'a>,
        mut spill: Option<Locked<'a>>,
        map: XattrMap,
        need: Need,
    ) -> Result<()> {
        let id = self.id();
        let bytes = encode_xattrs(&map);
        if bytes.len() > MAX_XATTR_BYTES_IN_ALL {
            return Err(Errno::NOSPC.into());
        }
        for spill in spill.iter_mut() {
            transaction.include_spill(spill, Touch::Visible)?;
        }
        let (inner, subfiles) = self.guard.parts(&self.array.stripes, OnBadBlock::Repair)?;
        inner.contents.keep_xattrs(subfiles, &inner.xattrs, transaction.need)?;
        // Xattrs that move back into the header free their spill, and so may use the margin.
        let (old_len, header_need) = match &inner.xattrs {
            Xattrs::Inline(old) => (encode_xattrs(old).len(), need),
            Xattrs::Spilled(_) => (0, need.max(Need::Removal)),
        };
        if !map.is_empty() && (old_len + 1..=MAX_INLINE_XATTR_BYTES).contains(&bytes.len()) {
            inner.contents.grow_header(subfiles, (bytes.len() - old_len) as u64, header_need)?;
        }
        let terms = inner.contents.terms;
        let mut fresh = None;
        if bytes.len() > MAX_INLINE_XATTR_BYTES {
            let fresh = fresh.insert(transaction.make_as(
                Kind::File,
                0,
                transaction.spill_role(),
                terms,
            )?);
            fresh.attr_mut().links = 1;
            fresh.append(&bytes, need).inspect_err(|_| fresh.destroy())?;
        }
        spill.iter_mut().for_each(|spill| transaction.end_spill(spill));
        // The header's own cost leaves out its xattrs, and `grow_header` has counted only what is new.
        self.array.add_cost(Cost::of_header(if fresh.is_some() {
            0
        } else {
            old_len.min(bytes.len()) as u64
        }));
        self.record.has_xattrs = !map.is_empty();
        let inner = self.inner.as_mut().ok_or(Error::Lost(id))?;
        (inner.xattrs, inner.spilled) = match fresh {
            Some(fresh) => (Xattrs::Spilled(fresh.id()), Some(map)),
            None => (Xattrs::Inline(map), None),
        };
        Ok(())
    }
}
