//! What a new user is likely to type, and what the command says to it.

use std::fs;
use vafs_tests::rig::{Array, Ran, binary, can_mount, run, sh};

fn typed(array: &Array, line: &str) -> Ran {
    run(&mut array.command(&line.split(' ').collect::<Vec<_>>()))
}

#[test]
fn mistake_before_a_mount_is_explained_and_leaves_nothing_behind() {
    if !can_mount() {
        return;
    }
    let array = Array::blank(3);
    fs::write(array.dir().join("file"), "").unwrap();
    for (line, code, advice) in [
        ("create disk1", 2, "2 to 32 members"),
        ("create disk1..disk3 --parity 3", 2, "the most is 2"),
        ("create disk1..disk3 --chunk 3k", 2, "power of two"),
        ("create disk3..disk1", 2, "from first to last"),
        ("create disk1 /dev/null", 1, "neither a directory nor a block device"),
        ("mount disk1..disk4", 1, "\"disk4\" cannot be read"),
        ("mount disk1..disk3 mnt", 1, "--at"),
        ("mount disk1..disk3 --at file/mnt", 1, "cannot make the mount point"),
        ("mount disk1..disk3 --cache lots", 2, "such as 64K"),
        ("mount disk1..disk3 -o fast", 2, "lists the options"),
        ("mount disk1..disk3 --on-event ./file", 1, "not a program"),
        ("status --at disk1", 1, "no array is mounted"),
    ] {
        assert_eq!(typed(&array, line).exits(code).says(advice).stdout, "", "{line}");
        let left = sh(array.dir(), "find . -mindepth 1 | sort | xargs").stdout;
        assert_eq!(left, "./disk1 ./disk2 ./disk3 ./file\n", "{line}");
    }
}

#[test]
fn mistake_on_a_mounted_array_is_explained() {
    if !can_mount() {
        return;
    }
    let array = Array::mounted(2, 1);
    for (line, code, advice) in [
        ("degrade --fail 0", 1, "the members are 1, 2, 3"),
        ("rebuild --replace 2", 2, "--with"),
        ("rebuild", 0, "Nothing to do"),
        ("reshape --parity 1", 0, "Nothing to do"),
        ("add disk1", 1, "already belongs to this array"),
        ("inspect disk1", 1, "has no file \"disk1\""),
        ("pause", 0, "No job is running"),
        ("mount disk1:disk2:disk3", 1, "already mounted"),
    ] {
        typed(&array, &format!("{line} --at mnt")).exits(code).says(advice);
    }
    array.assert_clean();
}

#[test]
fn change_of_members_tells_how_to_mount_and_an_outdated_list_is_noticed() {
    if !can_mount() {
        return;
    }
    let array = Array::mounted(2, 1);
    fs::create_dir(array.dir().join("new disk")).unwrap();
    let list = format!("mount it with: {0}/disk1 '{0}/new disk' {0}/disk3", array.dir().display());
    array.vafs(&["rebuild", "--replace", "2", "--with", "new disk"]).ok().says(&list);
    array.unmount();
    array.try_mount(&[]).ok().says("disk2\" holds no member").says("new disk) is missing");
}

#[test]
fn pipe_gets_plain_text_and_may_close_early() {
    if !can_mount() {
        return;
    }
    let array = Array::mounted(2, 1);
    let ran = sh(array.dir(), &format!("{:?} status --watch --at mnt | head -n 3", binary()));
    let ran = ran.ok().says("written");
    assert!(ran.stderr.is_empty() && !ran.stdout.contains('\x1b'), "{ran:?}");
    assert_eq!(array.vafs(&["scrub"]).ok().stderr, "");
}
