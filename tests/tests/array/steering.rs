//! Brings a job to a given place and holds it there, however slow the machine or the test is.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;
use vafs_tests::rig::{Array, wait_briefly_until, wait_until};

/// A limit, in bytes a second, at which a job takes one step and then waits for days.
pub const CRAWL: &str = "1";

pub fn done_bytes(array: &Array) -> u64 {
    array.status()["job"]["done_bytes"].as_u64().expect("a job")
}

/// Lets the job go on until it has done more than `past_bytes`, and for at most one more step. Each new limit
/// ends the wait after a step, so the job cannot run to its end while the test is kept from looking.
#[track_caller]
pub fn step_past(array: &Array, past_bytes: u64) {
    let mut limits = ["2", CRAWL].into_iter().cycle();
    wait_until("the job has got on", || {
        let done_bytes = done_bytes(array);
        // The first step comes unasked, so a job that gets past with it takes no second.
        if (1..=past_bytes).contains(&done_bytes) {
            array.vafs(&["resume", "--limit", limits.next().unwrap()]).ok();
        }
        done_bytes > past_bytes
    });
}

/// Pauses the job, and waits until it has ended its step and saved its place, which `vafs pause` does not.
#[track_caller]
pub fn pause(array: &Array) {
    array.vafs(&["pause"]).ok();
    wait_for_idle_round(array);
}

/// Waits until the thread of a paused job has woken from one idle wait, as it does each second, and is in the next.
#[track_caller]
pub fn wait_for_idle_round(array: &Array) {
    let threads = fs::read_dir(format!("/proc/{}/task", array.pid().as_raw_nonzero())).unwrap();
    let is_for_jobs = |it: &PathBuf| fs::read(it.join("comm")).is_ok_and(|name| name == b"jobs\n");
    let thread = threads.flatten().map(|it| it.path()).find(is_for_jobs).expect("the job thread");
    let mut first = None;
    wait_briefly_until("the paused job is idle", || {
        let Some(wait) = timed_wait(&thread) else { return false };
        // Within a step, a wait that has a timeout is far shorter. A thread that lacks a core is in none.
        std::thread::sleep(Duration::from_millis(300));
        timed_wait(&thread) == Some(wait) && *first.get_or_insert(wait) != wait
    });
}

/// If a thread is in a wait that has a timeout: how many waits it has begun.
fn timed_wait(thread: &Path) -> Option<u64> {
    let read = |name| fs::read_to_string(thread.join(name)).unwrap();
    let (call, status) = (read("syscall"), read("status"));
    let words: Vec<_> = call.split(' ').collect();
    let is_timed = words[0].parse() == Ok(libc::SYS_futex) && words[4] != "0x0";
    let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    is_timed.then(|| count.unwrap().trim().parse().unwrap())
}
