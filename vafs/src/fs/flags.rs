//! The inode flags that `chattr` sets, such as immutable and append-only. The kernel does not know the flags of a FUSE
//! inode, so they are enforced here.

use super::{AttrChange, Fs};
use crate::catalog::changeable;
use crate::commit::Touch;
use crate::error::{Result, require};
use crate::format::superblock::Features;
use crate::objects::Depth;
use crate::space::Need;
use crate::types::{Attr, Id, InodeFlags};
use rustix::io::Errno;

/// What an operation does to an object, which decides whether the object's flags allow the operation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Leaves everything that exists unchanged, as an append does. Only the immutable flag forbids this.
    Adds,
    /// Changes or removes something that exists. Both the immutable and the append-only flag forbid this.
    Alters,
}

impl Effect {
    pub fn adds_if(is_adding: bool) -> Self {
        if is_adding { Self::Adds } else { Self::Alters }
    }

    /// Classifies a change of attributes. It is `Adds` if it only sets times to the current time, as `touch` does, and
    /// otherwise `Alters`.
    pub fn of(change: &AttrChange) -> Self {
        let AttrChange { mode, uid, gid, size_bytes, atime, mtime, ctime } = *change;
        let is_present = [atime, mtime].iter().all(|time| time.is_none() || *time == ctime);
        Self::adds_if(is_present && (mode, uid, gid, size_bytes) == (None, None, None, None))
    }

    /// Fails with `EPERM` if the flags in `attr` forbid an operation with this effect.
    pub fn check(self, attr: &Attr) -> Result<()> {
        let bars = if self == Self::Adds { InodeFlags::IMMUTABLE } else { InodeFlags::PROTECTING };
        require(!attr.flags.intersects(bars), Errno::PERM)
    }
}

impl Fs {
    /// Replaces an object's flags. Once any object has been made immutable or append-only, a release of vafs that does
    /// not enforce these flags can only read the array.
    pub fn set_flags(&self, id: Id, flags: InodeFlags) -> Result<()> {
        require(InodeFlags::all().contains(flags), Errno::OPNOTSUPP)?;
        let id = changeable(id)?;
        if flags.intersects(InodeFlags::PROTECTING) {
            self.array.committer().require_feature(Features::PROTECTION)?;
        }
        self.change(&[id], Need::Relief, || {
            // Clearing the flags works however badly the object is damaged, so that it can always be removed.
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
