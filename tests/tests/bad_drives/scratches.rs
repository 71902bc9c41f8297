//! Runs of unreadable blocks that a scrub, a rebuild or a restripe meets.

use crate::film::{Film, Place};
use crate::{DRIVE_MIB, assert_no_member_was_failed, can_use_drives, on_flawed_drives, take_out};
use vafs_tests::rig::FlawedDrive;

const SCRATCH_BLOCKS: u64 = 8;

fn scratch(drives: &[FlawedDrive], place: Place) {
    drives[place.drive].spoil(place.address..place.address + SCRATCH_BLOCKS);
}

/// A block of the film, at this index or a whole number of scratches later, that is not on the given drive.
fn place_off_drive(film: &Film, drives: &[FlawedDrive], from: usize, drive: usize) -> Place {
    let mut places =
        (from..).step_by(SCRATCH_BLOCKS as usize).map(|index| film.place_of(index, drives));
    places.find(|place| place.drive != drive).unwrap()
}

#[test]
fn a_scrub_rewrites_a_scratch() {
    require!(can_use_drives());
    let (array, drives) = on_flawed_drives(2, 1);
    let film = Film::write(&array);
    array.remount();
    let place = film.place_of(64, &drives);
    scratch(&drives, place);
    array.vafs(&["scrub"]).ok().says(", 8 repaired");
    assert_eq!(drives[place.drive].flaws(), 0);
    assert_no_member_was_failed(&array);
    array.assert_clean();
    film.assert_is_held_without(&array, (place.drive + 1) % 3 + 1);
}

#[test]
fn a_scratch_costs_nothing_in_a_rebuild_that_has_parity_to_spare() {
    require!(can_use_drives());
    let (mut array, drives) = on_flawed_drives(2, 2);
    let film = Film::write(&array);
    let place = film.place_of(64, &drives);
    let dead = place_off_drive(&film, &drives, 64, place.drive).drive + 1;
    array.degrade(&[dead]);
    array.remount();
    scratch(&drives, place);
    let new = array.new_device(DRIVE_MIB);
    array.vafs(&["replace", &dead.to_string(), &new]).ok().says("healthy");
    assert!(drives[place.drive].requests().failed_reads > 0);
    take_out(&mut array, &format!("disk{dead}"));
    film.assert_is_held_without(&array, place.drive + 1);
}

#[test]
fn a_scratch_in_a_rebuild_without_parity_hides_only_its_groups_and_only_while_it_lasts() {
    require!(can_use_drives());
    let (mut array, drives) = on_flawed_drives(2, 1);
    let film = Film::write(&array);
    let place = film.place_of(64, &drives);
    let dead = place_off_drive(&film, &drives, 64, place.drive).drive + 1;
    array.degrade(&[dead]);
    array.remount();
    scratch(&drives, place);
    let new = array.new_device(DRIVE_MIB);
    array.vafs(&["replace", &dead.to_string(), &new]).exits(4).says("film");
    take_out(&mut array, &format!("disk{dead}"));
    array.remount();
    // Each of the groups has one block of data on the dead drive, and one in the scratch.
    assert_eq!(film.unreadable_blocks(&array), 2 * SCRATCH_BLOCKS as usize);

    drives[place.drive].mend();
    array.vafs(&["scrub"]).ok().says("healthy");
    film.assert_is_held_without(&array, place.drive + 1);
}

#[test]
fn scratches_in_different_groups_cost_nothing_in_a_restripe() {
    require!(can_use_drives());
    let (mut array, drives) = on_flawed_drives(2, 1);
    let film = Film::write(&array);
    array.remount();
    let first = film.place_of(64, &drives);
    let second = place_off_drive(&film, &drives, 608, first.drive);
    [first, second].into_iter().for_each(|place| scratch(&drives, place));
    let new = array.new_device(DRIVE_MIB);
    array.vafs(&["add", &new]).ok().says("healthy");
    assert!([first, second].iter().all(|it| drives[it.drive].requests().failed_reads > 0));
    assert_no_member_was_failed(&array);
    film.assert_is_held_without(&array, 4);
}

#[test]
fn a_remove_that_unreadable_sectors_hold_up_ends_only_on_the_owner_s_word() {
    require!(can_use_drives());
    let (array, drives) = on_flawed_drives(3, 1);
    let film = Film::write(&array);
    array.remount();
    // The first blocks of the first two chunks, which are in one group.
    let layout = array.vafs(&["inspect", "--json", "mnt/film"]).ok().json();
    let chunk_blocks = layout["ranges"][0]["chunk_bytes"].as_u64().unwrap() as usize / crate::BLOCK;
    let places = [0, chunk_blocks].map(|index| film.place_of(index, &drives));
    places.into_iter().for_each(|place| scratch(&drives, place));
    array.vafs(&["remove", "4"]).exits(1).says("film").says("vafs resume --give-up");
    assert_eq!(array.status()["restriping"], true);

    array.vafs(&["resume", "--give-up"]).exits(4).says("lost: /film");
    let status = array.status();
    assert!(status["restriping"] == false && status["members"][3].is_null(), "{status:#}");
    array.remount();
    assert_eq!(film.unreadable_blocks(&array), 2 * SCRATCH_BLOCKS as usize);
}
