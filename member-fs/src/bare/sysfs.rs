//! What sysfs says about the host's block devices. Nothing here opens a device.

use super::geometry::{BLOCK, MIN_DEVICE_BYTES};
use crate::{ListedDevice, whereabouts};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

fn attribute(dir: &Path, name: &str) -> Option<String> {
    Some(std::fs::read_to_string(dir.join(name)).ok()?.trim().to_owned())
        .filter(|it| !it.is_empty())
}

pub fn serial_of(dir: &Path) -> Option<String> {
    if dir.join("partition").exists() {
        return Some(format!(
            "{} from sector {}",
            serial_of(dir.parent()?)?,
            attribute(dir, "start")?
        ));
    }
    let in_file = || {
        Some(format!(
            "{} from byte {}",
            attribute(dir, "loop/backing_file")?,
            attribute(dir, "loop/offset")?
        ))
    };
    let names = ["wwid", "device/wwid", "serial", "device/serial", "dm/uuid", "md/uuid"];
    names.into_iter().find_map(|name| attribute(dir, name)).or_else(in_file)
}

/// Reads an attribute of a whole disk. `dir` may be the disk's directory, or that of one of its partitions.
fn of_disk(dir: &Path, name: &str) -> Option<String> {
    attribute(dir, name).or_else(|| attribute(dir.parent()?, name))
}

fn number(text: Option<String>) -> u64 {
    text.and_then(|it| it.parse().ok()).unwrap_or(0)
}

/// A hash that changes when another disk takes over the device's number.
pub fn stamp_of(dir: &Path) -> u64 {
    whereabouts::digest((dir, of_disk(dir, "diskseq"), serial_of(dir)))
}

pub fn is_write_protected(dir: &Path) -> bool {
    number(attribute(dir, "ro")) != 0
}

pub fn objection(dir: &Path) -> Option<String> {
    let sector_bytes = number(of_disk(dir, "queue/logical_block_size"));
    if sector_bytes > BLOCK {
        Some(format!(
            "has sectors of {sector_bytes} bytes, and vafs needs sectors of at most {BLOCK}"
        ))
    } else if let Some(model) = of_disk(dir, "queue/zoned").filter(|it| it != "none") {
        Some(format!(
            "is a zoned device ({model}), which cannot be overwritten in place as vafs needs"
        ))
    } else {
        is_write_protected(dir).then(|| "is write-protected".into())
    }
}

pub fn warning(dir: &Path) -> Option<String> {
    let physical_bytes = number(of_disk(dir, "queue/physical_block_size"));
    let start_bytes = number(attribute(dir, "start")) * 512;
    let offset_bytes = number(attribute(dir, "alignment_offset"));
    // A drive that hides its 4 KiB sectors reports no alignment offset, so check the partition's start instead.
    let is_misaligned = match physical_bytes {
        BLOCK.. => !offset_bytes.is_multiple_of(BLOCK),
        _ => !start_bytes.is_multiple_of(BLOCK),
    };
    let risk = "so writes are slow, and a power cut can damage the blocks beside them";
    if is_misaligned {
        Some(format!(
            "does not begin on a 4 KiB border of its disk, {risk}; replace it with a partition that begins at a multiple of 1 MiB"
        ))
    } else {
        let is_coarse = physical_bytes > BLOCK && number(of_disk(dir, "queue/rotational")) != 0;
        is_coarse.then(|| format!("has physical sectors of {physical_bytes} bytes, {risk}"))
    }
}

/// The nodes of other devices with the same serial number and size. Each is a second path to the same disk,
/// unless a USB dock has given all its disks one number.
pub fn namesakes(dir: &Path) -> Vec<PathBuf> {
    let describe = |dir: &Path| Some((serial_of(dir)?, attribute(dir, "size")?));
    let Some(own) = describe(dir) else { return Vec::new() };
    let entries = Path::new("/sys/class/block").read_dir().into_iter().flatten().flatten();
    let dirs = entries.filter_map(|entry| entry.path().canonicalize().ok());
    let same = dirs.filter(|other| other != dir && describe(other).as_ref() == Some(&own));
    same.filter_map(|other| Some(node_of(other.file_name()?.to_str()?))).collect()
}

fn node_of(name: &str) -> PathBuf {
    Path::new("/dev").join(name.replace('!', "/"))
}

/// Lists the block devices that are large enough to be members, except those that another device is built on.
pub fn list_devices() -> Vec<ListedDevice> {
    let listed = |entry: std::fs::DirEntry| {
        let (dir, name) = (entry.path(), entry.file_name().into_string().ok()?);
        let sectors: u64 = attribute(&dir, "size")?.parse().ok()?;
        let is_held = dir.join("holders").read_dir().is_ok_and(|mut it| it.next().is_some());
        let path = node_of(&name);
        let node =
            path.metadata().ok().filter(|_| sectors * 512 >= MIN_DEVICE_BYTES && !is_held)?;
        let stamp = whereabouts::digest((sectors, stamp_of(&dir.canonicalize().ok()?), node.ino()));
        Some(ListedDevice { path, stamp })
    };
    let mut devices: Vec<_> = Path::new("/sys/class/block")
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(listed)
        .collect();
    devices.sort_by(|a, b| a.path.cmp(&b.path));
    devices
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Builds a fake sysfs directory with these attributes, and returns the objection and warning for its partition.
    fn judge(attributes: &[(&str, &str)]) -> String {
        let disk = tempfile::tempdir().unwrap();
        for dir in ["queue", "part"] {
            std::fs::create_dir(disk.path().join(dir)).unwrap();
        }
        attributes
            .iter()
            .for_each(|(name, text)| std::fs::write(disk.path().join(name), text).unwrap());
        let part = disk.path().join("part");
        objection(&part).into_iter().chain(warning(&part)).collect()
    }

    #[test]
    fn unfit_devices_are_named() {
        assert_eq!(
            judge(&[("queue/zoned", "none\n"), ("part/start", "2048\n"), ("part/ro", "0\n")]),
            ""
        );
        assert!(judge(&[("queue/zoned", "host-managed\n")]).contains("zoned"));
        assert!(judge(&[("queue/logical_block_size", "16384\n")]).contains("16384"));
        assert!(judge(&[("part/ro", "1\n")]).contains("write-protected"));
        assert!(judge(&[("part/start", "63\n")]).contains("border"));
        let advanced_format = ("queue/physical_block_size", "4096\n");
        assert!(judge(&[advanced_format, ("part/alignment_offset", "512\n")]).contains("border"));
        assert_eq!(
            judge(&[advanced_format, ("part/start", "63\n"), ("part/alignment_offset", "0\n")]),
            ""
        );
    }
}
