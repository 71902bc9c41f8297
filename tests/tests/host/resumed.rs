//! A job that is cut short still names, at its end, the files that it found lost before.

use crate::common::{pause_midway, write_durably};
use crate::members::{Placement, flip_bit};
use crate::stream::stream;
use std::fs;
use vafs_tests::require;
use vafs_tests::rig::{Array, MIB, can_mount, noise, wait_until};

fn assert_loss_is_remembered(job: &str, interrupt: fn(&Array)) {
    let (array, contents) = (Array::mounted(2, 1), noise(1, MIB));
    write_durably(array.path("victim"), &contents);
    stream(&array.path("later"), 96 * MIB);
    array.remount();
    let placement = Placement::of(&array, "victim");
    let (first, second) = (placement.columns[0], placement.columns[1]);
    array.unmount();
    let offset_bytes = placement.first_group_offset(&contents);
    for member in [first, second] {
        flip_bit(placement.subfile(member), offset_bytes);
    }
    array.mount();
    if job == "rebuild" {
        array.degrade(&[second]);
        array.empty(second);
    }

    pause_midway(&array, &[job], 4 * MIB);
    array.vafs(&["sync"]).ok();
    assert_eq!(array.status()["job"]["kind"], job);
    interrupt(&array);
    array.mount();
    wait_until("the job has ended", || {
        let status = array.status();
        let is_done = job == "rebuild" || !status["last_scrub"].is_null();
        let mut states = status["members"].as_array().unwrap().iter().map(|it| &it["state"]);
        is_done && status["job"].is_null() && states.all(|it| it != "rebuilding")
    });

    for _ in 0..2 {
        array.vafs(&["status"]).exits(4).says("victim");
        assert_eq!(array.status()["damaged"].as_array().unwrap().len(), 1);
        array.remount();
    }
    assert!(fs::read(array.path("victim")).is_err());
}

#[test]
fn a_scrub_names_a_file_that_it_found_lost_before_an_unmount() {
    require!(can_mount());
    assert_loss_is_remembered("scrub", Array::unmount);
}

#[test]
fn a_scrub_names_a_file_that_it_found_lost_before_a_kill() {
    require!(can_mount());
    assert_loss_is_remembered("scrub", Array::kill);
}

#[test]
fn a_rebuild_names_a_file_that_it_found_lost_before_an_unmount() {
    require!(can_mount());
    assert_loss_is_remembered("rebuild", Array::unmount);
}

#[test]
fn a_rebuild_names_a_file_that_it_found_lost_before_a_kill() {
    require!(can_mount());
    assert_loss_is_remembered("rebuild", Array::kill);
}
