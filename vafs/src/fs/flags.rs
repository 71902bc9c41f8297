//! The flags of `chattr`. The kernel does not know those of a FUSE inode, so they are enforced here.

use super::{AttrChange, Fs};
use crate::catalog::changeable;
use crate::commit::Touch;
use crate::error::{Result, require};
use crate::format::superblock::Features;
use crate::objects::Depth;
use crate::space::Need;
use crate::types::{Attr, Id, InodeFlags};
use rustix::io::Errno;

/// What an operation does to an object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Leaves all that is there as it is.
    Adds,
    Alters,
}

impl Effect {
    pub fn adds_if(is_adding: bool) -> Self {
        if is_adding { Self::Adds } else { Self::Alters }
    }

    /// Only moving the times to the present alters nothing.
    pub fn of(change: &AttrChange) -> Self {
        let AttrChange { mode, uid, gid, size_bytes, atime, mtime, ctime } = *change;
        let is_present = [atime, mtime].iter().all(|time| time.is_none() || *time == ctime);
        Self::adds_if(is_present && (mode, uid, gid, size_bytes) == (None, None, None, None))
    }

    /// Fails if the object's flags forbid it.
    pub fn check(self, attr: &Attr) -> Result<()> {
        let bars = if self == Self::Adds { InodeFlags::IMMUTABLE } else { InodeFlags::PROTECTING };
        require(!attr.flags.intersects(bars), Errno::PERM)
    }
}

impl Fs {
    /// Replaces an object's flags. From the first immutable or append-only one on, a vafs that does not
    /// enforce them can only read the array.
    pub fn set_flags(&self, id: Id, flags: InodeFlags) -> Result<()> {
        require(InodeFlags::all().contains(flags), Errno::OPNOTSUPP)?;
        let id = changeable(id)?;
        if flags.intersects(InodeFlags::PROTECTING) {
            self.array.committer().require_feature(Features::PROTECTION)?;
        }
        self.change(&[id], Need::Relief, || {
            // However bad the damage, the flags can be cleared, so that the object can be removed.
            let depth = if flags.is_empty() { Depth::ConfirmedOrRecord } else { Depth::Confirmed };
            let mut object = self.array.lock(id, depth)?;
            let transaction = self.array.begin(&mut [&mut object], Touch::Visible)?;
            let attr = object.attr_mut();
            attr.flags = flags;
            attr.ctime = transaction.now();
            Ok(())
        })
    }
}
