//! Reads and sets extended attributes.

use super::acl::Acl;
use super::{Effect, Fs, SetXattr};
use crate::catalog::{changeable, volume_of_dir};
use crate::commit::Touch;
use crate::error::{Result, require};
use crate::format::header::{MAX_XATTR_BYTES, XattrMap};
use crate::objects::Depth;
use crate::space::Need;
use crate::types::{ACCESS_ACL, Attr, CAPABILITY, DEFAULT_ACL, Id, Kind, check_xattr_name};
use rustix::io::Errno;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

fn checked(name: &OsStr) -> Result<&[u8]> {
    Ok(check_xattr_name(name.as_bytes()).map(|()| name.as_bytes())?)
}

impl Fs {
    /// The value of an extended attribute.
    pub fn xattr(&self, id: Id, name: &OsStr) -> Result<Vec<u8>> {
        let name = checked(name)?;
        require(volume_of_dir(id).is_none(), Errno::NODATA)?;
        let (mut object, at) = self.view(id, Depth::Record)?;
        Ok(object.xattrs_at(at)?.get(name).ok_or(Errno::NODATA)?.to_vec())
    }

    /// The names of the extended attributes.
    pub fn xattrs(&self, id: Id) -> Result<Vec<OsString>> {
        if volume_of_dir(id).is_some() {
            return Ok(Vec::new());
        }
        let (mut object, at) = self.view(id, Depth::Record)?;
        Ok(object.xattrs_at(at)?.keys().map(|name| OsStr::from_bytes(name).to_owned()).collect())
    }

    /// Sets an extended attribute. Setting the access ACL also updates the permission bits of the mode.
    pub fn set_xattr(&self, id: Id, name: &OsStr, value: &[u8], flags: SetXattr) -> Result<()> {
        let name = checked(name)?;
        require(value.len() <= MAX_XATTR_BYTES, Errno::TOOBIG)?;
        self.edit_xattrs(id, Need::Names, Effect::Alters, |xattrs, attr| {
            require(!flags.contains(SetXattr::CREATE) || !xattrs.contains_key(name), Errno::EXIST)?;
            require(
                !flags.contains(SetXattr::REPLACE) || xattrs.contains_key(name),
                Errno::NODATA,
            )?;
            require(name != DEFAULT_ACL || attr.kind == Kind::Directory, Errno::ACCESS)?;
            xattrs.insert(name.into(), value.into());
            if name == ACCESS_ACL {
                let mut acl = Acl::parse(value).ok_or(Errno::INVAL)?;
                attr.mode = acl.applied_to(attr.mode);
                acl.store(xattrs);
            }
            Ok(())
        })
    }

    /// Removes an extended attribute.
    pub fn remove_xattr(&self, id: Id, name: &OsStr) -> Result<()> {
        let name = checked(name)?;
        let is_acl = name == ACCESS_ACL || name == DEFAULT_ACL;
        // Any write removes a file's capabilities, so removing them must be allowed on an append-only file too.
        self.edit_xattrs(id, Need::Relief, Effect::adds_if(name == CAPABILITY), |xattrs, _| {
            require(xattrs.remove(name).is_some() || is_acl, Errno::NODATA)
        })
    }

    /// Runs `edit` on copies of an object's xattrs and attributes, and stores the edited xattrs and mode in one
    /// transaction.
    fn edit_xattrs(
        &self,
        id: Id,
        need: Need,
        effect: Effect,
        edit: impl Fn(&mut XattrMap, &mut Attr) -> Result<()>,
    ) -> Result<()> {
        let id = changeable(id)?;
        self.change(&[id], need, || {
            let mut object = self.array.lock(id, Depth::Confirmed)?;
            effect.check(&object.attr())?;
            let mut xattrs = object.xattrs()?.clone();
            let mut edited = object.attr();
            edit(&mut xattrs, &mut edited)?;
            let spill = object.spill_to_end()?;
            let transaction = self.array.begin(&mut [&mut object], Touch::Visible)?;
            object.take_quota_for_xattrs(&xattrs, spill.as_ref())?;
            transaction.set_xattrs(&mut object, spill, xattrs, Need::Data)?;
            let attr = object.attr_mut();
            attr.mode = edited.mode;
            attr.ctime = transaction.now();
            Ok(())
        })
    }
}
