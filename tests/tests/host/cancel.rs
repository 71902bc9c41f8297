//! `vafs cancel` calls off a job that is under way, and the array becomes what it was.

use crate::common::pause_midway;
use crate::members::{assert_outlives_any, column};
use crate::stream::stream;
use std::fs;
use vafs_tests::require;
use vafs_tests::rig::{Array, MIB, Tree, can_mount, noise, sized, wait_until};

/// Cancels a job on four members when it is partway through a large file.
fn cancel_midway(parity: usize, command: &[&str]) -> (Array, Tree) {
    let array = Array::mounted(4 - parity, parity);
    for (seed, size_bytes) in (0..).zip([0, 100, 20_000, 300_000]) {
        fs::write(array.path(seed.to_string()), noise(seed, size_bytes)).unwrap();
    }
    stream(&array.path("large"), sized(56, 512) * MIB);
    let tree = Tree::read(array.mnt());
    pause_midway(&array, command, 2 * MIB);
    array.vafs(&["cancel"]).ok();
    (array, tree)
}

fn assert_is_undone(parity: usize, command: &[&str]) {
    let (array, tree) = cancel_midway(parity, command);
    let assert_has_old_shape = || {
        assert_eq!(column(&array, "leaving"), [false; 4]);
        assert_eq!(array.status()["parity"], parity);
    };
    assert_has_old_shape();
    wait_until("all has its old layout", || array.status()["restriping"] == false);
    array.wait_until_healthy();
    assert_outlives_any(&array, parity, &tree);
    assert_has_old_shape();
    assert_eq!(array.status()["can_lose"], parity);
    array.assert_clean();
}

#[test]
fn a_cancelled_remove_keeps_the_member() {
    require!(can_mount());
    assert_is_undone(1, &["remove", "2"]);
}

#[test]
fn a_cancelled_reshape_to_more_parity_keeps_the_old_parity() {
    require!(can_mount());
    assert_is_undone(1, &["reshape", "--parity", "2"]);
}

#[test]
fn a_cancelled_reshape_to_less_parity_restores_the_old_parity() {
    require!(can_mount());
    assert_is_undone(2, &["reshape", "--parity", "1"]);
}

#[test]
fn a_cancelled_scrub_is_not_resumed_and_does_not_count_as_one() {
    require!(can_mount());
    let (array, _) = cancel_midway(1, &["scrub"]);
    wait_until("the scrub has stopped", || array.status()["job"].is_null());
    array.remount();
    let status = array.status();
    assert!(status["job"].is_null() && status["last_scrub"].is_null(), "{status}");
    array.assert_clean();
}

#[test]
fn a_pause_outlasts_a_refused_command_and_a_scrub() {
    require!(can_mount());
    let array = Array::mounted(3, 1);
    fs::write(array.path("large"), noise(1, 80 * MIB)).unwrap();
    pause_midway(&array, &["remove", "2"], 0);
    array.vafs(&["remove", "9"]).exits(1);
    array.vafs(&["scrub", "--background"]).ok().says("paused restripe");
    assert_eq!(array.status()["job"]["paused"], true);
}

#[test]
fn cancelling_a_scrub_that_waits_leaves_the_rebuild_before_it_as_it_is() {
    require!(can_mount());
    let mut array = Array::mounted(2, 1);
    fs::write(array.path("large"), noise(1, 80 * MIB)).unwrap();
    array.degrade(&[2]);
    let spare = array.new_directory();
    pause_midway(&array, &["rebuild", "--replace", "2", "--with", &spare], 0);
    let limit_bytes = array.status()["job"]["limit_bytes"].as_u64().expect("a limit");
    array.vafs(&["scrub", "--background"]).ok();
    array.vafs(&["cancel"]).ok();
    let job = &array.status()["job"];
    assert!(job["kind"] == "rebuild" && job["paused"] == true && job["limit_bytes"] == limit_bytes);
}
