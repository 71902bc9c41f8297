//! Changes an object's xattrs. Large xattrs are stored in a separate object, the *spill*, which a change may create or
//! delete.

use super::{Touch, Transaction};
use crate::error::{Result, require};
use crate::format::annex::Role;
use crate::format::header::{
    MAX_INLINE_XATTR_BYTES, MAX_XATTR_BYTES_IN_ALL, XattrMap, encode_xattrs,
};
use crate::objects::Locked;
use crate::space::Need;
use crate::types::Kind;
use rustix::io::Errno;

impl<'a> Transaction<'a> {
    /// Replaces all of an object's xattrs with `map`. On an error the xattrs are unchanged. `spill` is the object's
    /// current spill, if it has one, and must have been locked before the transaction began.
    pub fn set_xattrs(
        &self,
        object: &mut Locked<'a>,
        mut spill: Option<Locked<'a>>,
        map: XattrMap,
        need: Need,
    ) -> Result<()> {
        let bytes = encode_xattrs(&map);
        require(bytes.len() <= MAX_XATTR_BYTES_IN_ALL, Errno::NOSPC)?;
        for spill in spill.iter_mut() {
            self.include_spill(spill, Touch::Visible)?;
        }
        object.keep_xattrs(self.need)?;
        let kept_bytes = object.prepare_xattrs(&map, bytes.len(), need)?;
        let mut fresh = None;
        if bytes.len() > MAX_INLINE_XATTR_BYTES {
            let class = object.class().unwrap_or_default();
            let fresh = fresh.insert(self.make_as(Kind::File, 0, self.spill_role(), class)?);
            fresh.attr_mut().links = 1;
            fresh.append(&bytes, need).inspect_err(|_| fresh.destroy())?;
        }
        spill.iter_mut().for_each(|spill| self.end_spill(spill));
        object.replace_xattrs(map, fresh.map(|it| it.id()), kept_bytes)
    }

    /// Restores an object's earlier xattrs by reviving the retired spill `former`. Ends the current `spill`, if any.
    pub fn take_back_xattrs(
        &self,
        object: &mut Locked<'a>,
        mut spill: Option<Locked<'a>>,
        mut former: Locked<'a>,
    ) -> Result<()> {
        for spill in spill.iter_mut().chain([&mut former]) {
            self.include_spill(spill, Touch::Visible)?;
        }
        object.keep_xattrs(self.need)?;
        object.point_to_spill(former.id())?;
        former.attr_mut().links = 1;
        former.revive();
        spill.iter_mut().for_each(|spill| self.end_spill(spill));
        Ok(())
    }

    /// The role to record in a spill's header. The format allows `Role::Spill` only once the array has a catalog.
    fn spill_role(&self) -> Role {
        if self.tracks_changes() { Role::Spill } else { Role::Ordinary }
    }

    /// Includes a spill in the transaction and marks it as a spill, so that it is not mistaken for a changed file.
    pub fn include_spill(&self, spill: &mut Locked<'_>, touch: Touch) -> Result<()> {
        self.include(spill, touch)?;
        spill.set_role(self.spill_role());
        Ok(())
    }

    /// Destroys a spill that is no longer needed, or retires it if snapshots may show it.
    pub fn end_spill(&self, spill: &mut Locked<'_>) {
        spill.attr_mut().links = 0;

        self.end(spill);
    }
}
