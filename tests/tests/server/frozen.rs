//! Arrays that earlier versions wrote still mount, rebuild and read as they did.

use crate::freeze::{LIST_INODES, freeze};
use crate::sandbox::checkout;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use vafs_tests::rig::{Array, Entry, MIB, TAR, Tree, can_mount, has_tools, scratch, sh};

#[test]
fn frozen_array_of_version_1_mounts_rebuilds_and_verifies() {
    if can_mount() && has_tools(&["tar", "xz"]) {
        let array = thaw(&checkout().join("tests/frozen/v1.tar.xz"));
        assert!(array.path("large").metadata().unwrap().created().is_err(), "it has a birth time");
    }
}

/// `VAFS_FREEZE` names a file to keep the archive in.
#[test]
fn array_frozen_today_mounts_rebuilds_and_verifies() {
    if can_mount() && has_tools(&["tar", "xz", "setfattr", "setfacl"]) {
        let dir = scratch();
        let kept = std::env::var_os("VAFS_FREEZE").map(PathBuf::from);
        let archive = kept.unwrap_or_else(|| dir.path().join("today.tar.xz"));
        freeze(&archive);
        thaw(&archive);
    }
}

fn thaw(archive: &Path) -> Array {
    let array = Array::blank(5);
    sh(array.dir(), &format!("{TAR} -xpf {archive:?}")).ok();
    assert!(array.member(1).join("doomed").exists() && !array.member(1).join("logged").exists());

    array.try_mount(&["-o", "ro"]).ok();
    let status = array.status();
    assert!(status["state"] == "degraded" && status["members"][1]["state"] == "failed", "{status}");
    let ranges = &array.vafs(&["inspect", "--json", "mnt/large"]).ok().json()["ranges"];
    assert!(ranges[0]["data"] == 3 && ranges[1]["data"] == 2, "{ranges}");
    verify(&array);
    array.unmount();

    array.offline(&["rebuild"]).ok();
    array.mount();
    array.wait_until_healthy();
    assert_eq!(array.status()["restriping"], false);
    array.assert_clean();
    array.degrade(&[1, 4]);
    array.remount();
    verify(&array);
    array
}

fn verify(array: &Array) {
    let mut found = Tree::read(array.mnt());
    // tar cannot hold a socket.
    assert!(array.path("socket").metadata().unwrap().file_type().is_socket());
    found.0.remove(Path::new("socket"));
    let copied = |entry: &Entry| Entry { identity: Default::default(), ..entry.clone() };
    Tree::read(array.dir().join("expected")).assert_matches(&found, copied);
    assert!(array.path("sparse").metadata().unwrap().blocks() * 512 < MIB);
    let inodes = fs::read_to_string(array.dir().join("inodes")).unwrap();
    assert_eq!(sh(array.dir(), LIST_INODES).ok().stdout, inodes);
}
