//! Finds the array that a command means by its disks or by paths in it.

use crate::args::{At, Target};
use crate::control::client::Client;
use crate::control::protocol::Overview;
use crate::outcome::{Failure, Result};
use crate::{daemon, mount_table, typed};
use std::ffi::OsString;
use std::path::PathBuf;
use vafs::{Error, Fs, Options};

/// An array that a command acts on.
pub enum Located {
    Mounted(Client),
    Disks(Vec<PathBuf>),
}

pub fn locate(target: &Target) -> Result<Located> {
    let disks = typed::disks(&target.disks)?;
    let Some(first) = disks.first() else {
        return Client::at(target.at.at.as_deref()).map(Located::Mounted);
    };
    let first = mount_table::resolve(first)?;
    if let Some(mounted) = mount_table::holding(&first)?.filter(|mounted| mounted.at == first) {
        return Ok(Located::Mounted(Client::Mounted(mounted)));
    }
    let user = match Fs::examine(&disks, &Options::default()) {
        Err(Error::InUse(_)) => Client::using(&disks)?,
        _ => None,
    };
    Ok(user.map_or(Located::Disks(disks), Located::Mounted))
}

pub fn overview(target: &Target) -> Result<Overview> {
    match locate(target)? {
        Located::Mounted(client) => client.overview(),
        Located::Disks(disks) => {
            let status =
                daemon::open_patiently(&disks, || Fs::examine(&disks, &Options::default()))?;
            Ok(Overview { status, mounted_at: None, pid: None, log: None })
        }
    }
}

/// The array that some paths lie in, and those paths from its root. A path that is in no array is
/// taken to be from the root already, as `status` names damaged files.
pub fn within(at: &At, paths: &[PathBuf]) -> Result<(Client, Vec<OsString>)> {
    let resolve = |path: &PathBuf| match (
        path.parent().filter(|it| !it.as_os_str().is_empty()),
        path.file_name(),
    ) {
        // A symlink is meant itself.
        (parent, Some(name)) if path.is_symlink() => {
            Ok(mount_table::resolve(parent.unwrap_or(".".as_ref()))?.join(name))
        }
        _ => mount_table::resolve(path),
    };
    let resolved = paths.iter().map(resolve).collect::<Result<Vec<_>>>()?;
    let implied = resolved
        .first()
        .filter(|_| at.at.is_none())
        .map(|path| mount_table::holding(path))
        .transpose()?
        .flatten();
    let mounted = implied.map_or_else(|| mount_table::choose(at.at.as_deref()), Ok)?;
    let from_root = |(path, given): (&PathBuf, &PathBuf)| {
        let inside = path.strip_prefix(&mounted.at).unwrap_or(given);
        let in_array = mounted.at.join(inside.strip_prefix("/").unwrap_or(inside));
        let is_absent = |error: std::io::Error| error.kind() == std::io::ErrorKind::NotFound;
        if in_array.symlink_metadata().is_err_and(is_absent) {
            let at = &mounted.at;
            return Err(Failure::new(format_args!("the array at {at:?} has no file {given:?}")));
        }
        Ok(inside.into())
    };
    let inside = resolved.iter().zip(paths).map(from_root).collect::<Result<_>>()?;
    Ok((Client::Mounted(mounted), inside))
}
