//! Programs that wait for a frozen member must not hold up those that need not.

use std::fs;
use std::process::Command;
use std::time::Duration;
use vafs_tests::require;
use vafs_tests::rig::{
    Array, Format, MIB, Running, can_use_loop_disks, noise, wait_briefly_until, wait_until,
};

const WRITERS: usize = 32;

/// Waits until none of the programs has run for a second.
fn wait_until_stuck(programs: &[Running]) {
    let switches = || -> Vec<String> {
        let status = |it: &Running| fs::read_to_string(format!("/proc/{}/status", it.pid()));
        let all: String = programs.iter().flat_map(status).collect();
        all.lines().filter(|line| line.contains("ctxt_switches")).map(Into::into).collect()
    };
    wait_until("the programs wait", || {
        let before = switches();
        std::thread::sleep(Duration::from_secs(1));
        before == switches()
    });
}

fn assert_a_read_passes(options: &str, size_mib: u64, conversions: &str) {
    let array = Array::on_disks(&[(Format::Ext4, 200); 4], 1);
    for path in [array.path("other"), array.dir().join("source")] {
        fs::write(path, noise(1, size_mib * MIB)).unwrap();
    }
    // Made beforehand, since the kernel locks a directory while a name is made in it.
    (0..WRITERS).for_each(|number| fs::write(array.path(number.to_string()), "").unwrap());
    array.unmount();
    array.try_mount(&["-o", options]).ok();
    let start = |line: &str| {
        Running::start(Command::new("env").args(line.split(' ')).current_dir(array.dir()))
    };

    array.disk(2).freeze();
    let write = |number| start(&format!("dd if=source of=mnt/{number} bs=4M conv={conversions}"));
    let mut writers: Vec<_> = (0..WRITERS).map(write).collect();
    wait_until_stuck(&writers);
    let mut reader = start("cmp source mnt/other");
    // A panic must thaw the disk before it waits for the programs to die.
    let thaw = Thaw(&array);
    wait_briefly_until("the read has ended", || reader.has_ended());
    reader.finish().ok();
    let waiting = writers.iter_mut().map(Running::has_ended).filter(|ended| !ended).count();
    assert!(waiting > WRITERS * 3 / 4, "only {waiting} programs waited");
    drop(thaw);

    writers.into_iter().for_each(|writer| drop(writer.finish().ok()));
    array.remount();
    (0..WRITERS).for_each(|number| drop(start(&format!("cmp source mnt/{number}")).finish().ok()));
    assert_eq!(array.status()["state"], "healthy");
}

struct Thaw<'a>(&'a Array);

impl Drop for Thaw<'_> {
    fn drop(&mut self) {
        self.0.disk(2).thaw();
    }
}

#[test]
fn a_read_ends_while_many_programs_wait_in_fsync() {
    require!(can_use_loop_disks());
    assert_a_read_passes("deadline=3600", 1, "notrunc,fsync");
}

#[test]
fn a_read_ends_while_many_programs_wait_in_large_writes() {
    require!(can_use_loop_disks());
    assert_a_read_passes("deadline=3600,cache=32M", 8, "notrunc");
}

#[test]
fn the_array_mounts_again_although_the_last_daemon_is_stuck_on_a_member() {
    require!(can_use_loop_disks());
    let array = Array::on_disks(&[(Format::Ext4, 64); 3], 1);
    array.unmount();
    array.try_mount(&["-o", "deadline=2"]).ok();
    array.disk(2).freeze();
    let bytes = noise(1, 5 * MIB);
    crate::common::write_durably(array.path("file"), &bytes);
    array.unmount();
    let mounted = array.try_mount(&["-o", "deadline=2"]);
    array.disk(2).thaw();
    mounted.ok().says("degraded");
    assert!(fs::read(array.path("file")).unwrap() == bytes);
    array.wait_until_healthy();
}
