//! Making, changing, growing and reading out an array on devices.

use crate::{assert_is_held_without, can_use_devices, id_of, script, stock};
use std::os::unix::fs::MetadataExt;
use vafs_tests::rig::{Array, MIB, vafs, wait_briefly_until};

#[test]
fn an_array_moves_from_directories_to_devices_and_back_while_it_is_mounted() {
    require!(can_use_devices());
    only_on_directories!();
    let mut array = Array::mounted(2, 1);
    let (tree, id) = (stock(&array), id_of(&array));
    let device = array.new_device(96);
    array.vafs(&["rebuild", "--replace", "1", "--with", &device]).ok();
    let device = array.new_device(128);
    array.vafs(&["add", &device]).ok();
    array.vafs(&["remove", "2"]).ok();
    array.unmount();
    array.vafs(&["mount", &id]).ok().says("healthy");
    tree.assert_is_copied_to(array.mnt());
    array.vafs(&["add", "disk2"]).ok();
    array.vafs(&["remove", "4"]).ok();
    array.assert_clean();
    array.members = ["disk3", "disk2", "disk4"].map(|name| array.dir().join(name)).into();
    assert_is_held_without(&array, 3, &tree);
    // The one that was removed is blank again.
    array.vafs(&["add", &device]).ok();
}

#[test]
fn every_command_that_takes_members_takes_devices_or_the_id() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[64; 3], 1);
    let (tree, id) = (stock(&array), id_of(&array));
    vafs(["status", &id]).ok().says("mnt: a 2+1 array, healthy");
    array.degrade(&[2]);
    array.unmount();
    let before = [1, 2, 3].map(|number| array.device(number).digest());
    array.offline(&["status"]).exits(3);
    vafs(["events", &id]).ok().says("failed by hand");
    script(
        &array,
        &format!(
            "$VAFS salvage {id} --to all; $VAFS salvage disk3:disk1 --to some; $VAFS inspect disk1"
        ),
    );
    array.try_mount(&["-o", "ro"]).ok();
    tree.assert_is_copied_to(array.mnt());
    array.unmount();
    assert_eq!([1, 2, 3].map(|number| array.device(number).digest()), before);
    ["all", "some"].into_iter().for_each(|name| tree.assert_is_copied_to(array.dir().join(name)));
    vafs(["rebuild", &id]).ok().says("healthy");
}

#[test]
fn a_device_with_sectors_of_4096_bytes_serves_and_a_kill_loses_nothing_that_was_synced() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[64; 3], 1);
    array.unmount();
    array.device(2).attach(4096);
    array.mount();
    let tree = stock(&array);
    array.vafs(&["sync"]).ok();
    array.kill();
    array.mount();
    array.assert_clean();
    assert_is_held_without(&array, 1, &tree);
}

#[test]
fn devices_that_have_grown_are_used_in_full() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[64; 3], 1);
    script(&array, "says 'No space' dd if=/dev/zero of=mnt/file bs=1M");
    (1..=3).for_each(|number| array.device(number).resize(160));
    wait_briefly_until("df shows it", || {
        rustix::fs::statvfs(array.mnt()).unwrap().f_bavail * 4096 > 180 * MIB
    });
    script(&array, "head -c 170M /dev/zero > mnt/more");
    array.remount();
    array.assert_clean();
}

#[test]
fn a_device_that_shrinks_while_it_is_mounted_is_no_longer_counted_on() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[128; 3], 1);
    let tree = stock(&array);
    array.device(3).resize(100);
    script(&array, "touch mnt/file; rm mnt/file; $VAFS sync --at mnt");
    script(&array, "$VAFS status --at mnt || true").says("degraded");
    array.unmount();
    array.try_mount(&[]).ok();
    array.vafs(&["rebuild"]).ok();
    tree.assert_is_copied_to(array.mnt());
    array.assert_clean();
}

#[test]
fn rebuild_says_that_a_device_has_shrunk_below_the_least_size() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[128; 3], 1);
    let tree = stock(&array);
    array.device(3).resize(30);
    script(&array, "touch mnt/file; rm mnt/file; $VAFS sync --at mnt");
    array.vafs(&["rebuild"]).exits(1).says("too small").says("vafs replace 3");
    tree.assert_is_copied_to(array.mnt());
}

#[test]
fn inspect_draws_files_at_the_front_and_snapshots_at_the_back_and_deleting_discards() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[272; 2], 1);
    let text = "head -c 32M /dev/urandom > mnt/file; $VAFS snapshot create --at mnt one
        dd if=/dev/urandom of=mnt/file bs=1M count=16 conv=notrunc; $VAFS sync --at mnt";
    script(&array, text);
    let map = script(&array, "$VAFS inspect --json disk2").json();
    let full: Vec<_> = (0..256).filter(|&part| map["used_percent"][part] == 100).collect();
    let count =
        |parts: std::ops::Range<usize>| full.iter().filter(|part| parts.contains(part)).count();
    assert!(
        map["member"] == 2 && count(0..48) >= 32 && count(48..232) == 0 && count(232..256) >= 15,
        "{map}"
    );
    script(&array, "$VAFS inspect disk2").says("member 2 of the array").says("########");
    script(&array, "rm mnt/file; $VAFS snapshot delete --at mnt one; $VAFS sync --at mnt");
    let image = array.device(1).image();
    vafs_tests::rig::wait_until("the freed room is discarded", || {
        image.metadata().unwrap().blocks() * 512 < 20 * MIB
    });
}

#[test]
fn devices_of_16_tebibytes_take_no_more_writing_than_their_logs() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[(16 << 20) - 1; 3], 1);
    let tree = stock(&array);
    assert!(array.status()["free_bytes"].as_u64().unwrap() > 31 << 40);
    array.remount();
    tree.assert_is_copied_to(array.mnt());
    array.assert_clean();
    assert!(array.device(1).image().metadata().unwrap().blocks() * 512 < 48 * MIB);
}
