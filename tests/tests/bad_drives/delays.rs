//! Time that passes although no drive is dead: slow errors, a daemon that stands still, and discards.

use crate::film::Film;
use crate::{assert_no_member_was_failed, can_use_drives, on_flawed_drives, script};
use rustix::process::{Signal, kill_process};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;
use vafs_tests::rig::{Running, wait_briefly_until};

const DEADLINE: [&str; 2] = ["-o", "deadline=2"];
const PAST_THE_DEADLINE: Duration = Duration::from_millis(2500);

#[test]
fn a_sector_that_takes_longer_than_the_deadline_is_rewritten_and_its_drive_stays() {
    require!(can_use_drives());
    let (array, drives) = on_flawed_drives(2, 1);
    let film = Film::write(&array);
    array.unmount();
    let place = film.place_of(64, &drives);
    let drive = &drives[place.drive];
    drive.spoil_slowly(place.address..place.address + 1, PAST_THE_DEADLINE);
    array.try_mount(&DEADLINE).ok();
    array.vafs(&["scrub"]).ok().says("healthy");
    assert_eq!(drive.flaws(), 0);
    assert!((1..=2).contains(&drive.requests().failed_reads), "{:?}", drive.requests());
    assert_no_member_was_failed(&array);
    film.assert_is_held_without(&array, (place.drive + 1) % 3 + 1);
}

#[test]
fn a_daemon_that_stands_still_for_longer_than_the_deadline_fails_no_member() {
    require!(can_use_drives());
    let (array, drives) = on_flawed_drives(2, 1);
    array.unmount();
    array.try_mount(&DEADLINE).ok();
    let text = "until [ -e stop ]; do dd if=/dev/zero of=mnt/file bs=1M count=4 conv=fsync; done";
    let writer = Running::start(Command::new("sh").args(["-ec", text]).current_dir(array.dir()));
    for _ in 0..3 {
        // Spinning stops the daemon in the middle of its writes, when it has a deadline to miss.
        let before = drives[0].requests().writes;
        wait_briefly_until("the daemon writes", || {
            (0..100_000).any(|_| drives[0].requests().writes > before + 2)
        });
        kill_process(array.pid(), Signal::STOP).unwrap();
        sleep(PAST_THE_DEADLINE);
        kill_process(array.pid(), Signal::CONT).unwrap();
    }
    script(&array, "touch stop");
    writer.finish_soon().ok();
    assert_no_member_was_failed(&array);
}

#[test]
fn freed_blocks_are_discarded_unless_the_mount_has_nodiscard() {
    require!(can_use_drives());
    let (array, drives) = on_flawed_drives(2, 1);
    let discards = || drives.iter().map(|drive| drive.requests().discards).collect::<Vec<_>>();
    let write_and_delete = "head -c 12M /dev/zero > mnt/file; $VAFS sync --at mnt
        rm mnt/file; $VAFS sync --at mnt";
    array.unmount();
    let before = discards();
    array.try_mount(&["-o", "nodiscard"]).ok();
    script(&array, write_and_delete);
    // Discards go in the background, and get the time to show.
    sleep(Duration::from_secs(2));
    array.unmount();
    assert_eq!(discards(), before);

    array.mount();
    script(&array, write_and_delete);
    wait_briefly_until("every drive has had a discard", || {
        discards().iter().zip(&before).all(|(now, before)| now > before)
    });
}
