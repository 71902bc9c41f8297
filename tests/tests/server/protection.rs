//! Arrays with the read-only feature that the first immutable or append-only flag sets.

use crate::sandbox::checkout;
use std::path::{Path, PathBuf};
use vafs_tests::require;
use vafs_tests::rig::{Array, TAR, can_mount, has_tools, scratch, sh};

const SHOW: &str = "cd mnt; lsattr -d *; stat -c '%n %i %.9W' *; cksum immutable append nodump";

/// The read-only features in a member's superblock, by the offsets of `docs/design/format.md`.
fn features(array: &Array) -> [u8; 2] {
    [0, 1].map(|copy| {
        std::fs::read(array.member(1).join(format!(".vafs/superblock.{copy}"))).unwrap()[10]
    })
}

#[test]
fn only_a_protecting_flag_sets_the_feature() {
    require!(can_mount() && has_tools(&["chattr"]));
    let array = Array::mounted(2, 1);
    sh(&array.mnt(), "touch file; chattr +d file").ok();
    array.remount();
    assert_eq!(features(&array), [0, 0]);
    sh(&array.mnt(), "chattr +a file").ok();
    assert_eq!(features(&array), [1, 1]);
}

#[test]
fn frozen_array_with_protection_keeps_its_flags_and_birth_times() {
    require!(can_mount() && has_tools(&["tar", "xz", "lsattr"]));
    thaw(&checkout().join("tests/frozen/protection.tar.xz"));
}

/// `VAFS_FREEZE` names a file to keep the archive in.
#[test]
fn protected_array_of_today_can_be_frozen() {
    require!(can_mount() && has_tools(&["tar", "xz", "chattr"]));
    let (array, dir) = (Array::mounted(2, 1), scratch());
    let kept = std::env::var_os("VAFS_FREEZE").map(PathBuf::from);
    let archive = kept.unwrap_or_else(|| dir.path().join("today.tar.xz"));
    let placed = "seq 20000 > immutable; seq 9 | tee append > nodump; mkdir dir; chattr +i immutable; chattr +d nodump";
    sh(&array.mnt(), placed).ok();
    array.vafs(&["sync"]).ok();
    let logged = format!("chattr +a mnt/append mnt/dir; ({SHOW}) > shown; sync mnt/append");
    sh(array.dir(), &logged).ok();
    array.kill();
    sh(array.dir(), &format!("{TAR} -cJf {archive:?} shown disk?")).ok();
    thaw(&archive);
}

fn thaw(archive: &Path) {
    let array = Array::blank(3);
    sh(array.dir(), &format!("{TAR} -xpf {archive:?}")).ok();
    assert_eq!(features(&array), [1, 1]);
    array.mount();
    array.assert_clean();
    array.degrade(&[1]);
    array.remount();
    sh(array.dir(), &format!("({SHOW}) | diff shown -")).ok();
    for change in ["rm -f immutable", "truncate -s 0 append", "rmdir dir"] {
        sh(&array.mnt(), change).exits(1).says("not permitted");
    }
    sh(&array.mnt(), "echo more >> append; touch dir/new; rm nodump").ok();
}
