//! `vafs replace` of a disk that still works.

use crate::film::Film;
use crate::{BLOCK, DRIVE_MIB, can_use_drives, on_flawed_drives, script, take_out};
use vafs_tests::rig::{Array, FlawedDrive, MIB, Running, Tree, noise, run, wait_briefly_until};

/// A mounted 2+1 array with the film, of which one block has rotted on a member. Only the member that
/// `old` numbers, whose disk is to be replaced, lets that block be restored.
fn with_a_rotten_block() -> (Array, Vec<FlawedDrive>, Film, usize) {
    let (mut array, drives) = on_flawed_drives(2, 1);
    let film = Film::write(&array);
    array.unmount();
    let place = film.place_of(64, &drives);
    array.device(place.drive + 1).overwrite(place.address * BLOCK as u64, &noise(2, 512));
    array.mount();
    (array, drives, film, (place.drive + 1) % 3 + 1)
}

/// Begins a replacement that is too slow ever to end by itself.
fn begin_slowly(array: &mut Array, old: usize) {
    let new = array.new_device(DRIVE_MIB);
    array.vafs(&["replace", &old.to_string(), &new, "--background", "--limit", "1"]).ok();
    wait_briefly_until("it has begun", || array.status()["job"]["done_bytes"].as_u64() > Some(0));
    let status = array.status();
    assert!(status["job"]["done_bytes"].as_u64() < Some(MIB), "it is at the film: {status:#}");
    assert!(status["members"][old - 1]["replaces"].is_string(), "{status:#}");
}

/// Takes the old disk out, and shows that the new one has its share of the film.
#[track_caller]
fn assert_is_replaced(array: &mut Array, old: usize, film: &Film) {
    let status = array.status();
    let (member, new) = (&status["members"][old - 1], array.dir().join("disk4"));
    assert!(status["state"] == "healthy" && member["replaces"].is_null(), "{status:#}");
    assert_eq!(member["path"].as_str(), new.canonicalize().unwrap().to_str());
    take_out(array, &format!("disk{old}"));
    array.vafs(&["scrub"]).ok();
    film.assert_is_held_without(array, old % 3 + 1);
}

#[test]
fn a_member_is_named_by_its_number_its_path_or_its_serial_number() {
    require!(can_use_drives());
    let mut array = Array::on_devices(&[DRIVE_MIB; 3], 1);
    let film = Film::write(&array);
    let serial = format!("{} from byte 0", array.device(3).image().display());
    let new = [(); 3].map(|()| array.new_device(DRIVE_MIB));
    for unknown in ["4", "disk5", "no such serial"] {
        array.vafs(&["replace", unknown, "disk4"]).exits(1).says("no member");
    }
    for (number, name) in [(1, "1"), (2, "disk2"), (3, &serial)] {
        let old = array.device(number).node().display().to_string();
        array
            .vafs(&["replace", name, &new[number - 1]])
            .ok()
            .says(&format!("{old} is no longer used"));
    }
    array.members.drain(..3);
    array.remount();
    array.assert_clean();
    film.assert_is_whole(&array);
}

#[test]
fn a_rotten_block_on_another_member_costs_nothing_and_the_old_disk_is_only_read() {
    require!(can_use_drives());
    let (mut array, drives, film, old) = with_a_rotten_block();
    begin_slowly(&mut array, old);
    let before = drives[old - 1].requests();
    script(&array, "seq 100000 > mnt/during; $VAFS sync --at mnt");
    array.vafs(&["resume", "--limit", "0"]).ok();
    array.wait_until_healthy();
    assert_is_replaced(&mut array, old, &film);
    script(&array, "seq 100000 | cmp - mnt/during");
    assert_eq!(drives[old - 1].requests(), before);
}

