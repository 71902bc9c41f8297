//! fsx, with every operation that it has.

use crate::grounds::{DEGRADED, HEALTHY, array_without, assert_is_stored};
use std::process::Command;
use vafs_tests::rig::{self, Array, MIB, Running, sized};

fn can_run() -> bool {
    rig::can_mount() && rig::has_tools(&["fsx"])
}

fn start(array: &Array, seed: usize, operations: u32, file_bytes: u64) -> Running {
    let config = format!("flen = {file_bytes}\n{}", include_str!("fsx.toml"));
    std::fs::write(array.dir().join("fsx.toml"), config).unwrap();
    let arguments = format!("-f fsx.toml -P . -S {seed} -N {operations} mnt/file");
    Running::start(Command::new("fsx").args(arguments.split(' ')).current_dir(array.dir()))
}

fn exercise(failed: &[usize], first_seed: usize) {
    if can_run() {
        let array = array_without(failed);
        // fsx never unmaps after a `mapread`, so one long run slows down and runs out of mappings.
        for seed in (first_seed..).take(sized(1, 100)) {
            start(&array, seed, 10_000, MIB).finish().ok().says("A-OK");
            println!("seed {seed} passed");
        }
        assert_is_stored(&array);
    }
}

#[test]
fn fsx_passes_healthy() {
    exercise(HEALTHY, 1);
}

#[test]
fn fsx_passes_degraded() {
    exercise(DEGRADED, 101);
}

#[test]
fn fsx_passes_while_members_fail_and_are_rebuilt() {
    if !can_run() {
        return;
    }
    // The file outgrows the cache, so that reads reach the members.
    let array = Array::blank(6);
    array.create_on_devices(&[]);
    array.try_mount(&["--cache", "8M"]).ok();
    let mut rounds = 0;
    while rounds < 6 {
        let mut fsx = start(&array, 201 + rounds, sized(5_000, 30_000), 24 * MIB);
        while !fsx.has_ended() {
            array.degrade(&[1 + rounds % 6, 1 + (rounds + 2) % 6]);
            std::thread::sleep(std::time::Duration::from_millis(200));
            array.vafs(&["rebuild"]).ok();
            rounds += 1;
        }
        fsx.finish().ok().says("A-OK");
    }
    println!("{rounds} rounds of failure and rebuild");
    assert_is_stored(&array);
}
