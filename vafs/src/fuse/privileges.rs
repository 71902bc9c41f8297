//! Clears a file's setuid and setgid bits and its capabilities, in the cases where the kernel leaves that to the
//! daemon.

use super::adapter::Adapter;
use super::caller::Caller;
use crate::error::Result;
use crate::fs::{AttrChange, Effect};
use crate::types::{Attr, Id, Kind, SETGID};

impl Adapter {
    /// Clears setgid unless the caller is in the file's group or is privileged. Linux requires this when an ACL is set.
    pub fn check_setgid(&self, caller: Caller, id: Id) -> Result<()> {
        let attr = self.fs.attr(id)?;
        // Setgid on a directory gives no privilege, so it stays if the caller's groups cannot be determined.
        let is_harmless = attr.kind == Kind::Directory;
        if attr.mode & SETGID != 0 && !caller.speaks_for(attr.gid).unwrap_or(is_harmless) {
            self.fs.set_attr(
                id,
                &AttrChange { mode: Some(attr.mode & !SETGID), ..AttrChange::default() },
            )?;
        }
        Ok(())
    }

    /// Drops the privileges that a file loses by a write. `kills_suid` is the kernel's decision on whether to clear
    /// setuid and setgid. If it is `None`, the caller's capabilities decide. The kernel does not expect a write to
    /// change the mode, so its cached attributes are invalidated if the mode changes.
    pub fn drop_privileges(&self, caller: Caller, id: Id, kills_suid: Option<bool>) -> Result<()> {
        let lost = |attr: &Attr| match kills_suid.unwrap_or_else(|| !caller.keeps_privileges()) {
            true => caller.lost_bits(attr),
            false => 0,
        };
        if self.fs.drop_privileges(id, Effect::Adds, lost)? {
            self.page_cache.forget_attributes(id);
        }
        Ok(())
    }

    /// Call this before a change of attributes, to drop the privileges that the file loses by that change. `kills_suid`
    /// is the kernel's decision on whether to clear setuid and setgid.
    pub fn drop_privileges_for(
        &self,
        caller: Caller,
        id: Id,
        change: &AttrChange,
        kills_suid: bool,
    ) -> Result<()> {
        let AttrChange { mode, uid, gid, size_bytes, atime, mtime, .. } = *change;
        let changes_owner_or_size = uid.is_some() || gid.is_some() || size_bytes.is_some();
        // A request that sets nothing is either `chown(-1, -1)`, or comes before a write that drops setuid. The kernel
        // lets anybody send it, so it clears the bits only for the file's owner. In the case of a write nothing is
        // missed, because the write request asks for the bits to be cleared again.
        let is_blank = !changes_owner_or_size && (mode, atime, mtime) == (None, None, None);
        let lost = |attr: &Attr| match kills_suid || is_blank && caller.owns(attr) {
            true => caller.lost_bits(attr),
            false => 0,
        };
        if (kills_suid || is_blank || changes_owner_or_size) && !self.copy_ups.has(id) {
            self.fs.drop_privileges(id, Effect::of(change), lost)?;
        }
        Ok(())
    }
}
