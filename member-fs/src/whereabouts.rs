//! Finds out which filesystem and which drive a directory of the host lies on.
//!
//! `st_dev` is not enough for this, because each btrfs subvolume and each ZFS dataset has its own.

use rustix::fs::{self, AtFlags, StatxAttributes, StatxFlags};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Result;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

pub(crate) struct Whereabouts {
    /// Equal for directories that share their space.
    pub filesystem: u64,
    /// Equal for directories on the same physical drive, which fail together.
    pub drive: u64,
    pub is_mount_point: bool,
}

/// The fields of a line of `/proc/self/mountinfo` that matter here.
#[derive(Debug, PartialEq)]
struct Mount<'a> {
    number: &'a str,
    kind: &'a str,
    source: &'a str,
}

pub(crate) fn of(dir: &OwnedFd) -> Result<Whereabouts> {
    let stat = fs::fstat(dir)?;
    let statx = fs::statx(dir, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID).ok();
    let Some(statx) = statx.filter(|it| it.stx_mask & StatxFlags::MNT_ID.bits() != 0) else {
        let parent = fs::statat(dir, "..", AtFlags::empty())?;
        let is_mount_point = stat.st_dev != parent.st_dev;
        return Ok(Whereabouts { filesystem: stat.st_dev, drive: stat.st_dev, is_mount_point });
    };
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    let mount = find(&table, statx.stx_mnt_id);
    let filesystem = match &mount {
        Some(Mount { kind: "zfs", source, .. }) => digest(source.split('/').next()),
        Some(Mount { kind: "btrfs", number, .. }) => digest(number),
        _ => stat.st_dev,
    };
    let drive = mount.and_then(|mount| drive_of(&mount)).map_or(filesystem, digest);
    let is_mount_point = statx.stx_attributes.contains(StatxAttributes::MOUNT_ROOT);
    Ok(Whereabouts { filesystem, drive, is_mount_point })
}

pub(crate) fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn find(table: &str, mount_id: u64) -> Option<Mount<'_>> {
    let line = table.lines().find(|line| line.starts_with(&format!("{mount_id} ")))?;
    let (front, back) = line.split_once(" - ")?;
    let mut back = back.split(' ');
    Some(Mount { number: front.split(' ').nth(2)?, kind: back.next()?, source: back.next()? })
}

fn drive_of(mount: &Mount<'_>) -> Option<PathBuf> {
    let (major, minor) = mount.number.split_once(':')?;
    drive_under(match mount.kind {
        "btrfs" => fs::stat(mount.source).ok()?.st_rdev,
        _ => fs::makedev(major.parse().ok()?, minor.parse().ok()?),
    })
}

pub(crate) fn in_sysfs(device: u64) -> Option<PathBuf> {
    Path::new("/sys/dev/block")
        .join(format!("{}:{}", fs::major(device), fs::minor(device)))
        .canonicalize()
        .ok()
}

/// The sysfs directory of the whole drive under `device`. Descends through partitions, and through stacked devices such
/// as LVM volumes as long as each lies on a single device.
pub(crate) fn drive_under(device: u64) -> Option<PathBuf> {
    let mut device = in_sysfs(device)?;
    loop {
        if device.join("partition").exists() {
            device.pop();
        }
        let below = device.join("slaves").read_dir().into_iter().flatten().flatten();
        match &below.collect::<Vec<_>>()[..] {
            [only] => device = only.path().canonicalize().ok()?,
            _ => return Some(device),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_found_by_its_whole_id() {
        let table = "360 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
                     36 1 0:41 / /tank/a rw shared:1 - zfs tank/a rw\n";
        assert_eq!(find(table, 36), Some(Mount { number: "0:41", kind: "zfs", source: "tank/a" }));
        assert_eq!(find(table, 3), None);
    }
}
