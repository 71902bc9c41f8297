//! Programs act on what `df` says at once, so it must be true at every moment.

use crate::common::{events, pause_midway, write_durably};
use crate::members::column;
use crate::stream::{assert_streamed, free_bytes, stream};
use rustix::fs::{FallocateFlags, fallocate};
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use vafs_tests::require;
use vafs_tests::rig::{Array, Format, MIB, can_use_loop_disks, noise, sized, wait_briefly_until};

const EQUAL: &[u64] = &[96; 3];
const UNEQUAL: &[u64] = &[48, 48, 96, 192, 192];

fn on_ext4(sizes_mib: &[u64], parity: usize) -> Array {
    let disks: Vec<_> = sizes_mib.iter().map(|&size| (Format::Ext4, size)).collect();
    Array::on_disks(&disks, parity)
}

/// Runs a check with each parity that the disks allow up to 2.
fn with_each_parity(sizes_mib: &[u64], check: fn(&Array)) {
    let sizes_mib: Vec<_> = sizes_mib.iter().map(|size| size * sized(1, 10)).collect();
    (1..=sizes_mib.len() / 2).for_each(|parity| check(&on_ext4(&sizes_mib, parity)));
}

/// Writes what `assert_streamed` expects over the start of a file, with one fsync at the end.
#[track_caller]
fn fill(path: &Path, size_bytes: u64) {
    let mut file = File::options().write(true).create(true).truncate(false).open(path).unwrap();
    for count in 0..size_bytes.div_ceil(MIB) {
        let piece = noise(count, MIB.min(size_bytes - count * MIB));
        if let Err(error) = file.write_all(&piece) {
            panic!("after {count} MiB of {}: {error}", size_bytes / MIB);
        }
    }
    file.sync_all().unwrap();
}

/// Makes a file, lets `prepare` have it and the room that `df` offers, and fills that room.
fn assert_offer_holds(array: &Array, prepare: fn(&File, u64)) {
    let path = array.path("all");
    let file = File::create(&path).unwrap();
    let offered = free_bytes(array.mnt());
    prepare(&file, offered);
    drop(file);
    fill(&path, offered);
    array.remount();
    assert_eq!(array.status()["state"], "healthy");
    assert_streamed(&path, offered);
}

fn assert_offer_can_be_written(array: &Array) {
    assert_offer_holds(array, |_, _| ());
}

fn assert_offer_can_be_reserved(array: &Array) {
    assert_offer_holds(array, |file, offered| {
        assert_eq!(fallocate(file, FallocateFlags::empty(), 0, offered), Ok(()), "{offered} bytes");
    });
}

#[test]
fn all_that_df_offers_on_equal_disks_can_be_written() {
    require!(can_use_loop_disks());
    with_each_parity(EQUAL, assert_offer_can_be_written);
}

#[test]
fn all_that_df_offers_on_unequal_disks_can_be_written() {
    require!(can_use_loop_disks());
    with_each_parity(UNEQUAL, assert_offer_can_be_written);
}

#[test]
fn all_that_df_offers_on_equal_disks_can_be_taken_by_one_fallocate() {
    require!(can_use_loop_disks());
    with_each_parity(EQUAL, assert_offer_can_be_reserved);
}

#[test]
fn all_that_df_offers_on_unequal_disks_can_be_taken_by_one_fallocate() {
    require!(can_use_loop_disks());
    with_each_parity(UNEQUAL, assert_offer_can_be_reserved);
}

fn assert_df_follows_at_once(free: fn(&Path)) {
    let array = on_ext4(EQUAL, 1);
    let paths: Vec<_> = (0..10).map(|number| array.path(number.to_string())).collect();
    paths.iter().for_each(|path| fill(path, 8 * MIB));
    array.remount();
    let before = free_bytes(array.mnt());
    for (count, path) in (1..).zip(&paths[..5]) {
        free(path);
        let gained = free_bytes(array.mnt()).saturating_sub(before);
        assert!(gained.abs_diff(count * 8 * MIB) < 2 * MIB, "{gained} bytes for {count} files");
    }
    assert_offer_can_be_written(&array);
}

#[test]
fn df_shows_at_once_what_unlink_freed() {
    require!(can_use_loop_disks());
    assert_df_follows_at_once(|path| fs::remove_file(path).unwrap());
}

#[test]
fn df_shows_at_once_what_truncate_freed() {
    require!(can_use_loop_disks());
    assert_df_follows_at_once(|path| {
        File::options().write(true).open(path).unwrap().set_len(0).unwrap();
    });
}

