//! Shared mappings, whose changes lie in the kernel until it writes them back.

use crate::common::{assert_takes_changes, python, write_durably};
use rustix::process::{Signal, kill_process};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use vafs_tests::require;
use vafs_tests::rig::{
    Array, Format, MIB, Running, can_mount, can_use_loop_disks, sh, wait_briefly_until,
};

/// Maps `image` and runs Python statements on the mapping `m`, once and then over and over.
fn map(array: &Array, once: &str, again: &str) -> Running {
    let program = format!(
        "import mmap, os, time\n\
         m = mmap.mmap(os.open('image', os.O_RDWR), 0)\n\
         {once}\n\
         print('mapped', flush=True)\n\
         while True: {again}"
    );
    let mut mapper = python(&array.mnt(), &program, &[]);
    mapper.wait_to_say("mapped");
    mapper
}

#[test]
fn a_write_is_not_undone_by_a_mapping_of_other_bytes_of_its_page() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    for is_writer_first in [true, false] {
        write_durably(array.path("image"), &[0; 4096]);
        let open = || File::options().write(true).open(array.path("image")).unwrap();
        let early = is_writer_first.then(open);
        let mapper = map(&array, "", "m[0] ^= 1; time.sleep(0.0001)");
        let writer = early.unwrap_or_else(open);
        (8..4096).for_each(|offset| writer.write_all_at(b"x", offset).unwrap());
        drop((mapper, writer));
        array.remount();
        let bytes = fs::read(array.path("image")).unwrap();
        assert_eq!(bytes[8..].iter().filter(|&&byte| byte != b'x').count(), 0);
    }
}

#[test]
fn sync_fails_if_a_mapping_has_changes_that_do_not_fit() {
    require!(can_use_loop_disks());
    let array = Array::on_disks(&[(Format::Ext4, 64); 3], 1);
    File::create(array.path("image")).unwrap().set_len(20 * MIB).unwrap();
    sh(&array.mnt(), "dd if=/dev/zero of=filler bs=1M").exits(1);
    let _mapper = map(&array, "m[:] = b'x' * len(m)", "time.sleep(1)");
    array.vafs(&["sync"]).exits(1).says("through a mapping").says("No space");
    array.vafs(&["sync"]).ok();
}

#[test]
fn a_daemon_that_is_killed_while_it_takes_in_a_mapping_does_not_keep_the_array() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    File::create(array.path("image")).unwrap().set_len(200 * MIB).unwrap();
    let mapper = map(&array, "m[:] = b'x' * len(m)", "time.sleep(1)");
    let written = || sh(array.dir(), "du -sk disk1").ok().stdout;
    let (before, pid) = (written(), array.pid());
    let _sync = Running::start(array.command(&["sync", "--at"]).arg(array.mnt()));
    wait_briefly_until("the write-back has begun", || written() != before);
    kill_process(pid, Signal::KILL).unwrap();
    let state = format!("/proc/{}/stat", pid.as_raw_nonzero());
    wait_briefly_until("the daemon is dead", || {
        fs::read_to_string(&state).map_or(true, |state| state.contains(") Z"))
    });
    array.mount();
    drop(mapper);
    assert_takes_changes(&array);
}
