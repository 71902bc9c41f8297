//! Arrays with the read-only feature that the first snapshot sets.

use crate::life::assert_shows;
use std::path::{Path, PathBuf};
use vafs_tests::rig::{Array, TAR, Tree, bash, can_mount, has_tools, scratch};

/// Each change is made in `plain` too, of which `expected` gets a copy at each snapshot.
const HISTORY: &str = r#"
    both() { for top in mnt plain; do (cd $top; eval "$1"; find . -exec touch -hcd @$2 {} +); done; }
    take() { $VAFS snapshot create $1 --at mnt; cp -a plain expected/$1; }
    mkdir plain expected
    both 'seq 60000 > large; seq 5000 > middle; echo 1 > small; seq 9 > gone; mkdir dir; ln small dir/link
        ln -s ../large dir/symlink; setfattr -n user.long -v "$(seq 900)" gone; truncate -s 40M sparse' 1000
    take one
    both 'echo edit | dd of=large bs=1 seek=70000 conv=notrunc; seq 2 5000 > middle; echo 2 > small; rm gone
        mv dir moved; echo data | dd of=sparse bs=1M seek=20 conv=notrunc' 2000
    take two; $VAFS snapshot hold two --at mnt
    for round in $(seq 12); do both "chown $round large" 3000; take "many$round"; done
    $VAFS sync --at mnt
    both 'seq 3 20000 > large; rm -r moved' 4000
    take three
    both 'rm middle' 5000; sync mnt/large; cp -a plain expected/present
"#;

/// The read-only features in a member's superblock, by the offsets of `docs/design/format.md`.
fn features(array: &Array) -> u8 {
    std::fs::read(array.member(1).join(".vafs/superblock.0")).unwrap()[10]
}

#[test]
fn only_the_first_snapshot_sets_the_feature() {
    only_on_directories!();
    require!(can_mount());
    let array = Array::mounted(2, 1);
    bash(&array.mnt(), "echo a > file; echo b > file; rm file; ! ls .snapshots").ok();
    for refused in [&["snapshot", "create", "/"][..], &["snapshot", "delete", "none"], &["receive"]]
    {
        array.vafs(refused).exits(1);
    }
    for harmless in [&["snapshot", "list"][..], &["snapshot", "auto", "--keep", "none"]] {
        array.vafs(harmless).ok();
    }
    assert_eq!(features(&array), 0);
    array.vafs(&["snapshot", "create"]).ok();
    assert_eq!(features(&array), 2);
}

#[test]
fn frozen_array_with_snapshots_keeps_them() {
    require!(can_mount() && has_tools(&["tar", "xz"]));
    thaw(&Path::new(env!("CARGO_MANIFEST_DIR")).join("frozen/snapshots.tar.xz"));
}

/// `VAFS_FREEZE` names a file to keep the archive in.
#[test]
fn array_with_snapshots_of_today_can_be_frozen() {
    require!(can_mount() && has_tools(&["tar", "xz", "setfattr"]));
    let streams = "$VAFS send one --at mnt > whole; $VAFS send two --from one --at mnt > later";
    freeze(&[HISTORY, streams].concat(), "whole later", thaw);
}

/// Makes an array by a script, kills its daemon, and checks the archive of it. That also has `expected` and
/// these files. Returns the array's read-only features.
pub fn freeze(script: &str, files: &str, check: fn(&Path)) -> u8 {
    let (array, dir) = (Array::mounted(2, 1), scratch());
    let kept = std::env::var_os("VAFS_FREEZE").map(PathBuf::from);
    let archive = kept.clone().unwrap_or_else(|| dir.path().join("today.tar.xz"));
    bash(array.dir(), script).ok();
    array.kill();
    let packer = if kept.is_some() { "xz -9" } else { "xz -0" };
    bash(array.dir(), &format!("{TAR} -I '{packer}' -cf {archive:?} expected {files} disk?")).ok();
    check(&archive);
    if array.member(1).is_dir() { features(&array) } else { 0 }
}

fn thaw(archive: &Path) {
    let array = Array::blank(3);
    bash(array.dir(), &format!("{TAR} -xpf {archive:?}")).ok();
    let expected = |name: &str| Tree::read(array.dir().join("expected").join(name));
    array.mount();
    array.assert_clean();
    array.degrade(&[1]);
    array.remount();
    expected("present").assert_is_copied_to(array.mnt());
    for name in ["one", "two", "many7", "three"] {
        expected(name).assert_is_copied_to(array.path(".snapshots").join(name));
    }
    array.vafs(&["snapshot", "delete", "two"]).exits(1).says("is held");
    array.vafs(&["snapshot", "delete", "many7", "three"]).ok();
    array.vafs(&["snapshot", "rollback", "one"]).ok();
    expected("one").assert_is_copied_to(array.mnt());

    let backup = Array::mounted(2, 1);
    let script = format!(
        "for stream in whole later; do $VAFS receive --at {:?} < $stream; done",
        backup.mnt()
    );
    bash(array.dir(), &script).ok();
    assert_shows(&Tree::read(array.path(".snapshots/two")), backup.mnt());
}
