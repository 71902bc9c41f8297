//! Traits of particular filesystems under the members.

use crate::common::write_durably;
use crate::stream::free_bytes;
use std::fs;
use std::io::Write;
use vafs_tests::require;
use vafs_tests::rig::{
    Array, Format, KIB, LoopDisk, MIB, Tree, can_format, can_use_loop_disks, has_tools, noise,
    scratch, sh,
};

#[test]
fn inode_numbers_from_before_a_move_do_not_make_the_new_ext4_count_errors() {
    require!(can_use_loop_disks() && has_tools(&["rsync"]));
    let mut array = Array::on_disks(&[(Format::Ext4OfSmallGroups, 160); 3], 1);
    for number in 0..100 {
        fs::write(array.path(number.to_string()), noise(number, 200 * KIB)).unwrap();
    }
    let tree = Tree::read(array.mnt());
    array.unmount();
    array.new_disk(Format::Ext4OverOldBytes, 160);
    sh(array.dir(), "rsync -aHXS disk3/ disk4/").ok();
    array.members.remove(2);

    array.mount();
    tree.assert_is_at(array.mnt());
    array.vafs(&["scrub"]).ok();
    array.unmount();
    // ext4 counts an error when it next writes its superblock.
    array.disk(3).reboot();
    let counter = format!("/sys/fs/ext4/{}/errors_count", array.disk(3).device_name());
    assert_eq!(fs::read_to_string(counter).unwrap().trim(), "0", "errors that ext4 counts");
}

/// `prepare` is a script that is run in each subvolume.
fn assert_subvolumes_are_one_device(prepare: &str) {
    let dir = scratch();
    let disk = LoopDisk::new(&dir.path().join("btrfs"), Format::Btrfs, 600);
    let mut array = Array::blank(0);
    for name in ["a", "b", "c"] {
        sh(disk.path(), &format!("btrfs subvolume create {name}; cd {name}; {prepare}")).ok();
        array.members.push(disk.path().join(name));
    }
    let room = free_bytes(disk.path());
    let mounted = array.try_mount(&[]).ok();
    let offered = free_bytes(array.mnt());
    assert!((room / 2..=room * 2 / 3).contains(&offered), "df offers {offered} of {room}");
    let (status, whole) = (array.status(), rustix::fs::statvfs(disk.path()).unwrap());
    assert!(status["total_bytes"].as_u64().unwrap() <= whole.f_blocks * whole.f_frsize * 2 / 3);
    mounted.says("share one device");
    assert!(status["warnings"].to_string().contains("1, 2, 3 share one device"), "{status}");
}

#[test]
fn subvolumes_of_one_btrfs_count_as_one_device() {
    require!(can_format(Format::Btrfs) && has_tools(&["btrfs"]));
    assert_subvolumes_are_one_device("");
}

#[test]
fn subvolumes_of_one_btrfs_count_as_one_device_when_each_has_its_own_mount() {
    require!(can_format(Format::Btrfs) && has_tools(&["btrfs"]));
    assert_subvolumes_are_one_device("mount --bind . .");
}

/// Another program takes the last byte of a btrfs member, on which overwriting may need space.
fn outlives_a_full_btrfs_member(is_snapshotted: bool) {
    let array = Array::on_disks(&[(Format::Ext4, 96), (Format::Ext4, 96), (Format::Btrfs, 160)], 1);
    let contents = noise(1, 3 * MIB);
    for name in ["kept", "deleted"] {
        write_durably(array.path(name), &contents);
    }
    array.vafs(&["sync"]).ok();
    if is_snapshotted {
        sh(array.dir(), "btrfs subvolume snapshot -r disk3 disk3/snapshot").ok();
    }
    let fill = "dd if=/dev/zero of=disk3/other bs=1M || true; sync -f disk3; \
                dd if=/dev/zero of=disk3/more bs=4k || true; sync -f disk3";
    sh(array.dir(), fill);
    fs::remove_file(array.path("deleted")).unwrap();
    array.vafs(&["sync"]).ok();
    array.remount();
    assert!(fs::read(array.path("kept")).unwrap() == contents);
    assert!(is_snapshotted || array.status()["members"][2]["state"] != "failed");
    sh(array.dir(), "rm -f disk3/other disk3/more; sync -f disk3").ok();
    array.vafs(&["rebuild"]).ok();
    assert_eq!(array.status()["state"], "healthy");
}

#[test]
fn a_full_btrfs_member_stays_in_use() {
    require!(can_use_loop_disks());
    outlives_a_full_btrfs_member(false);
}

#[test]
fn a_member_that_cannot_overwrite_its_superblock_stops_nobody_else() {
    require!(can_use_loop_disks());
    outlives_a_full_btrfs_member(true);
}

#[test]
fn a_long_write_that_fills_btrfs_members_loses_nothing_that_was_accepted() {
    require!(can_format(Format::Btrfs));
    let array = Array::on_disks(&[(Format::Btrfs, 500); 3], 1);
    let (mut file, piece) = (fs::File::create(array.path("file")).unwrap(), noise(1, 70_001));
    let accepted: usize = std::iter::from_fn(|| file.write(&piece).ok()).sum();
    assert!(accepted as u64 > 500 * MIB, "only {accepted} bytes were accepted");
    file.sync_all().unwrap();
    drop(file);
    array.unmount();
    array.mount();
    assert_eq!(fs::metadata(array.path("file")).unwrap().len(), accepted as u64);
}
