//! Mistakes with disks are refused by name, and nothing is written.

use crate::members::{assert_refused, column};
use crate::sample::{MIXED_DISKS, Sample};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use std::fs;
use std::process::Command;
use vafs_tests::rig::{Array, binary, can_mount, can_use_loop_disks, has_tools, run, sh};

/// A 2+1 array on `disk1..disk3`, beside `disk-used`, which holds a file, and `disk-empty`.
fn array_and_bystanders() -> Array {
    let array = Array::mounted(2, 1);
    sh(array.dir(), "mkdir mnt/dir disk-used disk-empty; echo mine > disk-used/file").ok();
    array.vafs(&["sync"]).ok();
    array
}

#[test]
fn a_wrong_set_of_disks_is_not_mounted() {
    only_on_directories!();
    require!(can_mount());
    let array = array_and_bystanders();
    array.unmount();
    sh(array.dir(), "cp -a disk2 disk-clone; ln -s disk2 alias; mkdir disk8 disk9").ok();
    run(&mut array.command(&["create", "disk8", "disk9"])).ok();
    let cases: [(&[&str], &[&str]); 9] = [
        (&["disk1"], &["too few", "disk2", "disk3"]),
        (&["disk1", "disk-empty", "disk-absent"], &["too few", "disk-empty"]),
        (&["disk1", "disk2", "disk-used"], &["disk-used", "not a member"]),
        (&["disk-empty", "disk-used"], &["disk-used"]),
        (&["disk1", "disk2", "disk2"], &["disk2", "same directory"]),
        (&["disk1", "disk2", "alias"], &["alias", "same directory"]),
        (&["disk1..disk3", "disk-clone"], &["disk2", "disk-clone", "copies"]),
        (&["disk9", "disk1", "disk2"], &["disk9", "another array"]),
        (&["disk1..disk3", "disk1/dir"], &["disk1/dir", "inside"]),
    ];
    for (disks, words) in cases {
        assert_refused(&array, words, || array.vafs(&[&["mount"], disks].concat()));
    }
    let inside = || array.offline(&["mount", "--at", "disk2/here"]);
    assert_refused(&array, &["disk2/here", "inside"], inside);
}

#[test]
fn a_directory_with_files_in_it_does_not_become_a_member() {
    require!(can_mount());
    let array = array_and_bystanders();
    let words = ["disk-used", "not empty"];
    let create = |disk| run(&mut array.command(&["create", "disk-empty", disk]));
    assert_refused(&array, &words, || create("disk-used"));
    assert_refused(&array, &words, || array.vafs(&["add", "disk-empty", "disk-used"]));
    let replace = || array.vafs(&["rebuild", "--replace", "1", "--with", "disk-used"]);
    assert_refused(&array, &words, replace);
    array.unmount();
    assert_refused(&array, &["disk1", "already belongs"], || create("disk1"));
}

#[test]
fn members_that_are_in_use_are_not_mounted_again() {
    require!(can_mount());
    let array = array_and_bystanders();
    assert_refused(&array, &["already mounted"], || array.try_mount(&[]));
    assert_refused(&array, &["in use", "mnt"], || array.offline(&["mount", "--at", "other"]));
    assert!(array.path("dir").is_dir() && !array.dir().join("other").exists());
}

#[test]
fn a_filesystem_without_xattrs_is_refused_for_what_it_lacks() {
    only_on_directories!();
    require!(can_mount());
    let array = Array::blank(3);
    mount("none", array.member(3), "ramfs", MountFlags::empty(), None).unwrap();
    let ran = array.offline(&["create"]);
    let left = array.members.iter().flat_map(|member| member.read_dir().unwrap()).count();
    unmount(array.member(3), UnmountFlags::DETACH).unwrap();
    ran.exits(1).says("disk3").says("extended attributes");
    assert_eq!(left, 0);
}

#[test]
fn a_filesystem_without_hard_links_is_refused_for_what_it_lacks() {
    only_on_directories!();
    require!(can_mount() && has_tools(&["strace"]));
    let array = Array::blank(3);
    let mut create = Command::new("strace");
    create.args(["-f", "-o", "/dev/null", "-e", "inject=linkat:error=EPERM", "-P"]);
    create.arg(array.member(3).join(".vafs")).arg(binary()).arg("create").args(&array.members);
    run(&mut create).exits(1).says("disk3").says("hard links");
    assert_eq!(array.members.iter().flat_map(|member| member.read_dir().unwrap()).count(), 0);
}

#[test]
fn members_on_one_device_are_allowed_with_a_warning() {
    only_on_directories!();
    require!(can_mount());
    Array::blank(3).offline(&["create"]).ok().says("fail together");
}

#[test]
fn a_failure_past_the_parity_takes_force() {
    require!(can_mount());
    let array = array_and_bystanders();
    array.degrade(&[1]);
    array.vafs(&["sync"]).ok();
    assert_refused(&array, &["--force"], || array.vafs(&["degrade", "--fail", "2"]));
    array.vafs(&["degrade", "--fail", "2", "--force"]).ok();
    array.vafs(&["status"]).exits(4);
    array.vafs(&["rebuild"]).ok();
    array.assert_clean();
}

#[test]
fn the_mount_point_of_a_disk_that_did_not_mount_is_not_written_to() {
    only_on_directories!();
    require!(can_use_loop_disks());
    let mut sample = Sample::on(Array::on_disks(&MIXED_DISKS[..3], 1));
    sample.array.unmount();
    sample.array.disk(2).detach();
    let mounted = sample.array.try_mount(&[]).ok().says("degraded");
    assert!(!mounted.stderr.contains("fail together"));
    assert_eq!(column(&sample.array, "state"), ["ok", "missing", "ok"]);
    sample.change();
    sample.array.vafs(&["rebuild"]).exits(1).says("disk2").says("was a mount point");
    assert_eq!(fs::read_dir(sample.array.member(2)).unwrap().count(), 0);
    sample.array.vafs(&["rebuild", "--force"]).ok();
    sample.assert_redundant(1);
}
