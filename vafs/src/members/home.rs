//! The names of the files and directories that vafs keeps on a member. docs/design/format.md describes each.

use crate::types::ObjectId;
use std::ffi::{OsStr, OsString};

pub const HOME: &str = ".vafs";
pub const LOST_AND_FOUND: &str = "lost+found";

pub const SUPERBLOCKS: [&str; 2] = ["superblock.0", "superblock.1"];
pub const LOG: &str = "log";
/// An empty file that has a record (an xattr) and a second hard link, `MARK_LINK`. It reveals a member that was copied
/// by a tool that drops xattrs or hard links.
pub const MARK: &str = "mark";
pub const MARK_LINK: &str = "mark.link";
pub const RESERVE: &str = "reserve";
/// The files that make a directory a member, in the order of removal. The log is last because it carries the lock.
pub const HOME_FILES: [&str; 6] = [SUPERBLOCKS[0], SUPERBLOCKS[1], RESERVE, MARK_LINK, MARK, LOG];

pub const OBJECTS: &str = "objects";
/// Holds directories of the plain tree, named by their ids, in the middle of a rename or before their removal.
pub const STAGING: &str = "staging";
/// Holds the entries of the array's root whose names a member needs for itself, such as `.vafs`.
pub const SHADOWED: &str = "root";
pub const STRAYS: &str = "strays";
/// Holds the files that replace subfiles which a bad sector has made unreachable.
pub const SUBSTITUTES: &str = "substitutes";
/// The subfiles of this many consecutive ids share a directory, their shelf.
pub const SHELF_IDS: u64 = 4096;

pub fn subfile_name(id: ObjectId) -> OsString {
    id.0.to_string().into()
}

/// Parses `name` as a decimal number in its canonical form only: `7` is accepted, but `007` and `+7` are not.
pub fn number_in(name: &OsStr) -> Option<u64> {
    name.to_str()?.parse().ok().filter(|number: &u64| *name == *number.to_string())
}
