//! What the commands do about bare devices: finding them by their array's id, drawing them, and sharing them.

use crate::control::client::{Client, unexpected};
use crate::control::protocol::{Reply, Request};
use crate::outcome::{Failure, Result, say};
use crate::{daemon, mount_table, paths, view};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use vafs::{Fs, Options, Status};

/// The id of an array, if that is all that was given and no file has that name.
pub fn array_id(given: &[PathBuf]) -> Option<u128> {
    let [only] = given else { return None };
    let digits =
        only.to_str().filter(|it| it.len() == 32 && it.bytes().all(|it| it.is_ascii_hexdigit()))?;
    u128::from_str_radix(digits, 16).ok().filter(|_| paths::is_symlink(only).is_err())
}

/// With whether all of them are there.
pub fn members_of(array: u128) -> Result<(Vec<PathBuf>, bool)> {
    let mut options = Options::default();
    options.deadline = paths::limit();
    Ok(vafs::find_members(array, &options)?)
}

pub fn check_any(array: u128, found: Vec<PathBuf>) -> Result<Vec<PathBuf>> {
    if found.is_empty() {
        return Err(Failure::new(format_args!(
            "no device that this user can read belongs to the array {array:032x}; one of directories alone is named by those"
        )));
    }
    Ok(found)
}

pub fn is_device(path: &Path) -> bool {
    paths::is_dir(path).is_ok_and(|is_dir| !is_dir)
        && path.metadata().is_ok_and(|it| it.file_type().is_block_device())
}

/// What `vafs mount` takes for an array that has this status.
pub fn mount_words(status: &Status) -> Vec<String> {
    let has_devices = status.members.iter().any(|it| !it.leaving && is_device(it.path.as_ref()));
    if has_devices { vec![status.array.clone()] } else { view::disks(status) }
}

pub fn inspect(path: &Path, json: bool) -> Result<()> {
    let disks = [mount_table::resolve(path)?];
    let map = match Client::using(&disks)? {
        Some(client) => {
            match client.call(Request::InspectDevice { path: disks[0].clone().into() })? {
                Reply::DeviceMap(map) => map,
                reply => return unexpected(reply),
            }
        }
        None => {
            daemon::open_patiently(&disks, || vafs::inspect_device(&disks[0], &Options::default()))?
        }
    };
    say(if json { serde_json::to_string_pretty(&map)? } else { view::device_map(path, &map) });
    Ok(())
}

pub fn set_shared(disks: &[PathBuf], is_shared: bool) -> Result<()> {
    daemon::open_patiently(disks, || Fs::set_shared(disks, is_shared, &Options::default()))?;
    say(if is_shared {
        "The array is shared: the host that mounts it takes a lease, and others are refused."
    } else {
        "The array is not shared. Nothing keeps a second host out, so let only one reach its devices."
    });
    Ok(())
}
