//! Reads and sets what `stat` shows.

use super::acl::Acl;
use super::{AttrChange, Effect, Fs};
use crate::catalog::{Inode, changeable, volume_of_dir};
use crate::commit::Touch;
use crate::error::{Error, Result, require};
use crate::format::annex::Role;
use crate::format::storage_class::StorageClass;
use crate::format::superblock::Features;
use crate::objects::Depth;
use crate::space::Need;
use crate::types::{ACCESS_ACL, Attr, CAPABILITY, Id, Kind, MAX_FILE_BYTES, Time};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

impl Fs {
    /// Returns an object's attributes, as `stat` shows them.
    pub fn attr(&self, id: Id) -> Result<Attr> {
        if let Some(volume) = volume_of_dir(id) {
            return self.snapshots_attr(volume);
        }
        let (mut object, at) = self.view(id, Depth::Record)?;
        Ok(Attr { id, ..object.attr_at(at)? })
    }

    /// A counter that rises each time attributes that were returned for this object turn out to have come from a
    /// member's outdated copy.
    pub(crate) fn corrections(&self, id: Id) -> u64 {
        changeable(id).map_or(0, |id| self.array.objects().corrections(id))
    }

    /// Returns when an object was created. That is unknown if a release of vafs without birth times created the object
    /// or was the last to change it.
    pub fn birth_time(&self, id: Id) -> Result<Option<Time>> {
        if volume_of_dir(id).is_some() {
            return Ok(None);
        }
        Ok(self.view(id, Depth::Header)?.0.birth_time())
    }

    /// Sets attributes atomically: either all of them change or none does.
    pub fn set_attr(&self, id: Id, change: &AttrChange) -> Result<Attr> {
        if let Some(volume) = volume_of_dir(id) {
            return self.set_snapshots_attr(volume, change);
        }
        let id = changeable(id)?;
        // A truncation frees space and is never refused. Other attributes may make the header longer, which takes
        // space.
        let need = if change.size_bytes.is_some() { Need::Relief } else { Need::Removal };
        self.change(&[id], need, || {
            // Truncating to 0 needs nothing from the old header, so it works however badly the file is damaged.
            let mut object = self.array.lock(
                id,
                if change.size_bytes == Some(0) {
                    Depth::ConfirmedOrRecord
                } else {
                    Depth::Confirmed
                },
            )?;
            Effect::of(change).check(&object.attr())?;
            if let Some(size_bytes) = change.size_bytes {
                super::data::check_file(&object)?;
                require(size_bytes <= MAX_FILE_BYTES, Errno::FBIG)?;
            }
            let acl = if change.mode.is_some() {
                object.xattrs()?.get(ACCESS_ACL).and_then(|it| Acl::parse(it))
            } else {
                None
            };
            let spill = if acl.is_some() { object.spill_to_end()? } else { None };
            let xattrs = acl.zip(change.mode).map(|(mut acl, mode)| {
                let mut xattrs = object.xattrs()?.clone();
                acl.follow(mode);
                acl.store(&mut xattrs);
                Ok::<_, Error>(xattrs)
            });
            let xattrs = xattrs.transpose()?;
            // If neither the object's header nor its directory tells which volume it is in, the object cannot be
            // changed, only deleted. In an array without volumes there is only one possibility.
            let sole =
                (!self.array.members().has_feature(Features::VOLUMES)).then(StorageClass::default);
            let class = object.class().or(sole).ok_or(Error::Lost(id.into()))?;
            let transaction = self.array.begin(&mut [&mut object], Touch::Visible)?;
            if !object.has_header() {
                transaction.start_afresh(&mut object, Role::Ordinary, class);
            }
            if let Some(size_bytes) = change.size_bytes {
                if size_bytes <= object.attr().size_bytes {
                    let (contents, subfiles) = object.contents()?;
                    contents.truncate(subfiles, size_bytes, Need::Removal)?;
                }
                let attr = object.attr_mut();
                attr.size_bytes = size_bytes;
                attr.mtime = transaction.now();
            }
            if let Some(xattrs) = xattrs {
                transaction.set_xattrs(&mut object, spill, xattrs, Need::Data)?;
            }
            let attr = object.attr_mut();
            attr.mode = change.mode.map_or(attr.mode, |mode| mode & 0o7777);
            attr.uid = change.uid.unwrap_or(attr.uid);
            attr.gid = change.gid.unwrap_or(attr.gid);
            attr.atime = change.atime.unwrap_or(attr.atime);
            attr.mtime = change.mtime.unwrap_or(attr.mtime);
            attr.ctime = change.ctime.unwrap_or(transaction.now());
            Ok(object.attr())
        })
    }

    /// Removes the privileges that a file loses through a write or a change of owner: its capabilities, and the setuid
    /// and setgid bits that `lost` returns. Fails if the file's flags forbid `effect`, which describes that write or
    /// change. Returns whether the mode changed.
    pub(crate) fn drop_privileges(
        &self,
        id: Id,
        effect: Effect,
        lost: impl Fn(&Attr) -> u16,
    ) -> Result<bool> {
        let Inode::Present(own) = Inode::of(id) else { return Ok(false) };
        let mut object = self.array.lock(own, Depth::Record)?;
        let attr = object.attr();
        effect.check(&attr)?;
        let has_capability = object.xattrs().is_ok_and(|it| it.contains_key(CAPABILITY));
        drop(object);
        let cleared = if attr.mode & 0o6000 == 0 { 0 } else { lost(&attr) };
        let changes_mode = attr.kind != Kind::Directory && attr.mode & cleared != 0;
        if changes_mode {
            let change = AttrChange { mode: Some(attr.mode & !cleared), ..AttrChange::default() };
            self.set_attr(id, &change)?;
        }
        if attr.kind != Kind::Directory && has_capability {
            self.remove_xattr(id, OsStr::from_bytes(CAPABILITY))?;
        }
        Ok(changes_mode)
    }
}
