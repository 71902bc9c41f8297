//! The commands for bare devices: `vafs inspect DEVICE` and `vafs shared`.

use crate::client::{Client, unexpected};
use crate::control::protocol::{Reply, Request};
use crate::host::devices::is_device;
use crate::host::mount_table;
use crate::outcome::{Result, say};
use crate::{daemon, view};
use std::path::{Path, PathBuf};
use vafs::{Fs, Options, Status};

/// The disk arguments that mount this array: its id if any member is a device, and otherwise the members' paths.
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
