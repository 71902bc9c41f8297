//! Reads and sets what `stat` shows.

use super::acl::{self, Acl};
use super::{AttrChange, Fs};
use crate::error::{Error, Result, require};
use crate::members::space::Need;
use crate::namespace::{Depth, Locked, Touch};
use crate::types::{Attr, Id, Kind, MAX_FILE_BYTES};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

const CAPABILITY: &[u8] = b"security.capability";
const SECONDS_A_DAY: i64 = 86_400;

impl Fs {
    /// What `stat` says of an object.
    pub fn attr(&self, id: Id) -> Result<Attr> {
        Ok(self.array.lock(id, Depth::Record)?.attr())
    }

    /// Rises when attributes that were given out turn out to have come from an old copy.
    pub(crate) fn generation(&self, id: Id) -> u64 {
        self.array.generation(id)
    }

    /// Sets attributes, all or none.
    pub fn set_attr(&self, id: Id, change: &AttrChange) -> Result<Attr> {
        self.array.change(Need::Relief, || {
            // Emptying a file needs nothing of what it was, so it works however bad the damage.
            let mut object = self.array.lock(
                id,
                if change.size_bytes == Some(0) {
                    Depth::ConfirmedOrRecord
                } else {
                    Depth::Confirmed
                },
            )?;
            if let Some(size_bytes) = change.size_bytes {
                super::data::check_file(&object)?;
                require(size_bytes <= MAX_FILE_BYTES, Errno::FBIG)?;
            }
            let acl = if change.mode.is_some() {
                object.xattrs()?.get(acl::ACCESS).and_then(|it| Acl::parse(it))
            } else {
                None
            };
            let spill = if acl.is_some() { object.spill(Depth::Record)? } else { None };
            let xattrs = acl.zip(change.mode).map(|(mut acl, mode)| {
                let mut xattrs = object.xattrs()?.clone();
                acl.follow(mode);
                acl.store(&mut xattrs);
                Ok::<_, Error>(xattrs)
            });
            let xattrs = xattrs.transpose()?;
            let transaction = self.array.begin(&mut [&mut object], Touch::Visible)?;
            if object.inner.is_none() {
                object.start_afresh();
            }
            if let Some(size_bytes) = change.size_bytes {
                if size_bytes <= object.attr().size_bytes {
                    let (contents, subfiles) = object.contents()?;
                    contents.truncate(subfiles, size_bytes)?;
                }
                let attr = object.attr_mut();
                attr.size_bytes = size_bytes;
                attr.mtime = transaction.now;
            }
            if let Some(xattrs) = xattrs {
                object.set_xattrs(&transaction, spill, xattrs)?;
            }
            let attr = object.attr_mut();
            attr.mode = change.mode.map_or(attr.mode, |mode| mode & 0o7777);
            attr.uid = change.uid.unwrap_or(attr.uid);
            attr.gid = change.gid.unwrap_or(attr.gid);
            attr.atime = change.atime.unwrap_or(attr.atime);
            attr.mtime = change.mtime.unwrap_or(attr.mtime);
            attr.ctime = change.ctime.unwrap_or(transaction.now);
            Ok(object.attr())
        })
    }

    /// Updates the access time by the rule of `relatime`.
    pub(super) fn note_read(&self, object: &mut Locked<'_>) {
        let members = &self.array.members;
        let attr = object.attr();
        if !members.options.atime || members.read_only().is_some() {
            return;
        }
        let is_due = attr.atime <= attr.mtime.max(attr.ctime)
            || members.now().seconds.saturating_sub(attr.atime.seconds) >= SECONDS_A_DAY;
        // A reader never waits for a commit, so behind a backlog it leaves the time alone.
        if is_due
            && !self.array.is_batch_full()
            && let Ok(transaction) = self.array.begin(&mut [object], Touch::Record)
        {
            object.attr_mut().atime = transaction.now;
        }
    }

    /// Takes away what a write or a change of owner takes: file capabilities, and the mode bits
    /// that `lost` names. Returns whether the mode changed.
    pub(crate) fn drop_privileges(&self, id: Id, lost: impl Fn(&Attr) -> u16) -> Result<bool> {
        let mut object = self.array.lock(id, Depth::Record)?;
        let attr = object.attr();
        let has_capability = object.xattrs().is_ok_and(|it| it.contains_key(CAPABILITY));
        drop(object);
        let cleared = lost(&attr);
        if attr.kind != Kind::Directory && has_capability {
            self.remove_xattr(id, OsStr::from_bytes(CAPABILITY))?;
        }
        let changes_mode = attr.kind != Kind::Directory && attr.mode & cleared != 0;
        if changes_mode {
            self.set_attr(
                id,
                &AttrChange { mode: Some(attr.mode & !cleared), ..AttrChange::default() },
            )?;
        }
        Ok(changes_mode)
    }
}
