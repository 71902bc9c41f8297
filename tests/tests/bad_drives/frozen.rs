//! An array with keyed checksums, twins and inner labels, killed in the middle of a `replace`.

use crate::{
    BLOCK, DRIVE_MIB, can_use_drives, frozen_archive, on_flawed_drives, script, take_out, unpack,
};
use std::path::{Path, PathBuf};
use vafs_tests::rig::{Array, Blocks, TAR, Tree, has_tools, scratch, wait_until};

/// Makes a change in the array and in `expected`, and gives all files this time.
const BOTH: &str = r#"
    both() { for top in mnt expected; do (cd $top; eval "$1"; find . -exec touch -hcd @$2 {} +); done; }
"#;

/// The names around `hidden` keep its inode out of the blocks that the array's own files are in.
const FILES: &str = r#"
    mkdir expected
    both 'mkdir many; for name in {1..40}; do echo $name > many/$name; done; echo a file to hide > hidden
        for name in {41..80}; do echo $name > many/$name; done
        seq 300000 > large; seq 3000 > stuffed; ln large link; ln -s large symlink
        setfattr -n user.long -v "$(seq 900)" stuffed' 1000
"#;

#[test]
fn frozen_upgraded_array_mounts_whole_and_ends_its_replacement() {
    require!(can_use_drives() && has_tools(&["tar", "xz"]));
    thaw(&frozen_archive("upgraded"));
}

/// `VAFS_FREEZE` names a file to keep the archive in.
#[test]
fn upgraded_array_of_today_can_be_frozen() {
    require!(can_use_drives() && has_tools(&["tar", "xz", "setfattr"]));
    let ((mut array, drives), dir) = (on_flawed_drives(2, 1), scratch());
    let kept = std::env::var_os("VAFS_FREEZE").map(PathBuf::from);
    let archive = kept.clone().unwrap_or_else(|| dir.path().join("today.tar.xz"));
    script(&array, &format!("{BOTH}{FILES}"));
    array.unmount();

    // With an inode's block and its twin unreadable, a change of the file goes to a substitute.
    let inodes = drives.iter().map(|it| inode_blocks_with(&it.blocks(), b"a file to hide"));
    let (drive, addresses) = inodes.enumerate().find(|it| !it.1.is_empty()).unwrap();
    addresses.into_iter().for_each(|address| drives[drive].spoil(address..address + 1));
    array.mount();
    script(
        &array,
        "for top in mnt expected; do seq 20000 >> $top/hidden; done; $VAFS sync --at mnt",
    );

    let new = array.new_device(DRIVE_MIB);
    array.vafs(&["replace", "3", &new, "--background", "--limit", "1"]).ok();
    let changes =
        "both 'echo edit | dd of=large conv=notrunc status=none' 2000; $VAFS sync --at mnt
        both 'seq 9000 > last; rm many/1' 3000; sync mnt/last";
    script(&array, &format!("{BOTH}{changes}"));
    array.kill();
    // That uncovers the images, whose holes tar can see.
    drop(drives);
    let packer = if kept.is_some() { "xz -9" } else { "xz -0" };
    script(&array, &format!("{TAR} -I '{packer}' -cf {archive:?} expected disk?.img"));
    thaw(&archive);
}

/// The addresses of the blocks of inodes that hold these bytes, by the offsets of `docs/design/devices.md`.
fn inode_blocks_with(blocks: &Blocks, bytes: &[u8]) -> Vec<u64> {
    const INODES_ROLE: [u8; 4] = 6u32.to_le_bytes();
    let holds = |block: &[u8]| {
        block[24..28] == INODES_ROLE && block.windows(bytes.len()).any(|it| it == bytes)
    };
    // The journal, which has copies of them, ends at 8 MiB.
    blocks.range(2048..).filter(|(_, block)| holds(block)).map(|(&address, _)| address).collect()
}

fn thaw(archive: &Path) {
    let mut array = unpack(archive);
    let expected = Tree::read(array.dir().join("expected"));
    array.try_mount(&["-o", "ro"]).ok();
    let status = array.status();
    assert_eq!(status["upgradable"], false);
    assert!(status["members"][2]["replaces"].is_string(), "{status:#}");
    assert!(status["warnings"].to_string().contains("bad sectors hide"), "{status:#}");
    expected.assert_is_copied_to(array.mnt());
    array.unmount();

    array.mount();
    wait_until("the replacement has ended", || array.status()["members"][2]["replaces"].is_null());
    array.vafs(&["scrub"]).ok();
    array.assert_clean();
    array.unmount();
    take_out(&mut array, "disk3");
    lose_outer_labels(&mut array);
    array.try_mount(&[]).ok().says("healthy");
    array.degrade(&[2]);
    array.remount();
    expected.assert_is_copied_to(array.mnt());
}

/// Leaves member 1 only its inner labels.
fn lose_outer_labels(array: &mut Array) {
    for offset_bytes in [0, (DRIVE_MIB << 20) - BLOCK as u64] {
        array.device(1).overwrite(offset_bytes, &[0; BLOCK]);
    }
}
