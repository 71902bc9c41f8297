//! The arguments and results of filesystem operations.

use crate::types::{Id, Kind, Time};
use std::ffi::OsString;

/// Describes an object that is to be created.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct New {
    /// The file type.
    pub kind: Kind,
    /// The permission bits asked for.
    pub mode: u16,
    /// The permission bits to clear from `mode`. Ignored if the parent directory has a default ACL.
    pub umask: u16,
    /// The owner.
    pub uid: u32,
    /// The group. If the parent directory is setgid, the object gets that directory's group instead.
    pub gid: u32,
    /// The device number, for a device node.
    pub device: u32,
    /// The target, for a symlink.
    pub target: OsString,
}

impl New {
    /// Describes an object that belongs to root, with a umask of 0.
    #[allow(clippy::self_named_constructors)] // `New::new` is what a caller looks for.
    pub fn new(kind: Kind, mode: u16) -> Self {
        Self { kind, mode, umask: 0, uid: 0, gid: 0, device: 0, target: OsString::new() }
    }
}

/// The attributes to set. A field that is `None` leaves its attribute unchanged.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AttrChange {
    /// The permission, setuid, setgid and sticky bits.
    pub mode: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The length of a regular file.
    pub size_bytes: Option<u64>,
    /// The access time.
    pub atime: Option<Time>,
    /// The modification time.
    pub mtime: Option<Time>,
    /// The change time. Unlike the other fields, `None` sets it to the current time.
    pub ctime: Option<Time>,
}

/// What a rename does if the new name already exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    /// Replaces the object that has the new name.
    Replace,
    /// Fails with `EEXIST`.
    NoReplace,
    /// Swaps the two objects. Both names must exist.
    Exchange,
}

bitflags::bitflags! {
    /// The modes of `fallocate`, with Linux's values. With no flag set, the range is preallocated and the file is
    /// extended to include it.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Allocate: u32 {
        /// Leave the file's length unchanged.
        const KEEP_SIZE = 0x01;
        /// Zero the range and free its space. Needs `KEEP_SIZE`.
        const PUNCH_HOLE = 0x02;
        /// Zero the range and preallocate it.
        const ZERO_RANGE = 0x10;
    }
}

bitflags::bitflags! {
    /// The flags of `setxattr`, with Linux's values.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct SetXattr: u32 {
        /// Fail if the attribute exists.
        const CREATE = 1;
        /// Fail unless the attribute exists.
        const REPLACE = 2;
    }
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name.
    pub name: OsString,
    /// The object that the name refers to.
    pub id: Id,
    /// The object's file type.
    pub kind: Kind,
    /// Pass this to `read_dir` to list the entries after this entry. It stays valid while the directory exists.
    pub offset: u64,
}
