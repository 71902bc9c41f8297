//! Looks at members, and takes them away, behind the array's back.

use serde_json::Value;
use std::fs;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use vafs_tests::rig::{Array, Ran, Tree};

/// Every way to choose `count` of the members `1..=among`.
pub fn choices(among: usize, count: usize) -> Vec<Vec<usize>> {
    let masks = (0u32..1 << among).filter(|mask| mask.count_ones() as usize == count);
    masks.map(|mask| (1..=among).filter(|it| mask >> (it - 1) & 1 == 1).collect()).collect()
}

/// Mounts with some of the members left off the command line.
pub fn mount_without(array: &Array, absent: &[usize], flags: &[&str]) -> Ran {
    let present = (1..=array.members.len()).filter(|number| !absent.contains(number));
    let paths: Vec<_> = present.map(|number| array.member(number).to_str().unwrap()).collect();
    array.vafs(&[&["mount"], flags, &paths].concat())
}

/// Reads all of a mounted array without each choice of `parity` members, and mounts it again.
#[track_caller]
pub fn assert_outlives_any(array: &Array, parity: usize, tree: &Tree) {
    array.unmount();
    for absent in choices(array.members.len(), parity) {
        mount_without(array, &absent, &["-o", "ro"]).ok();
        tree.assert_is_at(array.mnt());
        array.unmount();
    }
    array.mount();
}

/// Replaces a member's directory by another.
pub fn put_back(copy: &Path, member: &Path) {
    fs::remove_dir_all(member).unwrap();
    fs::rename(copy, member).unwrap();
}

/// One key of each member's row in the status.
pub fn column(array: &Array, key: &str) -> Vec<Value> {
    array.status()["members"].as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}

/// Where a file lies, according to `vafs inspect`.
pub struct Placement {
    subfiles: Vec<PathBuf>,
    /// The members of its first parity group: for data, then for parity.
    pub columns: Vec<usize>,
}

impl Placement {
    pub fn of(array: &Array, name: &str) -> Self {
        let json = array.vafs(&["inspect", "--json", &format!("mnt/{name}")]).ok().json();
        let subfiles = json["subfiles"].as_array().unwrap().iter();
        Self {
            subfiles: subfiles.map(|it| it["path"].as_str().unwrap().into()).collect(),
            columns: serde_json::from_value(json["ranges"][0]["members"].clone())
                .unwrap_or_default(),
        }
    }

    pub fn subfile(&self, member: usize) -> &Path {
        &self.subfiles[member - 1]
    }

    /// Where in each subfile the first parity group lies, given the file's contents.
    pub fn first_group_offset(&self, contents: &[u8]) -> u64 {
        let subfile = fs::read(self.subfile(self.columns[0])).unwrap();
        subfile.chunks(4096).position(|block| block == &contents[..4096]).unwrap() as u64 * 4096
    }
}

pub fn flip_bit(path: &Path, offset_bytes: u64) {
    let byte = fs::read(path).unwrap()[offset_bytes as usize];
    overwrite(path, offset_bytes, &[byte ^ 0x10]);
}

/// Has the kernel forget what it caches of this mount alone: names, inodes and so their pages.
pub fn drop_kernel_cache(array: &Array) {
    use rustix::mount::{MountFlags, mount_remount};
    mount_remount(array.mnt(), MountFlags::NOSUID | MountFlags::NODEV, "").unwrap();
}

pub fn overwrite(path: &Path, offset_bytes: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset_bytes).unwrap();
}

/// Asserts that an attempt exits 1, says all of `words` on stderr, and changes no `disk*`.
#[track_caller]
pub fn assert_refused(array: &Array, words: &[&str], attempt: impl FnOnce() -> Ran) {
    let paths = array.dir().read_dir().unwrap().map(|entry| entry.unwrap().path());
    let disks = paths.filter(|it| it.file_name().unwrap().to_string_lossy().starts_with("disk"));
    let before: Vec<_> = disks.filter(|it| it.is_dir()).map(|it| (Tree::read(&it), it)).collect();
    let ran = attempt().exits(1);
    assert!(words.iter().all(|word| ran.stderr.contains(word)), "no {words:?} in {ran:?}");
    before.iter().for_each(|(tree, disk)| tree.assert_is_at(disk));
}
