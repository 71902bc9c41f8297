//! The names that vafs uses on a member. docs/design/format.md says what lies under each.

use crate::types::ObjectId;
use std::ffi::{OsStr, OsString};

pub const HOME: &str = ".vafs";
pub const LOST_AND_FOUND: &str = "lost+found";

pub const SUPERBLOCKS: [&str; 2] = ["superblock.0", "superblock.1"];
pub const LOG: &str = "log";
/// An empty file with a record and two names. A copy that drops either shows here.
pub const MARK: &str = "mark";
pub const MARK_LINK: &str = "mark.link";
pub const RESERVE: &str = "reserve";
/// The files that make a directory a member. The log is the lock, so it is the last to go.
pub const HOME_FILES: [&str; 6] = [SUPERBLOCKS[0], SUPERBLOCKS[1], RESERVE, MARK_LINK, MARK, LOG];

pub const OBJECTS: &str = "objects";
/// Directories wait here, under their ids, between two names or before they are removed.
pub const STAGING: &str = "staging";
/// The root's entries that have one of the names that a member needs for itself.
pub const SHADOWED: &str = "root";
pub const STRAYS: &str = "strays";
/// What stands in for subfiles that a bad sector hides.
pub const SUBSTITUTES: &str = "substitutes";
/// The subfiles of this many consecutive ids share a directory, their shelf.
pub const SHELF_IDS: u64 = 4096;

pub fn subfile_name(id: ObjectId) -> OsString {
    id.0.to_string().into()
}

/// The number that `name` is the plain decimal form of.
pub fn number_in(name: &OsStr) -> Option<u64> {
    name.to_str()?.parse().ok().filter(|number: &u64| *name == *number.to_string())
}
