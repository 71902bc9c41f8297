//! Where arrays are mounted, and taking a mount down.

use super::mount_info::{Entry, MountInfo};
use super::paths;
use crate::outcome::{Failure, Result};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The timeout for resolving the path of `--at`, and for an ordinary unmount.
const MAX_LOOKUP: Duration = Duration::from_secs(10);
const MAX_DETACHING: Duration = Duration::from_secs(3);

/// One mount of an array.
#[derive(Clone, PartialEq, Eq)]
pub struct Mounted {
    pub at: PathBuf,
    /// The directory of the array that this mount shows: `/`, unless it is a bind mount of a subdirectory.
    pub root: PathBuf,
    /// `major:minor`, the same for every bind mount of the array.
    pub device: String,
    /// Who runs its daemon.
    pub uid: u32,
}

impl Mounted {
    /// Its major and minor device number.
    pub fn device_numbers(&self) -> [u32; 2] {
        let mut numbers = self.device.split(':').flat_map(str::parse);
        [(); 2].map(|()| numbers.next().unwrap_or(0))
    }

    pub fn of(entry: &Entry) -> Option<Self> {
        Some(Self {
            uid: entry.vafs_uid?,
            at: entry.at.clone(),
            root: entry.root.clone(),
            device: entry.device.clone(),
        })
    }
}

/// Every mount of one array, oldest first.
pub fn of_device(device: &str) -> Result<Vec<Mounted>> {
    let info = MountInfo::read()?;
    Ok(info.0.iter().filter(|entry| entry.device == device).filter_map(Mounted::of).collect())
}

/// A path made absolute and free of symlinks, as far as it exists.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    resolve_within(path, paths::limit())
}

fn resolve_within(path: &Path, limit: Duration) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).map_err(Failure::at(path))?;
    // The mount point of an array is known without asking its daemon, which may hang.
    if let Some(mounted) = mounted_at(&absolute)? {
        return Ok(mounted.at);
    }
    paths::canonical(path, limit).map_err(Failure::at(path))
}

/// Fails if the mount point lies inside the disk, or the disk inside the mount point. Both paths must be resolved.
pub fn check_apart(at: &Path, disk: &Path) -> Result<()> {
    let relation = if at.starts_with(disk) || lies_in_by_bind_mount(at, disk)? {
        "lies inside"
    } else if disk.starts_with(at) {
        "would hide"
    } else {
        return Ok(());
    };
    Err(Failure::new(format_args!(
        "the mount point {at:?} {relation} the disk {disk:?}; keep the two apart"
    )))
}

fn lies_in_by_bind_mount(path: &Path, dir: &Path) -> Result<bool> {
    let info = MountInfo::read()?;
    let (Some(of_path), Some(of_dir)) = (info.holding(path), info.holding(dir)) else {
        return Ok(false);
    };
    Ok(of_path.device == of_dir.device && of_path.inside(path).starts_with(of_dir.inside(dir)))
}

/// The array that a resolved path lies in.
pub fn holding(path: &Path) -> Result<Option<Mounted>> {
    Ok(MountInfo::read()?.holding(path).and_then(Mounted::of))
}

/// The array that is mounted exactly at a resolved path.
pub fn mounted_at(path: &Path) -> Result<Option<Mounted>> {
    Ok(holding(path)?.filter(|mounted| mounted.at == path))
}

/// Lists one mount for each mounted array. Among bind mounts it prefers a visible one, and then the one closest to the
/// array's root.
pub fn distinct() -> Result<Vec<Mounted>> {
    let info = MountInfo::read()?;
    let mut arrays: Vec<_> = info.0.iter().filter(|entry| entry.vafs_uid.is_some()).collect();
    arrays.sort_by_cached_key(|it| (&it.device, !info.is_visible(it), it.root.iter().count()));
    arrays.dedup_by(|a, b| a.device == b.device);
    Ok(arrays.into_iter().filter_map(Mounted::of).collect())
}

/// The array that holds the path `at`. Without `at`, the only mounted array; it is an error if there are none or
/// several.
pub fn choose(at: Option<&Path>) -> Result<Mounted> {
    let mounts = distinct()?;
    let list = || mounts.iter().map(|it| format!("{:?}", it.at)).collect::<Vec<_>>().join(", ");
    match (at, &mounts[..]) {
        (None, [only]) => Ok(only.clone()),
        (None, []) => Err(Failure::new("no array is mounted; mount one with `vafs mount DISK...`")),
        (None, _) => Err(Failure::new(format_args!(
            "several arrays are mounted ({}); choose one with --at",
            list()
        ))),
        (Some(at), _) => {
            holding(&resolve_within(at, MAX_LOOKUP)?)?.ok_or_else(|| match mounts.len() {
                0 => Failure::new(format_args!("no array is mounted at {at:?}")),
                _ => Failure::new(format_args!(
                    "no array is mounted at {at:?}; there is one at {}",
                    list()
                )),
            })
        }
    }
}

/// Unmounts one mount. With `lazily`, detaches it at once even if it is in use, like `umount -l`.
pub fn unmount(mounted: &Mounted, lazily: bool) -> Result<()> {
    let at = &mounted.at;
    let is_there = || Ok::<_, Failure>(mounted_at(at)?.as_ref() == Some(mounted));
    if !is_there()? {
        return Err(Failure::new(format_args!(
            "{at:?} no longer leads to the array; unmount what was mounted over it first"
        )));
    }
    let limit = if lazily { MAX_DETACHING } else { MAX_LOOKUP };
    match paths::unmount(at, lazily, limit) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => Err(Failure::new(format_args!(
            "{at:?} is in use; close its files and leave its directories (`fuser -vm` shows who)"
        ))),
        // The call timed out, but the mount is gone: the kernel detaches a mount before it waits for the daemon.
        Err(error) if paths::is_silence(&error) && !is_there()? => Ok(()),
        result => result.map_err(Failure::at(at)),
    }
}

/// Aborts a mount's FUSE connection, so that the kernel fails all its requests. Returns whether that worked.
pub fn abort(mounted: &Mounted) -> bool {
    // A connection is named by its device number in the kernel's internal encoding.
    let [major, minor] = mounted.device_numbers().map(u64::from);
    let connection = major << 20 | minor;
    if std::fs::write(format!("/sys/fs/fuse/connections/{connection}/abort"), "1").is_ok() {
        return true;
    }
    // If `/sys/fs/fuse/connections` is not mounted, fall back to a forced unmount, which needs root.
    mounted_at(&mounted.at).is_ok_and(|there| there.as_ref() == Some(mounted))
        && paths::abort(&mounted.at, MAX_DETACHING).is_ok()
}