#[test]
fn parity_stands_in_where_the_old_disk_is_unreadable() {
    require!(can_use_drives());
    let (mut array, drives) = on_flawed_drives(2, 1);
    let film = Film::write(&array);
    array.remount();
    let place = film.place_of(64, &drives);
    drives[place.drive].spoil(place.address..place.address + 8);
    let (old, new) = (place.drive + 1, array.new_device(DRIVE_MIB));
    array.vafs(&["replace", &old.to_string(), &new]).ok();
    assert_is_replaced(&mut array, old, &film);
    assert_eq!(drives[place.drive].flaws(), 8);
}

#[test]
fn a_replacement_goes_on_with_the_old_disk_after_a_kill() {
    require!(can_use_drives());
    let (mut array, drives, film, old) = with_a_rotten_block();
    begin_slowly(&mut array, old);
    let before = drives[old - 1].requests();
    script(&array, "seq 100000 > mnt/during; sync mnt/during");
    array.kill();
    // The members as fstab still has them, without the new disk.
    array.vafs(&["mount", "disk1", "disk2", "disk3"]).ok();
    array.wait_until_healthy();
    assert_is_replaced(&mut array, old, &film);
    script(&array, "seq 100000 | cmp - mnt/during");
    assert_eq!(drives[old - 1].requests(), before);
}

#[test]
fn an_old_disk_that_has_got_another_name_is_called_by_that() {
    require!(can_use_drives());
    let mut array = Array::on_devices(&[DRIVE_MIB; 3], 1);
    Film::write(&array);
    begin_slowly(&mut array, 2);
    array.unmount();
    array.device(2).attach(512);
    let node = array.device(2).node().to_owned();
    let mount = array.try_mount(&[]).ok();
    array.wait_until_healthy();
    array.vafs(&["events"]).ok().says(&format!("({node:?}) is no longer used"));
    assert!(!mount.stderr.contains("is not used"), "{}", mount.stderr);
}

#[test]
fn a_disk_of_an_array_that_is_not_mounted_is_replaced() {
    require!(can_use_drives());
    let (mut array, _drives, film, old) = with_a_rotten_block();
    array.unmount();
    let new = array.new_device(DRIVE_MIB);
    let replace = ["replace", &old.to_string(), &new, "disk1", "disk2", "disk3"];
    run(&mut array.command(&replace)).ok().says("healthy");
    take_out(&mut array, &format!("disk{old}"));
    array.mount();
    assert_is_replaced(&mut array, old, &film);
}

#[test]
fn cancel_gives_the_old_disk_its_place_back() {
    require!(can_use_drives());
    let mut array = Array::on_devices(&[DRIVE_MIB; 3], 1);
    Film::write(&array);
    begin_slowly(&mut array, 2);
    script(&array, "seq 100000 > mnt/during; echo edit | dd of=mnt/film conv=notrunc,fsync");
    let tree = Tree::read(array.mnt());
    array.vafs(&["cancel"]).ok().says("the old disk stays");
    array.wait_until_healthy();
    assert_eq!(array.status()["members"][1]["path"].as_str(), array.device(2).node().to_str());
    take_out(&mut array, "disk4");
    array.assert_clean();
    array.degrade(&[1]);
    array.remount();
    tree.assert_is_copied_to(array.mnt());
}

#[test]
fn a_rebuild_does_not_inherit_the_limit_of_a_scrub() {
    require!(can_use_drives());
    let mut array = Array::on_devices(&[DRIVE_MIB; 3], 1);
    let film = Film::write(&array);
    // At one byte a second, neither job would ever end.
    array.vafs(&["scrub", "--background", "--limit", "1"]).ok();
    array.degrade(&[2]);
    let new = array.new_device(DRIVE_MIB);
    let mut replace = array.command(&["replace", "2", &new, "--at", "mnt"]);
    Running::start(&mut replace).finish_soon().ok().says("healthy");
    let job = &array.status()["job"];
    assert!(job["kind"] == "scrub" && job["limit_bytes"] == 1, "{job}");
    take_out(&mut array, "disk2");
    film.assert_is_held_without(&array, 1);
}
