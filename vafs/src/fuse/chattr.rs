//! The ioctls behind `lsattr` and `chattr`.
//!
//! From Linux 5.13 on, the kernel checks the caller's permission and then issues these ioctls itself. An older kernel
//! passes them on unchecked, so on such a kernel they are refused.

use super::adapter::Adapter;
use super::convert::errno;
use super::workers::Class;
use crate::error::Result;
use crate::types::{Id, InodeFlags};
use fuser::{Errno, ReplyIoctl};
use linux_raw_sys::general::{FS_XFLAG_APPEND, FS_XFLAG_IMMUTABLE, FS_XFLAG_NODUMP, fsxattr};
use linux_raw_sys::ioctl::{
    FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_IOC_GETFLAGS, FS_IOC_SETFLAGS,
};
use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const XFLAGS: [(InodeFlags, u32); 3] = [
    (InodeFlags::IMMUTABLE, FS_XFLAG_IMMUTABLE),
    (InodeFlags::APPEND, FS_XFLAG_APPEND),
    (InodeFlags::NO_DUMP, FS_XFLAG_NODUMP),
];

fn to_xflags(flags: InodeFlags) -> u32 {
    XFLAGS.iter().filter(|it| flags.contains(it.0)).map(|it| it.1).sum()
}

/// Decodes the flags that a set-flags ioctl asks for. Returns `None` if it asks for anything other than immutable,
/// append-only and no-dump.
fn wanted(command: u32, argument: &[u8]) -> Option<InodeFlags> {
    let mut words = argument.as_chunks().0.iter().map(|word| u32::from_ne_bytes(*word));
    let word = words.next()?;
    if command == FS_IOC_SETFLAGS {
        return InodeFlags::from_bits(word);
    }
    let flags = XFLAGS.iter().filter(|it| word & it.1 != 0).map(|it| it.0).collect();
    // The other fields of `fsxattr` are a project id and extent size hints. They are unsupported and must be 0.
    (to_xflags(flags) == word && words.all(|word| word == 0)).then_some(flags)
}

impl Adapter {
    pub fn ioctl(self: &Arc<Self>, id: Id, command: u32, argument: &[u8], reply: ReplyIoctl) {
        match command {
            _ if !self.checks_chattr.load(Relaxed) => reply.error(Errno::ENOTTY),
            FS_IOC_GETFLAGS | FS_IOC_FSGETXATTR => self.serve(Class::Read, move |it| {
                answer(reply, it.fs.attr(id).map(|attr| encode(command, attr.flags)))
            }),
            FS_IOC_SETFLAGS | FS_IOC_FSSETXATTR => match wanted(command, argument) {
                Some(flags) => self.set_inode_flags(id, flags, reply),
                None => reply.error(Errno::EOPNOTSUPP),
            },
            _ => reply.error(Errno::ENOTTY),
        }
    }

    fn set_inode_flags(self: &Arc<Self>, id: Id, flags: InodeFlags, reply: ReplyIoctl) {
        self.hand_on(Class::Invalidate, move |it| {
            // Write back what mappings have changed so far, because it would be refused once the flag is set.
            if flags.intersects(InodeFlags::PROTECTING) && it.page_cache.may_be_dirty(id) {
                it.page_cache.flush_file(id);
            }
            it.change(
                Class::Change,
                [(id, OsString::new())],
                move |it, _| {
                    it.fs.set_flags(id, flags).map(|()| it.page_cache.forget_attributes(id))
                },
                |_, result| answer(reply, result.map(|()| Vec::new())),
            );
        });
    }
}

fn encode(command: u32, flags: InodeFlags) -> Vec<u8> {
    if command == FS_IOC_GETFLAGS {
        return flags.bits().to_ne_bytes().into();
    }
    let mut bytes = to_xflags(flags).to_ne_bytes().to_vec();
    bytes.resize(size_of::<fsxattr>(), 0);
    bytes
}

fn answer(reply: ReplyIoctl, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) => reply.ioctl(0, &bytes),
        Err(error) => reply.error(errno(error)),
    }
}
