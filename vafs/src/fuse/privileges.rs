//! Takes setuid and setgid bits away where the kernel leaves that to the daemon.

use super::adapter::Adapter;
use super::caller::Caller;
use crate::error::Result;
use crate::fs::{AttrChange, Effect};
use crate::types::{Attr, Id, Kind, SETGID};

impl Adapter {
    /// Clears setgid unless the caller is of the file's group, as setting an ACL does.
    pub fn check_setgid(&self, caller: Caller, id: Id) -> Result<()> {
        let attr = self.fs.attr(id)?;
        // On a directory the bit gives no privilege, so in doubt it stays.
        let is_harmless = attr.kind == Kind::Directory;
        if attr.mode & SETGID != 0 && !caller.speaks_for(attr.gid).unwrap_or(is_harmless) {
            self.fs.set_attr(
                id,
                &AttrChange { mode: Some(attr.mode & !SETGID), ..AttrChange::default() },
            )?;
        }
        Ok(())
    }

    /// The kernel does not expect a write to change the mode, so it is told. `kills_suid` is its
    /// verdict, where it gives one.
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

    /// What goes before a change of attributes. `kills_suid` is the kernel's own verdict.
    pub fn drop_privileges_for(
        &self,
        caller: Caller,
        id: Id,
        change: &AttrChange,
        kills_suid: bool,
    ) -> Result<()> {
        let AttrChange { mode, uid, gid, size_bytes, atime, mtime, .. } = *change;
        let changes_owner_or_size = uid.is_some() || gid.is_some() || size_bytes.is_some();
        // A request that sets nothing is a `chown` to -1, or precedes a write that drops setuid.
        // The kernel lets anybody send it, and the write itself will say so again.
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
