//! The arguments and results of filesystem operations.

use crate::types::{Id, Kind, Time};
use std::ffi::OsString;

/// An object to make.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct New {
    /// What it is.
    pub kind: Kind,
    /// The permission bits asked for.
    pub mode: u16,
    /// The bits to clear, unless the directory has a default ACL.
    pub umask: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group, unless the directory is setgid.
    pub gid: u32,
    /// The device, for a device node.
    pub device: u32,
    /// The target, for a symlink.
    pub target: OsString,
}

impl New {
    /// An object that belongs to root.
    #[allow(clippy::self_named_constructors)] // `New::new` is what a caller looks for.
    pub fn new(kind: Kind, mode: u16) -> Self {
        Self { kind, mode, umask: 0, uid: 0, gid: 0, device: 0, target: OsString::new() }
    }
}

/// Attributes to set. `None` leaves one alone.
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
    /// The change time, which otherwise becomes the present.
    pub ctime: Option<Time>,
}

/// What a rename does about an object under the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    /// Replaces it.
    Replace,
    /// Fails with `EEXIST`.
    NoReplace,
    /// Swaps the two.
    Exchange,
}

bitflags::bitflags! {
    /// The modes of `fallocate`, with Linux's values. None of them means: reserve, and extend.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Allocate: u32 {
        /// Leave the length as it is.
        const KEEP_SIZE = 0x01;
        /// Zero the range and free its space. Needs `KEEP_SIZE`.
        const PUNCH_HOLE = 0x02;
        /// Zero the range and reserve it.
        const ZERO_RANGE = 0x10;
    }
}

bitflags::bitflags! {
    /// The flags of `setxattr`, with Linux's values.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct SetXattr: u32 {
        /// Fail if the attribute exists.
        const CREATE = 1;
        /// Fail unless it exists.
        const REPLACE = 2;
    }
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name.
    pub name: OsString,
    /// The object that has it.
    pub id: Id,
    /// What that is.
    pub kind: Kind,
    /// Lists the entries after this one. It holds for as long as the directory exists.
    pub offset: u64,
}
