//! An array on devices as the first format of the store has it.

use crate::{can_use_devices, script};
use std::path::{Path, PathBuf};
use vafs_tests::rig::{Array, TAR, Tree, has_tools, scratch};

/// Each change is made in `expected` too. The first are in place, the next in the stores' journals, and the
/// last only in the array's log. `holes` has a map with nodes, and `many` is a directory with some.
const HISTORY: &str = r#"
    both() { for dir in mnt expected; do (cd $dir; eval "$1"; find . -exec touch -hcd @$2 {} +); done; }
    mkdir expected
    both 'mkdir many; for name in {1..400}; do echo $name > many/$name; done; seq 300000 > large; ln large link
        for block in {1..60}; do echo $block | dd of=holes bs=256K seek=$block conv=notrunc status=none; done
        fallocate -l 1M reserved; ln -s large symlink' 1000
    $VAFS unmount --at mnt; $sharing; $VAFS mount disk1 disk2 disk3 --at mnt -o lease=6
    both 'rm many/1??; seq 3000 > later' 2000; $VAFS sync --at mnt
    both 'echo last > last' 3000; sync mnt/last
    kill -9 $($VAFS status --json --at mnt | sed -n 's/.*"pid": \([0-9]*\).*/\1/p')
    until $VAFS status disk1 disk2 disk3 > /dev/null 2>&1; do sleep 0.1; done
"#;

#[test]
fn frozen_array_on_devices_mounts_whole() {
    require!(can_use_devices() && has_tools(&["tar", "xz"]));
    thaw(&Path::new(env!("CARGO_MANIFEST_DIR")).join("frozen/devices.tar.xz"), false);
}

#[test]
fn frozen_shared_array_mounts_whole() {
    require!(can_use_devices() && has_tools(&["tar", "xz"]));
    thaw(&Path::new(env!("CARGO_MANIFEST_DIR")).join("frozen/shared.tar.xz"), true);
}

#[test]
fn array_on_devices_of_today_can_be_frozen() {
    freeze(false);
}

#[test]
fn shared_array_of_today_can_be_frozen() {
    freeze(true);
}

/// `VAFS_FREEZE` names a file to keep the archive in.
fn freeze(is_shared: bool) {
    require!(can_use_devices() && has_tools(&["tar", "xz", "fallocate"]));
    let (array, dir) = (Array::on_devices(&[64; 3], 1), scratch());
    let kept = std::env::var_os("VAFS_FREEZE").map(PathBuf::from);
    let archive = kept.clone().unwrap_or_else(|| dir.path().join("today.tar.xz"));
    let packer = if kept.is_some() { "xz -9" } else { "xz -0" };
    let sharing = if is_shared { "$VAFS shared on disk1 disk2 disk3" } else { "" };
    script(
        &array,
        &format!(
            "sharing=\"{sharing}\"{HISTORY}{TAR} -I '{packer}' -cf {archive:?} expected disk?.img"
        ),
    );
    thaw(&archive, is_shared);
}

fn thaw(archive: &Path, is_shared: bool) {
    let mut array = Array::blank(0);
    script(&array, &format!("{TAR} -xpf {archive:?}"));
    (0..3).for_each(|_| drop(array.new_device(64)));
    let expected = Tree::read(array.dir().join("expected"));
    array.try_mount(&["-o", "lease=6"]).ok().says("healthy");
    assert_eq!(array.status()["shared"], is_shared);
    array.assert_clean();
    expected.assert_is_copied_to(array.mnt());
    crate::assert_is_held_without(&array, 2, &expected);
}
