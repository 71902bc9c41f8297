//! Recognises block devices, and finds an array's devices by its id.

use super::paths;
use crate::outcome::{Failure, Result};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use vafs::Options;

/// Parses the disk arguments as an array's id. They are one if there is a single argument of 32 hex digits, and no file
/// has that name.
pub fn array_id(given: &[PathBuf]) -> Option<u128> {
    let [only] = given else { return None };
    let digits =
        only.to_str().filter(|it| it.len() == 32 && it.bytes().all(|it| it.is_ascii_hexdigit()))?;
    u128::from_str_radix(digits, 16).ok().filter(|_| paths::is_symlink(only).is_err())
}

/// Finds the devices of an array. Also returns whether all of its members were found.
pub fn members_of(array: u128) -> Result<(Vec<PathBuf>, bool)> {
    let mut options = Options::default();
    options.deadline = paths::limit();
    Ok(vafs::find_members(array, &options)?)
}

pub fn check_any(array: u128, found: Vec<PathBuf>) -> Result<Vec<PathBuf>> {
    if found.is_empty() {
        return Err(Failure::new(format_args!(
            "no device that this user can read belongs to the array {array:032x}; if its members are all directories, give their paths and not the id"
        )));
    }
    Ok(found)
}

pub fn is_device(path: &Path) -> bool {
    paths::is_dir(path).is_ok_and(|is_dir| !is_dir)
        && path.metadata().is_ok_and(|it| it.file_type().is_block_device())
}
