//! The daemon is told to end while programs still work in the array.

use crate::common::python;
use std::fs;
use std::time::Duration;
use vafs_tests::require;
use vafs_tests::rig::{
    Array, Format, Running, can_mount, can_use_loop_disks, cannot_run, has_tools, sh, sized,
    wait_briefly_until,
};

/// Round after round, `end` takes the array down under `writers.py`. Calling its last argument
/// stops the programs.
fn assert_closed_files_outlast(rounds: u64, end: fn(&Array, Running, &dyn Fn())) {
    let array = Array::on_disks(&[(Format::Ext4, 600); 3], 1);
    let [ledger, stop] = ["ledger", "stop"].map(|name| array.dir().join(name));
    array.unmount();
    let mut daemon = array.serve("");
    for round in 0..rounds {
        let dir = array.path(round.to_string());
        fs::create_dir(&dir).unwrap();
        fs::write(&ledger, "").unwrap();
        let args = [ledger.to_str().unwrap(), stop.to_str().unwrap(), &round.to_string()];
        let mut programs = python(&dir, include_str!("writers.py"), &args);
        let goal = fastrand::Rng::with_seed(round).usize(50..600);
        wait_briefly_until("the programs have got on", || {
            programs.has_ended() || fs::read_to_string(&ledger).unwrap().lines().count() >= goal
        });
        assert!(!programs.has_ended(), "{:?}", programs.finish().stdout);

        end(&array, daemon, &|| fs::write(&stop, "").unwrap());
        assert_eq!(programs.finish_soon().ok().stderr, "");
        fs::remove_file(&stop).unwrap();

        daemon = array.serve("");
        let closed = fs::read_to_string(&ledger).unwrap();
        let is_whole = |entry: &&str| {
            let (name, size) = entry.split_once(' ').unwrap();
            let line = format!("{name}\n");
            let written = line.bytes().cycle().take(size.parse().unwrap());
            fs::read(dir.join(name)).is_ok_and(|found| found.into_iter().eq(written))
        };
        let lost: Vec<_> = closed.lines().filter(|entry| !is_whole(entry)).collect();
        let (count, all) = (lost.len(), closed.lines().count());
        assert!(count == 0, "round {round}: {count} of {all} are not whole, first {}", lost[0]);
        fs::remove_dir_all(dir).unwrap();
    }
    array.assert_clean();
}

fn detach(array: &Array) {
    sh(array.dir(), "umount -il mnt").ok();
    std::thread::sleep(Duration::from_millis(fastrand::u64(..100)));
}

#[test]
fn sigterm_under_load_loses_no_closed_file() {
    require!(can_use_loop_disks() && has_tools(&["python3"]));
    assert_closed_files_outlast(sized(4, 100), |array, daemon, stop_programs| {
        array.terminate();
        daemon.finish_soon().ok();
        stop_programs();
    });
}

#[test]
fn a_lazy_unmount_under_load_loses_no_closed_file() {
    require!(can_use_loop_disks() && has_tools(&["python3"]));
    assert_closed_files_outlast(sized(2, 50), |array, daemon, stop_programs| {
        detach(array);
        stop_programs();
        daemon.finish_soon().ok();
    });
}

#[test]
fn sigterm_after_a_lazy_unmount_under_load_loses_no_closed_file() {
    require!(can_use_loop_disks() && has_tools(&["python3"]));
    assert_closed_files_outlast(sized(2, 50), |array, daemon, stop_programs| {
        detach(array);
        array.terminate();
        daemon.finish_soon().ok();
        stop_programs();
    });
}

const HOLD_UNLINKED_FILES: &str = "
import os, resource, signal
resource.setrlimit(resource.RLIMIT_NOFILE, (16000, 16000))
for _ in range(15000):
    file = os.open('mnt/scratch', os.O_CREAT | os.O_RDWR)
    os.unlink('mnt/scratch')
os.fsync(file)
print('holding', flush=True)
signal.pause()
";

fn can_hold_unlinked_files() -> bool {
    let most = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    can_mount()
        && has_tools(&["python3"])
        && (most.is_none_or(|it| it >= 16_000) || cannot_run("it needs 16,000 descriptors"))
}

/// `end` is given the daemon, and a program that has 15,000 unlinked files open.
fn assert_unlinked_files_go(end: fn(&Array, Running, Running)) {
    let array = Array::blank(3);
    let daemon = array.serve("");
    let mut holder = python(array.dir(), HOLD_UNLINKED_FILES, &[]);
    holder.wait_to_say("holding");
    end(&array, daemon, holder);

    let daemon = array.serve("");
    assert_eq!(fs::read_dir(array.mnt()).unwrap().count(), 0);
    wait_briefly_until("their subfiles are gone", || {
        sh(array.dir(), "find disk?/.vafs/objects -type f").stdout.lines().count() < 30
    });
    array.assert_clean();
    array.unmount();
    daemon.finish_soon().ok();
}

#[test]
fn the_daemon_ends_when_many_unlinked_files_are_closed_after_a_lazy_unmount() {
    require!(can_hold_unlinked_files());
    assert_unlinked_files_go(|array, daemon, holder| {
        detach(array);
        drop(holder);
        daemon.finish_soon().ok();
    });
}

#[test]
fn an_array_that_was_killed_with_many_unlinked_files_open_mounts_and_frees_them() {
    require!(can_hold_unlinked_files());
    assert_unlinked_files_go(|array, _daemon, _holder| array.kill());
}

#[test]
fn a_copy_into_a_synchronous_descriptor_outlasts_a_kill() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    sh(&array.mnt(), "seq 20000 > original && touch copy && sync copy").ok();
    let copy = "import os\n\
        os.copy_file_range(os.open('original', 0), os.open('copy', os.O_WRONLY | os.O_SYNC), 1 << 20)";
    python(&array.mnt(), copy, &[]).finish().ok();
    array.kill();
    array.mount();
    sh(&array.mnt(), "cmp original copy").ok();
}