#[test]
fn df_leaves_out_the_room_that_a_running_remove_needs() {
    require!(can_use_loop_disks());
    let array = on_ext4(&[128; 4], 1);
    let old_bytes = stream(&array.path("old"), 144 * MIB);
    array.remount();
    pause_midway(&array, &["remove", "2"], 0);
    let offered = free_bytes(array.mnt());
    assert!(offered > 16 * MIB, "df offers only {offered} bytes");
    let new_bytes = stream(&array.path("new"), offered);
    assert!(new_bytes * 10 >= offered * 9, "{new_bytes} bytes fitted, of {offered}");
    array.vafs(&["resume", "--limit", "0"]).ok();
    wait_briefly_until("the member has left", || column(&array, "number").len() == 3);
    array.wait_until_healthy();
    array.assert_clean();
    assert_streamed(&array.path("old"), old_bytes);
    assert_streamed(&array.path("new"), new_bytes);
}

#[test]
fn rebuild_refuses_a_disk_in_the_old_place_that_is_too_small_for_its_share() {
    require!(can_use_loop_disks());
    let mut array = on_ext4(EQUAL, 1);
    let size_bytes = stream(&array.path("file"), 110 * MIB);
    array.vafs(&["sync"]).ok();
    array.degrade(&[2]);
    array.swap_disk(2, Format::Ext4, 40);
    array.vafs(&["rebuild", "--background"]).exits(1).says("disk2").says("MiB");
    write_durably(array.path("after"), &noise(1, MIB));
    array.remount();
    assert!(!array.member(2).join(".vafs").exists(), "the small disk was taken");

    array.swap_disk(2, Format::Ext4, EQUAL[1]);
    array.vafs(&["rebuild"]).ok();
    array.assert_clean();
    assert_streamed(&array.path("file"), size_bytes);
}

/// An empty array, and the size of a file that leaves 15% of it free.
fn array_and_most_of_it() -> (Array, u64) {
    let array = on_ext4(&[sized(64, 1024); 3], 1);
    let total_bytes = array.status()["total_bytes"].as_u64().unwrap();
    let size_bytes = free_bytes(array.mnt()) - total_bytes * 15 / 100;
    (array, size_bytes)
}

#[track_caller]
fn assert_space_was_never_low(array: &Array) {
    array.vafs(&["sync"]).ok();
    assert_eq!(events(array, "low-space"), [""; 0]);
}

#[test]
fn streaming_a_file_that_leaves_room_raises_no_low_space_event() {
    require!(can_use_loop_disks());
    let (array, size_bytes) = array_and_most_of_it();
    fill(&array.path("file"), size_bytes);
    assert_space_was_never_low(&array);
}

#[test]
fn rewriting_a_file_that_leaves_room_raises_no_low_space_event() {
    require!(can_use_loop_disks());
    let ((array, size_bytes), name) = (array_and_most_of_it(), "file");
    // In small steps, so that only the rewriting can be to blame.
    let mut file = File::create(array.path(name)).unwrap();
    for _ in 0..size_bytes / (4 * MIB) {
        file.write_all(&noise(0, 4 * MIB)).and_then(|()| file.sync_all()).unwrap();
    }
    assert_space_was_never_low(&array);
    fill(&array.path(name), size_bytes);
    assert_space_was_never_low(&array);
    file.set_len(0).unwrap();
    fill(&array.path(name), size_bytes);
    assert_space_was_never_low(&array);
}

#[test]
fn a_disk_with_too_few_inodes_is_refused() {
    require!(can_use_loop_disks());
    let mut array = on_ext4(EQUAL, 1);
    (0..400).for_each(|it| fs::write(array.path(it.to_string()), "").unwrap());
    array.vafs(&["sync"]).ok();
    let disk = array.new_disk(Format::Ext4OfFewInodes, 96);
    array.vafs(&["add", &disk]).exits(1).says("free inodes");
    array.vafs(&["rebuild", "--replace", "2", "--with", &disk]).exits(1).says("free inodes");
}

#[test]
fn a_full_array_takes_a_replacement_like_its_other_disks() {
    require!(can_use_loop_disks());
    let mut array = Array::on_disks(&[(Format::Ext4WithReserve, 128); 3], 1);
    write_durably(array.path("filler"), &noise(1, free_bytes(array.mnt()) * 97 / 100));
    array.vafs(&["sync"]).ok();
    let disk = array.new_disk(Format::Ext4WithReserve, 128);
    array.vafs(&["rebuild", "--replace", "2", "--with", &disk]).ok();
}

#[test]
fn a_reshape_of_unequal_disks_ends_although_what_df_offers_is_written() {
    require!(can_use_loop_disks());
    let array = on_ext4(&[150, 150, 250, 400], 1);
    write_durably(array.path("old"), &noise(1, 100 * MIB));
    pause_midway(&array, &["reshape", "--parity", "2"], 0);
    write_durably(array.path("new"), &noise(2, free_bytes(array.mnt()) * 97 / 100));
    array.vafs(&["resume", "--limit", "0"]).ok();
    wait_briefly_until("the reshape has ended", || array.status()["restriping"] == false);
}
