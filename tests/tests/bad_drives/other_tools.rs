//! What tools that have never heard of vafs make of a member, and what vafs makes of their answers.

use crate::film::Film;
use crate::{DRIVE_MIB, blank_devices, can_use_drives, script};
use std::os::unix::fs::symlink;
use vafs_tests::rig::{Array, LoopDevice, has_tools, run};

#[test]
fn blkid_wipefs_and_mkfs_see_that_a_member_is_taken() {
    require!(can_use_drives() && has_tools(&["mkfs.ext4", "script"]));
    let mut array = Array::on_devices(&[DRIVE_MIB; 3], 1);
    let id = array.status()["array"].as_str().unwrap().to_owned();
    array.unmount();
    let before = array.device(1).digest();
    script(&array, "blkid --probe --output export disk1 | tr -d -").says("LABEL=vafs").says(&id);
    script(&array, "wipefs disk1").says("vafs");
    // mkfs.ext4 only asks on a terminal.
    script(&array, "echo n | script --quiet --command 'mkfs.ext4 disk1' /dev/null")
        .says("labelled 'vafs'")
        .says("Proceed anyway?");
    assert_eq!(array.device(1).digest(), before);
}

#[test]
fn an_array_outlives_an_empty_gpt_on_every_member() {
    require!(can_use_drives() && has_tools(&["sgdisk"]));
    let array = Array::on_devices(&[DRIVE_MIB; 3], 1);
    let film = Film::write(&array);
    array.unmount();
    // All at once, since each syncs the whole host and then sleeps.
    script(&array, "echo disk? | xargs --max-procs=3 --max-args=1 sgdisk --clear");
    array.try_mount(&[]).exits(1).says("partition table").says("wipefs --all");

    script(&array, "wipefs --all --force disk?");
    array.try_mount(&[]).ok().says("healthy");
    film.assert_is_whole(&array);
    array.vafs(&["scrub"]).ok();
    array.assert_clean();
    array.unmount();
    script(&array, "for disk in disk?; do blkid --probe $disk | grep vafs; done");
}

#[test]
fn wipe_refuses_a_second_node_of_a_member_in_use() {
    require!(can_use_drives());
    let array = Array::on_devices(&[DRIVE_MIB; 3], 1);
    let film = Film::write(&array);
    array.degrade(&[2]);
    symlink("disk1.img", array.dir().join("second.img")).unwrap();
    let _devices = ["second", "spare"].map(|it| LoopDevice::new(&array.dir().join(it), DRIVE_MIB));
    for command in [
        &["replace", "2", "second", "--wipe"][..],
        &["replace", "1", "second", "--wipe"],
        &["rebuild", "--replace", "2", "--with", "second", "--wipe"],
        &["add", "second", "--wipe"],
    ] {
        array.vafs(command).exits(1).says("in use");
    }
    run(&mut array.command(&["create", "--wipe", "second", "spare"])).exits(1).says("in use");
    array.remount();
    film.assert_is_whole(&array);
}

#[test]
fn a_blkid_that_fails_or_is_not_understood_never_means_blank() {
    require!(can_use_drives() && has_tools(&["mkfs.ext4"]));
    let mut array = blank_devices(2);
    script(&array, "mkfs.ext4 -q disk1; mkdir bin");
    let before = array.device(1).digest();
    for behaviour in [
        // As that of BusyBox, which ignores options.
        r#"echo '/dev/loop0: UUID="1234" TYPE="ext4"'"#,
        "exit 0",
        "exit 1",
        "echo 'error: Input/output error' >&2; exit 2",
        "echo something else; exit 2",
        "kill -9 $$",
    ] {
        let text =
            format!("cat > bin/blkid <<'END'\n#!/bin/sh\n{behaviour}\nEND\nchmod +x bin/blkid");
        script(&array, &text);
        let mut create = array.command(&["create", "disk1", "disk2"]);
        run(create.env("PATH", array.dir().join("bin"))).exits(1).says("blkid");
    }
    assert_eq!(array.device(1).digest(), before);
}
