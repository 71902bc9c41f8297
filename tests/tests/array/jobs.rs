//! Rebuild, scrub and restripe as jobs: steered, killed, and under live traffic.

use crate::load::Load;
use crate::members::assert_outlives_any;
use crate::sample::Sample;
use crate::steering::{CRAWL, done_bytes, step_past};
use std::time::Instant;
use vafs_tests::rig::{Array, MIB, Tree, can_mount, wait_until};

const BULK_MIB: u64 = 160;

/// Starts a job slowly, pauses it, lets it get past the middle, and kills the daemon.
fn steer_and_kill(kind: &str, prepare: fn(&mut Array) -> Vec<&'static str>) {
    let mut sample = Sample::new(2, 1);
    sample.add_bulk(BULK_MIB);
    let command = prepare(&mut sample.array);
    let (array, began) = (&sample.array, Instant::now());
    array.vafs(&[&command[..], &["--background", "--limit", "1M"]].concat()).ok();
    wait_until("the job has begun", || done_bytes(array) > 0);
    array.vafs(&["pause"]).ok();
    array.vafs(&["sync"]).ok();
    let job = array.status()["job"].clone();
    assert!(job["kind"] == kind && job["paused"] == true && job["limit_bytes"] == MIB, "{job}");
    // A step is one segment, and is paid for afterwards. A slow machine only loosens this bound.
    assert!(done_bytes(array) <= (began.elapsed().as_secs() + 32) * MIB, "{job}");
    sample.assert_intact();

    let total_bytes = job["total_bytes"].as_u64().unwrap();
    step_past(array, total_bytes * 6 / 10);
    array.vafs(&["pause"]).ok();
    array.vafs(&["sync"]).ok();
    let paused_at = done_bytes(array);
    // The job's thread wakes each second. A slow machine only gives it fewer chances to go on.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    assert_eq!(done_bytes(array), paused_at, "it went on while paused");
    array.kill();

    array.mount();
    array.wait_until_healthy();
    let read_bytes = array.total("read_bytes");
    let whole_bytes = BULK_MIB * MIB * if kind == "scrub" { 3 } else { 2 } / 2;
    println!("the {kind} read {read_bytes} of {whole_bytes} bytes after the kill");
    assert!((MIB..whole_bytes * 6 / 10).contains(&read_bytes), "{read_bytes} of {whole_bytes}");
    sample.assert_redundant(1);
}

#[test]
fn a_rebuild_is_limited_paused_and_resumed_and_goes_on_after_a_kill() {
    require!(can_mount());
    steer_and_kill("rebuild", |array| {
        array.degrade(&[2]);
        array.empty(2);
        vec!["rebuild"]
    });
}

#[test]
fn a_scrub_is_limited_paused_and_resumed_and_goes_on_after_a_kill() {
    require!(can_mount());
    steer_and_kill("scrub", |_| vec!["scrub"]);
}

#[test]
fn a_restripe_is_limited_paused_and_resumed_and_goes_on_after_a_kill() {
    require!(can_mount());
    steer_and_kill("restripe", |array| {
        array.new_directory();
        vec!["add", "disk4"]
    });
}

#[test]
fn a_rebuild_under_live_traffic_outlasts_a_second_failure() {
    require!(can_mount());
    let mut sample = Sample::new(3, 2);
    sample.add_bulk(40);
    let array = &sample.array;
    let load = Load::start(&array.path("load"), 1);
    array.degrade(&[1]);
    array.empty(1);
    array.vafs(&["rebuild", "--background", "--limit", CRAWL]).ok();
    wait_until("the rebuild has begun", || done_bytes(array) > 0);
    array.degrade(&[2]);
    array.vafs(&["resume", "--limit", "0"]).ok();
    wait_until("the rebuild has ended", || array.status()["job"].is_null());
    assert_eq!(array.status()["can_lose"], 1);
    array.vafs(&["rebuild"]).ok();
    array.assert_clean();
    let outcome = load.finish();
    array.remount();
    outcome.assert_kept();
    assert_outlives_any(array, 2, &Tree::read(array.mnt()));
}
