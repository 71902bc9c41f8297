//! `vafs upgrade` of the frozen arrays that older releases wrote.

use crate::{can_use_drives, frozen_archive, script, unpack};
use std::path::Path;
use vafs_tests::rig::{Array, Entry, Tree, has_tools};

/// Checks an array before and after an upgrade, once upgrading it mounted and once not.
fn upgrade(name: &str, assert_is_whole: impl Fn(&Array)) {
    upgrade_once(name, true, &assert_is_whole);
    upgrade_once(name, false, &assert_is_whole);
}

fn upgrade_once(name: &str, is_mounted: bool, assert_is_whole: impl Fn(&Array)) {
    require!(can_use_drives() && has_tools(&["tar", "xz", "lsattr"]));
    let array = unpack(&frozen_archive(name));
    // One array has a lease that was not released, which the first mount waits out.
    array.try_mount(&["-o", "lease=6"]).ok();
    assert_is_whole(&array);
    array.vafs(&["status"]).says("`vafs upgrade`");
    if is_mounted {
        array.vafs(&["upgrade"]).ok().says("is upgraded");
        assert_is_whole(&array);
        array.unmount();
    } else {
        array.unmount();
        array.offline(&["upgrade"]).ok().says("is upgraded");
    }
    array.offline(&["upgrade"]).ok().says("Nothing to do");

    array.mount();
    assert!(!array.vafs(&["status"]).stdout.contains("vafs upgrade"));
    // One array has a failed member and half a restripe.
    array.vafs(&["rebuild"]).ok();
    array.wait_until_healthy();
    // A file of the new checksum among those of the old.
    script(&array, "seq 100000 > mnt/new");
    array.assert_clean();
    array.degrade(&[1]);
    array.remount();
    script(&array, "seq 100000 | cmp - mnt/new; rm mnt/new");
    assert_is_whole(&array);
    array.unmount();
    script(&array, "for disk in disk?; do [ -d $disk ] || blkid --probe $disk | grep vafs; done");
}

#[track_caller]
fn assert_shows(array: &Array, expected: &str, inside: &str) {
    Tree::read(array.dir().join(expected)).assert_is_copied_to(array.path(inside));
}

#[test]
fn the_array_of_version_1_is_whole_before_and_after() {
    upgrade("v1", |array| {
        let mut found = Tree::read(array.mnt());
        // tar cannot hold a socket.
        found.0.remove(Path::new("socket")).unwrap();
        let copied = |entry: &Entry| Entry { identity: Default::default(), ..entry.clone() };
        Tree::read(array.dir().join("expected")).assert_matches(&found, copied);
    });
}

#[test]
fn the_array_on_devices_is_whole_before_and_after() {
    upgrade("devices", |array| assert_shows(array, "expected", ""));
}

fn assert_is_shared_and_whole(array: &Array) {
    assert_eq!(array.status()["shared"], true);
    assert_shows(array, "expected", "");
}

// Two tests, so that the waits for the lease can overlap.
#[test]
fn the_shared_array_is_whole_before_and_after_an_upgrade_while_mounted() {
    upgrade_once("shared", true, assert_is_shared_and_whole);
}

#[test]
fn the_shared_array_is_whole_before_and_after_an_upgrade_while_unmounted() {
    upgrade_once("shared", false, assert_is_shared_and_whole);
}

#[test]
fn the_array_with_snapshots_is_whole_before_and_after() {
    upgrade("snapshots", |array| {
        assert_shows(array, "expected/present", "");
        for name in ["one", "two", "many7", "three"] {
            assert_shows(array, &format!("expected/{name}"), &format!(".snapshots/{name}"));
        }
    });
}

#[test]
fn the_array_with_volumes_is_whole_before_and_after() {
    upgrade("volumes", |array| {
        assert_shows(array, "expected/present", "");
        assert_shows(array, "expected/inner", "home/ann/inner/.snapshots/one");
    });
}

#[test]
fn the_protected_array_is_whole_before_and_after() {
    let text = "cd mnt; (lsattr -d *; stat -c '%n %i %.9W' *; cksum immutable append nodump) | diff ../shown -";
    upgrade("protection", |array| drop(script(array, text)));
}
