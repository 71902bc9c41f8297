//! Members that are renamed, copied elsewhere, or put back from a backup.

use crate::members::{Placement, column, put_back};
use crate::sample::Sample;
use std::os::unix::fs::MetadataExt;
use vafs_tests::rig::{Array, Entry, Tree, can_mount, has_tools, sh};

#[test]
fn disks_mount_in_any_order_and_at_new_paths() {
    only_on_directories!();
    require!(can_mount());
    let mut sample = Sample::new(2, 1);
    sample.array.unmount();
    sh(sample.array.dir(), "mv disk1 moved; mv disk3 disk1").ok();
    sample.array.members = ["disk2", "disk1", "moved"].map(|it| sample.array.dir().join(it)).into();
    sample.array.try_mount(&[]).ok().says("healthy");
    assert!(column(&sample.array, "path")[0].as_str().unwrap().ends_with("/moved"));
    sample.assert_redundant(1);
}

#[test]
fn a_member_moved_with_rsync_mounts_healthy_and_its_links_are_repaired() {
    only_on_directories!();
    require!(can_mount() && has_tools(&["rsync"]));
    let sample = Sample::new(2, 1);
    let array = &sample.array;
    array.unmount();
    sh(array.dir(), "rsync -aHX disk2/ copy").ok();
    put_back(&array.dir().join("copy"), array.member(2));
    array.try_mount(&[]).ok().says("healthy");
    sample.assert_intact();
    array.vafs(&["scrub"]).ok();
    array.remount();
    for name in ["large", "small", "docs/deep/deeper/leaf"] {
        let inspection = array.vafs(&["inspect", "--json", &format!("mnt/{name}")]).json();
        let inode = array.member(2).join(name).metadata().unwrap().ino();
        assert_eq!(inspection["subfiles"][1]["inode"], inode, "{name}");
    }
    sample.assert_redundant(1);
}

#[test]
fn a_member_moved_with_plain_cp_reads_right_and_is_restored() {
    only_on_directories!();
    require!(can_mount());
    let sample = Sample::new(2, 1);
    let array = &sample.array;
    array.unmount();
    sh(array.dir(), "cp -r disk1 copy").ok();
    put_back(&array.dir().join("copy"), array.member(1));
    array.mount();
    sample.assert_intact();
    array.vafs(&["rebuild"]).ok();
    assert_eq!(array.member(1).join("large").metadata().unwrap().nlink(), 2);
    sample.assert_redundant(1);
}

#[test]
fn names_and_contents_are_salvaged_after_all_members_were_moved_with_plain_cp() {
    require!(can_mount());
    let sample = Sample::new(2, 1);
    sample.array.unmount();
    sh(sample.array.dir(), "for disk in disk?; do cp -r $disk c; rm -r $disk; mv c $disk; done")
        .ok();
    sample.array.offline(&["salvage", "--to", "out"]).ok();
    let contents = |it: &Entry| (it.size_bytes, it.contents, it.target.clone());
    sample.tree.assert_matches(&Tree::read(sample.array.dir().join("out")), contents);
}

#[test]
fn a_member_put_back_from_an_old_backup_is_seen_as_stale_and_repaired() {
    only_on_directories!();
    require!(can_mount());
    let mut sample = Sample::new(2, 1);
    for member in 1..=3 {
        sample.array.unmount();
        sh(sample.array.dir(), &format!("cp -a disk{member} backup")).ok();
        sample.array.mount();
        sample.change();
        sample.array.unmount();
        put_back(&sample.array.dir().join("backup"), sample.array.member(member));
        let status = sample.array.offline(&["status", "--json"]).exits(3).json();
        assert_eq!(status["members"][member - 1]["state"], "stale");
        sample.array.mount();
        sample.assert_intact();
        sample.array.wait_until_healthy();
    }
    sample.assert_redundant(1);
}

#[test]
fn a_subfile_put_back_from_an_old_backup_is_not_believed_and_is_repaired() {
    only_on_directories!();
    require!(can_mount());
    let mut sample = Sample::new(2, 1);
    let placement = Placement::of(&sample.array, "docs/growing");
    for member in 1..=3 {
        let subfile = placement.subfile(member).display();
        sh(sample.array.dir(), &format!("cp -a {subfile} backup")).ok();
        sample.change();
        sample.array.unmount();
        sh(sample.array.dir(), &format!("cp -a backup {subfile}")).ok();
        sample.array.mount();
        let [expected, found] = ["source", "mnt"]
            .map(|root| std::fs::read(sample.array.dir().join(root).join("docs/growing")).unwrap());
        assert!(expected == found);
        sample.assert_intact();
        sample.array.vafs(&["scrub"]).ok();
        assert_ne!(column(&sample.array, "checksum_errors")[member - 1], 0);
    }
    sample.assert_redundant(1);
}

#[test]
fn an_array_that_was_mounted_through_symlinks_is_rebuilt() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    array.unmount();
    sh(array.dir(), "for n in 1 2 3; do ln -s disk$n link$n; done").ok();
    array.vafs(&["mount", "link1..link3"]).ok();
    for member in [3, 1] {
        array.degrade(&[member]);
        sh(array.dir(), &format!("echo new > mnt/without-{member}")).ok();
        array.vafs(&["rebuild"]).ok();
        array.assert_clean();
    }
}
